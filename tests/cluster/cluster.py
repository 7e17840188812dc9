"""Drives a Kubernetes cluster with kubectl and helm, as a user would."""

import http.client
import json
import secrets
import socket
import subprocess
import time
import urllib.error
import urllib.request
from pathlib import Path

from tunnel import Tunnel

REPOSITORY = Path(__file__).resolve().parents[2]
# Generous, because a loaded machine must not fail a test. Nothing is measured against it.
DEADLINE_SECONDS = 240
GROUPS = {"cosmosaccounts": "apis/orrery.dev/v1alpha1", "containers": "apis/orrery.dev/v1alpha1"}
GROUPS |= {"statefulsets": "apis/apps/v1", "leases": "apis/coordination.k8s.io/v1"}
GROUPS |= {"networkpolicies": "apis/networking.k8s.io/v1", "cronjobs": "apis/batch/v1", "jobs": "apis/batch/v1"}
# What the `restricted` Pod Security level asks of a container.
RESTRICTED = {
    "allowPrivilegeEscalation": False,
    "capabilities": {"drop": ["ALL"]},
    "runAsNonRoot": True,
    "seccompProfile": {"type": "RuntimeDefault"},
}


def run(*command, stdin=None, check=True):
    done = subprocess.run([str(word) for word in command], input=stdin, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0 or not check, f"{command} failed:\n{done.stdout}{done.stderr}"
    return done


def wait_for(what, probe):
    deadline = time.monotonic() + DEADLINE_SECONDS
    while not (value := probe()):
        assert time.monotonic() < deadline, f"waited {DEADLINE_SECONDS} s for {what}"
        time.sleep(0.5)
    return value


def condition(resource, kind):
    """The condition, if it describes the resource's present generation."""
    generation = resource["metadata"]["generation"]
    conditions = resource.get("status", {}).get("conditions", [])
    return next((one for one in conditions if one["type"] == kind and one["observedGeneration"] == generation), {})


def is_ready(pod):
    conditions = pod["status"].get("conditions", [])
    ready = any(one["type"] == "Ready" and one["status"] == "True" for one in conditions)
    return ready and "deletionTimestamp" not in pod["metadata"]


class Cluster:
    """Reads go through one `kubectl proxy`, because starting kubectl for each poll would starve a small machine."""

    def __init__(self, image, is_reachable):
        self.image = image
        self.proxy = subprocess.Popen(["kubectl", "proxy", "--port=0"], stdout=subprocess.PIPE, text=True)
        self.address = self.proxy.stdout.readline().split()[-1]
        self.opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        self.tunnel = None if is_reachable else Tunnel(self)

    def read(self, path):
        try:
            with self.opener.open(f"http://{self.address}/{path}", timeout=60) as response:
                return json.load(response)
        except urllib.error.HTTPError as error:
            if error.code == 404:
                return None
            raise

    def namespace(self, purpose):
        namespace = Namespace(self, f"orrery-{purpose}-{secrets.token_hex(2)}")
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        namespace.apply(
            {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": namespace.name, "labels": labels}}
        )
        return namespace

    def proxies(self):
        """The options with which an SDK reaches Services."""
        return {"proxies": {"https": f"http://127.0.0.1:{self.tunnel.server_port}"}} if self.tunnel else {}

    def dial(self, host):
        if not self.tunnel:
            return socket.create_connection((host, 8081), timeout=10)
        connection = http.client.HTTPConnection(*self.tunnel.server_address, timeout=10)
        connection.set_tunnel(host, 8081)
        connection.connect()
        return connection.sock

    def answers(self, host):
        try:
            self.dial(host).close()
        except OSError:
            return False
        return True

    def close(self):
        if self.tunnel:
            self.tunnel.close()
        self.proxy.terminate()
        self.proxy.wait()


class Namespace:
    def __init__(self, cluster, name):
        self.cluster, self.name = cluster, name
        self.has_operator = False

    def kubectl(self, *words, **options):
        return run("kubectl", "--namespace", self.name, *words, **options)

    def apply(self, *objects):
        self.kubectl("apply", "-f", "-", stdin=json.dumps({"apiVersion": "v1", "kind": "List", "items": objects}))

    def patch(self, resource, patch, **options):
        return self.kubectl("patch", resource, "--type=merge", "--patch", json.dumps(patch), **options)

    def get(self, plural, name=""):
        return self.cluster.read(f"{GROUPS.get(plural, 'api/v1')}/namespaces/{self.name}/{plural}/{name}")

    def all(self, plural):
        return {one["metadata"]["name"]: one for one in (self.get(plural) or {"items": []})["items"]}

    def uids(self, plural="pods"):
        return {name: one["metadata"]["uid"] for name, one in self.all(plural).items()}

    def events(self, reason):
        return [event["message"] for event in self.all("events").values() if event["reason"] == reason]

    def install_operator(self, **values):
        repository, _, tag = self.cluster.image.rpartition(":")
        values = json.dumps({"image": {"repository": repository, "tag": tag}} | values)
        self.has_operator = True
        chart = REPOSITORY / "charts/orrery"
        run("helm", "upgrade", "--install", "orrery", chart, "--namespace", self.name, "--values=-", stdin=values)
        run(
            "kubectl",
            "wait",
            "--for=condition=Established",
            "crd/cosmosaccounts.orrery.dev",
            "crd/containers.orrery.dev",
        )

    def uninstall_operator(self):
        if self.has_operator:
            run("helm", "uninstall", "orrery", "--namespace", self.name, check=False)
            self.has_operator = False

    def delete(self):
        run("kubectl", "delete", "namespace", self.name, "--wait=false", "--ignore-not-found")

    def is_gone(self):
        return self.cluster.read(f"api/v1/namespaces/{self.name}") is None

    def diagnosis(self):
        lines = [f"----- {self.name}", self.kubectl("get", "pods,pvc,events", check=False).stdout[-6000:]]
        for plural in ("cosmosaccounts", "containers"):
            lines += [f"{name}: {json.dumps(one.get('status'))}" for name, one in self.all(plural).items()]
        for pod in self.all("pods"):
            lines += [f"--- {pod}", self.kubectl("logs", pod, "--all-containers", "--tail=8", check=False).stdout]
        return "\n".join(lines)
