"""Goes on with a query, a change feed and a session after a split. Takes an endpoint and the folder of its keys."""

import sys
import time
from pathlib import Path

from azure.cosmos import CosmosClient, PartitionKey

endpoint, keys = sys.argv[1:]
database = CosmosClient(endpoint, Path(keys, "primaryKey").read_text()).create_database("split")
container = database.create_container("items", PartitionKey("/pk"), offer_throughput=6000)


def fill(prefix):
    return [container.create_item({"id": f"{prefix}{n:02}", "pk": f"p{n % 10}"})["id"] for n in range(40)]


def ids(rows):
    return sorted(row["id"] for row in rows)


before = fill("before")
assert ids(container.query_items_change_feed(start_time="Beginning")) == before
position = container.client_connection.last_response_headers["etag"]
queries = [
    container.query_items(text, enable_cross_partition_query=True, max_item_count=7).by_page()
    for text in ("SELECT * FROM c", "SELECT * FROM c ORDER BY c.pk")
]
first_pages = [list(next(pages)) for pages in queries]

container.replace_throughput(30000)
deadline = time.monotonic() + 60
while len(list(container.read_feed_ranges(force_refresh=True))) < 3:
    assert time.monotonic() < deadline, "the container did not split"
    time.sleep(0.1)

for first, pages in zip(first_pages, queries, strict=True):
    assert ids(first + [row for page in pages for row in page]) == before
after = fill("after")
assert all(container.read_item(name, f"p{int(name[-2:]) % 10}")["id"] == name for name in before + after)
assert ids(container.query_items_change_feed(continuation=position)) == after
