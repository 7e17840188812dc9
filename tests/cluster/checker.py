"""`orrery check` in a pod of its own, for as long as a scenario changes the account."""

import json
import secrets

from cluster import RESTRICTED, wait_for


class Checker:
    """On leaving, asserts that every promise was judged and kept."""

    def __init__(self, account):
        self.account, self.namespace = account, account.namespace
        self.pod = f"check-{secrets.token_hex(2)}"

    def __enter__(self):
        secret = f"{self.account.name}-connection"
        access = ["--endpoint", self.account.connection()["endpoint"], "--ca-file", "/connection/ca.crt"]
        container = {
            "name": "check",
            "image": self.namespace.cluster.image,
            "imagePullPolicy": "IfNotPresent",
            "args": ["check", "--json", "--seconds=1800", "--rate=20", "--sessions=4", "--settle-seconds=180", *access],
            # The key that scenarios do not rotate.
            "env": [{"name": "ORRERY_KEY", "valueFrom": {"secretKeyRef": {"name": secret, "key": "secondaryKey"}}}],
            "volumeMounts": [{"name": "connection", "mountPath": "/connection"}],
            "securityContext": RESTRICTED,
        }
        volume = {"name": "connection", "secret": {"secretName": secret}}
        spec = {"containers": [container], "volumes": [volume], "restartPolicy": "Never"}
        self.namespace.apply({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": self.pod}, "spec": spec})
        wait_for("the check to begin", lambda: self.has_ended() or (self.phase() == "Running" and self.log()))
        assert self.log().startswith("checking"), self.log()
        return self

    def __exit__(self, error, *_):
        if error:
            return
        self.namespace.kubectl("exec", self.pod, "--", "sh", "-c", "kill -INT 1", check=False)
        wait_for("the verdicts", self.has_ended)
        log = self.log()
        assert self.phase() == "Succeeded", log
        summary, _ = json.JSONDecoder().raw_decode(log, log.index("{\n"))
        assert {one["verdict"] for one in summary["verdicts"]} == {"kept"}, log
        self.namespace.kubectl("delete", "pod", self.pod)

    def phase(self):
        return self.namespace.get("pods", self.pod)["status"]["phase"]

    def has_ended(self):
        return self.phase() in ("Succeeded", "Failed")

    def log(self):
        return self.namespace.kubectl("logs", self.pod).stdout
