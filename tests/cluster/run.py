"""Tests the chart and the operator with real pods, on the cluster that KUBECONFIG names.

The cluster must have the image and a default storage class, and no Orrery operator. The test makes namespaces of its
own and deletes them. It leaves the CRDs.
"""

import argparse
import os
import sys
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from cluster import REPOSITORY, Cluster, run
from scenarios import ALONE, UNDER_ONE_OPERATOR, WITH_OWN_OPERATORS

STARTED = time.monotonic()


class Test:
    """One run of one scenario."""

    def __init__(self, scenario, cluster, operator, options):
        self.scenario, self.cluster, self.operator = scenario, cluster, operator
        self.example, self.keep = options.example, options.keep
        self.namespaces, self.passes, self.failure = [], 0, None

    def namespace(self):
        self.namespaces.append(self.cluster.namespace(self.scenario.__name__.replace("_", "-")))
        return self.namespaces[-1]

    def say(self, outcome, text):
        print(f"{time.monotonic() - STARTED:4.0f} s  {outcome:6} {self.scenario.__name__}: {text}", flush=True)

    def passed(self, promise):
        self.passes += 1
        self.say("ok", promise)

    def run(self):
        try:
            self.scenario(self)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            line = [frame.lineno for frame in frames if frame.filename.endswith("scenarios.py")][-1]
            self.failure = f"{self.scenario.__name__}, at scenarios.py:{line}: {error!r}"
            details = [namespace.diagnosis() for namespace in [*self.namespaces, self.operator] if namespace]
            self.say("FAILED", "\n".join([traceback.format_exc(), *details]))
        if not (self.keep and self.failure):
            for namespace in self.namespaces:
                namespace.uninstall_operator()
                namespace.delete()
        return self


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--image", required=True, help="REPOSITORY:TAG, with both binaries")
    parser.add_argument("--example", type=Path, default=REPOSITORY / "manifests/multi-write.yaml")
    parser.add_argument("--direct", action="store_true", help="this machine reaches Services by their DNS names")
    parser.add_argument("--jobs", type=int, default=4, help="how many scenarios run at once")
    parser.add_argument("--keep", action="store_true", help="leave the namespaces of a scenario that fails")
    names = [scenario.__name__ for scenario in UNDER_ONE_OPERATOR + WITH_OWN_OPERATORS]
    parser.add_argument("scenarios", nargs="*", default=names, metavar="SCENARIO", help=", ".join(names))
    options = parser.parse_args()
    if unknown := set(options.scenarios) - set(names):
        parser.error(f"there is no scenario {unknown.pop()}")
    return options


def main():
    options = parse_options()
    # The SDK would trust these instead of the connection Secret's authority.
    for name in ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"):
        os.environ.pop(name, None)
    selector = "--selector=app.kubernetes.io/name=orrery,app.kubernetes.io/component=operator"
    if run("kubectl", "get", "deployments", "--all-namespaces", selector, "--output=name").stdout:
        sys.exit("this cluster has an Orrery operator, which would work against the test's: uninstall it first")

    cluster, tests = Cluster(options.image, options.direct), []

    def run_all(scenarios, operator):
        with ThreadPoolExecutor(options.jobs) as pool:
            tests.extend(pool.map(Test.run, [Test(one, cluster, operator, options) for one in scenarios]))

    shared, own = (
        [one for one in group if one.__name__ in options.scenarios]
        for group in (UNDER_ONE_OPERATOR, WITH_OWN_OPERATORS)
    )
    try:
        if shared:
            operator = cluster.namespace("operator")
            try:
                operator.install_operator(replicas=2)
                run_all([one for one in shared if one not in ALONE], operator)
                run_all([one for one in shared if one in ALONE], operator)
            finally:
                if not (options.keep and any(test.failure for test in tests)):
                    operator.uninstall_operator()
                    operator.delete()
        run_all(own, None)
    finally:
        cluster.close()
    failures = [test.failure for test in tests if test.failure]
    for failure in failures:
        print(f"failed: {failure}")
    print(f"cluster: {sum(test.passes for test in tests)} passed, {len(failures)} failed")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
