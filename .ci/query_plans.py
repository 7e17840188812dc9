"""Compares a server's query plans with those that Microsoft's planner made.

    query_plans.py ENDPOINT PLANS.jsonl ERRORS.jsonl

Two plans agree when they ask the client to do the same, send it to the same keys, and rewrite the query alike but for
spacing, parentheses and spelling. The recorded rewritten query must also run, since some clients plan by themselves.
"""

import hmac
import json
import re
import sys
from base64 import b64decode, b64encode
from email.utils import formatdate
from http.client import HTTPConnection
from typing import Any
from urllib.parse import quote, urlsplit

EMULATOR_KEY = "C2y6yDjf5/R+ob0N8A7Cgv30VRDJIWEHLM+4QDU5DE2nQ9nDuVTqobD4b8mGGyPMbIZnqyMsEcaGQy67XIw/Jw=="
DATABASE = "dbs/plans"
PLACEHOLDER = "{documentdb-formattableorderbyquery-filter}"
TOKEN = re.compile(r"""(?P<text>"(?:[^"\\]|\\.)*")|(?P<number>\d+\.\d+(?:[eE][-+]?\d+)?)|[\w$@]+|[^\s()]""")
TEXT_FIELDS = {"rewrittenQuery", "orderByExpressions", "groupByExpressions"}
EVERY_KEY = {("", "FF")}
NO_KEY = {("", "")}

Json = Any
Ranges = set[tuple[str, str]]


class Server:
    def __init__(self, endpoint: str) -> None:
        self.connection = HTTPConnection(urlsplit(endpoint).netloc, timeout=60)
        self.containers: dict[str, str] = {}
        self.create("", "dbs", {"id": "plans"})

    def post(self, owner: str, feed: str, body: Json, headers: dict[str, str]) -> tuple[int, Json]:
        date = formatdate(usegmt=True)
        signed = hmac.digest(b64decode(EMULATOR_KEY), f"post\n{feed}\n{owner}\n{date.lower()}\n\n".encode(), "sha256")
        token = quote(f"type=master&ver=1.0&sig={b64encode(signed).decode()}", safe="")
        headers = {"authorization": token, "x-ms-date": date, "x-ms-version": "2020-07-15", **headers}
        self.connection.request("POST", f"/{owner}/{feed}".replace("//", "/"), json.dumps(body), headers)
        response = self.connection.getresponse()
        return response.status, json.load(response)

    def create(self, owner: str, feed: str, body: Json) -> None:
        status, answer = self.post(owner, feed, body, {"content-type": "application/json"})
        if status != 201:
            raise RuntimeError(f"cannot create {body}: {answer}")

    def container(self, case: Json) -> str:
        paths = case["partitionKeyPaths"] or ["/unused"]
        fields: Json = {
            "partitionKey": {"paths": paths, "kind": "MultiHash" if paths[1:] else "Hash", "version": 2},
            "geospatialConfig": {"type": case.get("geospatialType", "Geography")},
        }
        # Only a case's description tells which distance function its container had.
        if "VectorDistance" in case["query"]:
            measure = {"E": "euclidean", "C": "cosine", "D": "dotproduct"}[case["description"][0]]
            embedding = {"path": "/embedding", "dataType": "float32", "dimensions": 8, "distanceFunction": measure}
            fields["vectorEmbeddingPolicy"] = {"vectorEmbeddings": [embedding]}
        form = json.dumps(fields)
        if form not in self.containers:
            self.containers[form] = f"c{len(self.containers)}"
            self.create(DATABASE, "colls", {"id": self.containers[form], **fields})
        return f"{DATABASE}/colls/{self.containers[form]}"

    def query(self, case: Json, text: str, kind: str) -> tuple[int, Json]:
        headers = {"content-type": "application/query+json", "x-ms-documentdb-query-enablecrosspartition": "true"}
        body = {"query": text, "parameters": case["parameters"]}
        return self.post(self.container(case), "docs", body, {**headers, kind: "True"})

    def plan(self, case: Json, text: str) -> tuple[int, Json]:
        return self.query(case, text, "x-ms-cosmos-is-query-plan-request")


def tokens(text: Json) -> list[object]:
    found = TOKEN.finditer(text if isinstance(text, str) else ", ".join(text))
    return [json.loads(token[0]) if token.lastgroup else token[0].upper() for token in found]


def ranges_of(plan: Json) -> Ranges:
    return {(own["min"], own["max"]) for own in plan["queryRanges"]}


def expected_ranges(server: Server, case: Json) -> Ranges | None:
    """The recorded ranges hold key values, so the server is asked for their hashes. None where it has no such key."""
    paths, recorded = case["partitionKeyPaths"], case["queryRanges"]
    if case["partitionKeyKind"] != "Hash" or paths[1:]:
        return None
    if any(own["min"] != own["max"] for own in recorded):
        return EVERY_KEY
    if recorded[0]["min"] == []:
        return NO_KEY
    read = "c" + "".join(f"[{json.dumps(name)}]" for name in paths[0].split("/")[1:])
    queries = (f"SELECT * FROM c WHERE {read} = {json.dumps(own['min'][0])}" for own in recorded)
    return {hashed for query in queries for hashed in ranges_of(server.plan(case, query)[1])}


def difference(server: Server, case: Json) -> str | None:
    status, plan = server.plan(case, case["query"])
    if "error" in case:
        return None if status == 400 else f"it was not refused: {plan}"
    if case["queryInfo"] is None:
        is_refused_by_name = status == 400 and "full-text ranking" in plan["message"]
        return None if is_refused_by_name else f"ranking was not refused by name: {plan}"
    if status != 200:
        return f"it was refused: {plan}"
    for field, wanted in case["queryInfo"].items():
        got = plan["queryInfo"][field]
        if tokens(got) != tokens(wanted or "") if field in TEXT_FIELDS else got != wanted:
            return f"{field} is {got!r}, not {wanted!r}"
    if expected_ranges(server, case) not in (None, ranges_of(plan)):
        return f"its ranges are {ranges_of(plan)}, not those of {case['queryRanges']}"
    if rewritten := case["queryInfo"]["rewrittenQuery"]:
        status, answer = server.query(case, rewritten.replace(PLACEHOLDER, "true"), "x-ms-documentdb-isquery")
        if status != 200:
            return f"the recorded rewritten query was refused: {answer}"
    return None


def main(endpoint: str, *files: str) -> int:
    server, agreed, total = Server(endpoint), 0, 0
    for file in files:
        with open(file, encoding="utf-8") as lines:
            for case in map(json.loads, lines):
                why = difference(server, case)
                agreed, total = agreed + (why is None), total + 1
                if why is not None:
                    print(f"FAIL {case['name']}\n  {' '.join(case['query'].split())[:200]}\n  {why[:600]}")
    print(f"{agreed} of {total} plans agree")
    return int(agreed < total)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
