"""An HTTPS proxy into a cluster whose Services this machine cannot reach, such as kind's.

Each connection goes to a ready pod of the Service through `kubectl port-forward`. The SDK still dials the names that
the account advertises, and checks the certificate against them.
"""

import contextlib
import random
import select
import socket
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Tunnel(ThreadingHTTPServer):
    def __init__(self, cluster):
        super().__init__(("127.0.0.1", 0), Connection)
        self.cluster, self.forwards = cluster, []
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def close(self):
        self.shutdown()
        for forward in self.forwards:
            forward.kill()
            forward.wait()


class Connection(BaseHTTPRequestHandler):
    def do_CONNECT(self):
        service, namespace = self.path.split(".")[:2]
        endpoints = self.server.cluster.read(f"api/v1/namespaces/{namespace}/endpoints/{service}") or {}
        pods = [pod["targetRef"]["name"] for part in endpoints.get("subsets", []) for pod in part.get("addresses", [])]
        if not pods:
            return self.send_error(502)
        command = [
            "kubectl",
            "port-forward",
            "--address=127.0.0.1",
            "--namespace",
            namespace,
            random.choice(pods),
            ":8081",
        ]
        forward = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
        self.server.forwards.append(forward)
        try:
            # "Forwarding from 127.0.0.1:PORT -> 8081"
            port = int(forward.stdout.readline().split()[2].split(":")[1])
            with socket.create_connection(("127.0.0.1", port)) as pod, contextlib.suppress(ConnectionError):
                self.send_response(200)
                self.end_headers()
                relay(self.connection, pod)
        finally:
            forward.kill()

    def log_message(self, *_):
        pass


def relay(one, other):
    while True:
        for source in select.select([one, other], [], [])[0]:
            if not (data := source.recv(65536)):
                return
            (other if source is one else one).sendall(data)
