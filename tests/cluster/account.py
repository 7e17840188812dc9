"""An account as its administrator and its clients see it. Clients know only the connection Secret."""

import base64
import itertools
import tempfile
import threading
import time
import uuid
from urllib.parse import urlparse

from azure.cosmos import CosmosClient, SSLConfiguration
from cluster import condition, is_ready, wait_for

# So that several accounts fit on a small machine.
SMALL = {"resources": {"requests": {"cpu": "10m", "memory": "128Mi"}}, "storage": {"size": "1Gi"}}
# A request is also a pod's weight when the cores are busy. No other scenario's nodes ask for as much.
FAVOURED = {**SMALL, "resources": {"requests": {"cpu": "150m", "memory": "128Mi"}}}


def locations(*names):
    return [{"locationName": name, "failoverPriority": priority} for priority, name in enumerate(names)]


def resource(kind, name, **spec):
    return {"apiVersion": "orrery.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec}


def orders(account, name="orders", **spec):
    spec = {"account": account, "database": account, "partitionKey": {"paths": ["/customer"]}} | spec
    return resource("Container", name, **spec)


class Account:
    def __init__(self, namespace, name):
        self.namespace, self.name = namespace, name
        self.folder = tempfile.TemporaryDirectory()

    def resource(self):
        return self.namespace.get("cosmosaccounts", self.name)

    def status(self):
        return self.resource().get("status", {})

    def edit(self, **spec):
        self.namespace.patch(f"cosmosaccount/{self.name}", {"spec": spec})

    def pods(self):
        pods = self.namespace.all("pods").items()
        return {name: pod for name, pod in pods if self.is_node(pod)}

    def is_node(self, pod):
        is_of_a_set = any(owner["kind"] == "StatefulSet" for owner in pod["metadata"].get("ownerReferences", []))
        return is_of_a_set and pod["metadata"]["labels"].get("orrery.dev/account") == self.name

    def uids(self):
        return {name: pod["metadata"]["uid"] for name, pod in self.pods().items()}

    def settle(self):
        def has_settled():
            account = self.resource()
            states = [condition(account, kind).get("status") for kind in ("Ready", "Progressing", "Degraded")]
            containers = self.namespace.all("containers").values()
            are_ready = all(condition(one, "Ready").get("status") == "True" for one in containers)
            return states == ["True", "False", "False"] and are_ready and all(map(is_ready, self.pods().values()))

        wait_for(f"{self.name} to settle", has_settled)
        # Nothing tells when kube-proxy has caught up with a pod's readiness, which can take seconds.
        status = self.status()
        hosts = {urlparse(one["endpoint"]).hostname for one in (status, *status["regions"])}
        wait_for(f"{hosts} to take connections", lambda: all(map(self.namespace.cluster.answers, hosts)))

    def replace_pod(self, name):
        old = self.namespace.uids()[name]
        self.namespace.kubectl("delete", "pod", name, "--wait=false")
        wait_for(f"a new {name}", lambda: self.namespace.uids().get(name, old) != old)
        self.settle()

    def connection(self):
        secret = self.namespace.get("secrets", f"{self.name}-connection")
        return {name: base64.b64decode(value).decode() for name, value in secret["data"].items()}

    def client(self, region=None, key=None, **options):
        connection = self.connection()
        authority = f"{self.folder.name}/{uuid.uuid4()}.crt"
        with open(authority, "w") as file:
            file.write(connection["ca.crt"])
        trust = SSLConfiguration()
        trust.SSLCaCerts = authority
        options |= {"ssl_config": trust, "preferred_locations": [region] if region else []}
        options |= self.namespace.cluster.proxies()
        return CosmosClient(connection["endpoint"], key or connection["primaryKey"], **options)

    def container(self, region=None, name="orders", **options):
        return self.client(region, **options).get_database_client(self.name).get_container_client(name)


class Load:
    """Writes items through one client and reads each through another, with its session token, until it is left."""

    def __init__(self, writer, reader):
        self.writer, self.reader = writer, reader
        self.acknowledged, self.failures, self.read_from = set(), [], set()
        self.stopping = threading.Event()
        self.thread = threading.Thread(target=self.work, daemon=True)

    def __enter__(self):
        self.thread.start()
        self.advance()
        return self

    def __exit__(self, error, *_):
        try:
            if error is None:
                self.advance()
        finally:
            self.stopping.set()
            self.thread.join()
        assert error or not self.failures, f"{len(self.failures)} requests failed, first {self.failures[0]}"

    def advance(self):
        goal = len(self.acknowledged) + 3
        wait_for("writes", lambda: len(self.acknowledged) >= goal or self.failures)

    def work(self):
        run, deadline = uuid.uuid4().hex, time.monotonic() + 1800
        for number in itertools.count():
            if self.stopping.wait(0.1) or time.monotonic() > deadline:
                return
            item = {"id": f"{run}-{number}", "customer": f"c{number % 7}"}
            try:
                token = self.writer.create_item(item).get_response_headers()["x-ms-session-token"]
                self.acknowledged.add(item["id"])
                options = {"session_token": token, "raw_response_hook": self.note_host}
                assert self.reader.read_item(item["id"], item["customer"], **options)["id"] == item["id"]
            except Exception as error:
                self.failures.append(f"at {time.strftime('%T')}: {error!r}")

    def note_host(self, response):
        url = urlparse(response.http_request.url)
        if "/docs/" in url.path:
            self.read_from.add(url.hostname.split(".")[0])

    def assert_kept(self, container):
        wait_for(
            "every acknowledged write", lambda: self.acknowledged <= {it["id"] for it in container.read_all_items()}
        )
