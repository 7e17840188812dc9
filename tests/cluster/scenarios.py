"""What a user does with the chart, and what must follow. Each scenario has a namespace of its own."""

import base64
import secrets
import ssl
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from account import FAVOURED, SMALL, Account, Load, locations, orders, resource
from azure.cosmos import CosmosClient, PartitionKey
from azure.cosmos.exceptions import CosmosHttpResponseError, CosmosResourceExistsError
from checker import Checker
from cluster import REPOSITORY, RESTRICTED, condition, is_ready, run, wait_for

EAST, WEST = "East US 2", "West Europe"
WELL_KNOWN_KEY = "C2y6yDjf5/R+ob0N8A7Cgv30VRDJIWEHLM+4QDU5DE2nQ9nDuVTqobD4b8mGGyPMbIZnqyMsEcaGQy67XIw/Jw=="


def apply_and_wait(namespace, manifest):
    namespace.kubectl("apply", "-f", manifest)
    namespace.kubectl("wait", "--for=condition=Ready", "--timeout=5m", "-f", manifest)


def two_regions(test):
    namespace, manifest = test.namespace(), REPOSITORY / "manifests/two-regions.yaml"
    demo = Account(namespace, "demo")
    apply_and_wait(namespace, manifest)
    demo.settle()
    status = demo.status()
    assert (status["hub"], status["writeRegions"], status["nodes"]) == (EAST, [EAST], "9/9"), status
    test.passed("an account and its container become ready")

    with Checker(demo):
        with Load(demo.container(EAST), demo.container(WEST)) as load:
            demo.replace_pod("demo-east-us-2-0")
        assert load.read_from == {"demo-west-europe"}, load.read_from
        load.assert_kept(demo.container(WEST))
        test.passed("the SDK reads in one region what it wrote in the other, while a pod is deleted")

        pods = demo.uids()
        refuses_invalid_edits(demo)
        test.passed("an invalid edit is named, and changes nothing")
        rotates_keys(demo)
        test.passed("a key rotates while the other works")
        elects_another_leader(test.operator)
        demo.edit(locations=locations(WEST, EAST))
        demo.settle()
        assert demo.status()["writeRegions"] == [WEST], demo.status()
        test.passed("the other operator replica takes over, and carries out a planned failover")
    test.passed("meanwhile the history kept every promise")
    puts_drift_back(demo)
    assert demo.uids() == pods
    test.passed("drift is put back, and no pod has restarted")

    claims, keys = namespace.uids("persistentvolumeclaims"), demo.connection()["secondaryKey"]
    namespace.kubectl("delete", "-f", manifest)
    wait_for("the pods to go", lambda: not namespace.all("pods"))
    namespace.apply(resource("CosmosAccount", "demo", locations=locations(WEST), storage={"size": "1Gi"}))
    wait_for("a refusal", lambda: "needs every node" in condition(demo.resource(), "Accepted").get("message", ""))
    apply_and_wait(namespace, manifest)
    demo.settle()
    assert (namespace.uids("persistentvolumeclaims"), demo.connection()["secondaryKey"]) == (claims, keys)
    load.assert_kept(demo.container(EAST))
    test.passed("deleting the resources keeps the data, and applying them again adopts it")

    deletes_on_request(demo)
    test.passed("deletionPolicy: Delete deletes a container, and then the account's volumes and keys")


def refuses_invalid_edits(account):
    namespace = account.namespace
    edit = {"enableMultipleWriteLocations": True, "consistencyPolicy": {"defaultConsistencyLevel": "Strong"}}
    outcome = namespace.patch(f"cosmosaccount/{account.name}", {"spec": edit}, check=False)
    # An API server that knows CEL refuses it itself.
    message = outcome.stderr or wait_for("an event", lambda: namespace.events("Invalid"))[0]
    assert "spec.consistencyPolicy.defaultConsistencyLevel" in message and "choose a weaker level" in message, message
    if not outcome.returncode:
        assert condition(account.resource(), "Accepted")["status"] == "False"
    assert (account.status()["consistencyLevel"], account.status()["writeRegions"]) == ("Session", [EAST])
    account.edit(enableMultipleWriteLocations=False, consistencyPolicy={"defaultConsistencyLevel": "Session"})

    namespace.apply(orders(account.name, "twin", id="orders", deletionPolicy="Delete"))
    assert "Container orders has it" in wait_for("an event", lambda: namespace.events("Duplicate"))[0]
    namespace.kubectl("delete", "container/twin")
    account.settle()


def puts_drift_back(account):
    namespace, connection = account.namespace, account.connection()
    namespace.kubectl("delete", "service/demo-west-europe", "secret/demo-node-keys")
    namespace.kubectl("set", "image", "statefulset/demo-east-us-2", "node=localhost/drifted:1")
    namespace.kubectl("set", "env", "statefulset/demo-west-europe", "ADDED=1")
    namespace.patch("service/demo", {"spec": {"selector": {"added": "1"}}})
    namespace.patch("secret/demo-connection", {"stringData": {"endpoint": "https://elsewhere.invalid/"}})

    def is_back():
        pod = namespace.get("statefulsets", "demo-east-us-2")["spec"]["template"]["spec"]
        exist = namespace.get("services", "demo-west-europe") and namespace.get("secrets", "demo-node-keys")
        return exist and pod["containers"][0]["image"] == namespace.cluster.image and account.connection() == connection

    def has_additions():
        parts = namespace.get("statefulsets", "demo-west-europe")["spec"], namespace.get("services", "demo")["spec"]
        return "'added'" in str(parts).lower()

    wait_for("the drift to be put back", lambda: is_back() and not has_additions())
    account.settle()


def rotates_keys(account):
    def works(key):
        try:
            return bool(list(account.client(key=key).list_databases()))
        except CosmosHttpResponseError as error:
            assert error.status_code == 401, error
            return False

    old = account.connection()
    container = account.container(key=old["secondaryKey"])
    with Load(container, container):
        account.edit(keys={"primaryRotation": 1})
        wait_for("a new key", lambda: account.connection()["primaryKey"] != old["primaryKey"])
        wait_for("the old key to fail", lambda: not works(old["primaryKey"]))
        wait_for("the new key to work", lambda: works(account.connection()["primaryKey"]))
    assert account.connection()["secondaryKey"] == old["secondaryKey"]


def elects_another_leader(operator):
    def leader():
        return operator.get("leases", "orrery-operator")["spec"].get("holderIdentity")

    old = leader()
    operator.kubectl("delete", "pod", old, "--wait=false")
    new = wait_for("another leader", lambda: (name := leader()) != old and name)

    def says_that_it_leads():
        # A replacement pod can take the lease before the API server has its address.
        path = f"/api/v1/namespaces/{operator.name}/pods/{new}:9090/proxy/metrics"
        metrics = run("kubectl", "get", "--raw", path, check=False).stdout
        return "orrery_operator_leader 1" in metrics and "orrery_operator_reconciles_total" in metrics

    wait_for(f"the metrics of {new}", says_that_it_leads)


def deletes_on_request(account):
    namespace = account.namespace
    namespace.patch("container/orders", {"spec": {"deletionPolicy": "Delete"}})
    account.edit(deletionPolicy="Delete")
    account.settle()
    namespace.kubectl("delete", "container/orders")
    database = account.client().get_database_client(account.name)
    wait_for("the container to go", lambda: not list(database.list_containers()))

    namespace.kubectl("delete", f"cosmosaccount/{account.name}")
    kinds = ("pods", "persistentvolumeclaims", "secrets", "configmaps", "services")
    wait_for("all to go", lambda: not any(account.name in name for kind in kinds for name in namespace.all(kind)))


def example(test):
    """Takes a multi-write account `shop` whose container `carts` has a drainer that unites `skus`."""
    namespace, elsewhere = test.namespace(), test.namespace()
    elsewhere.apply(orders("shop"))
    shop = Account(namespace, "shop")
    apply_and_wait(namespace, test.example)
    shop.settle()
    regions = shop.status()["writeRegions"]
    assert len(regions) == 3, regions
    assert all(
        [one["name"] for one in pod["spec"]["containers"]] == ["node", "drainer"] for pod in shop.pods().values()
    )
    test.passed(f"{test.example.name} runs as it is")

    carts = {region: shop.container(region, "carts", multiple_write_locations=True) for region in regions}

    def create(region, cart):
        try:
            return carts[region].create_item({"id": cart, "tenantId": "t", "skus": [region]})["skus"]
        except CosmosResourceExistsError:
            return []

    def cause_conflict():
        cart = secrets.token_hex(8)
        with ThreadPoolExecutor() as pool:
            skus = sorted(sum(pool.map(create, regions, [cart] * 3), []))
        return len(skus) > 1 and (cart, skus)

    def is_merged(container):
        items = [(item["id"], item["skus"]) for item in container.read_all_items()]
        return conflict in items and not list(container.list_conflicts())

    conflict = wait_for("two regions to accept the same id", cause_conflict)
    wait_for("the drainer's merge in every region", lambda: all(map(is_merged, carts.values())))
    wait_for("a depth of 0", lambda: namespace.get("containers", "carts")["status"].get("conflictFeedDepth") == 0)
    test.passed("a sidecar merges a conflict between regions")

    ready = condition(elsewhere.get("containers", "orders"), "Ready")
    assert ready["status"] == "False" and f"no CosmosAccount shop in namespace {elsewhere.name}" in ready["message"]
    test.passed("a Container does not reach the account of another namespace")

    namespace.patch("container/carts", {"spec": {"deletionPolicy": "Delete"}})
    shop.edit(deletionPolicy="Delete")
    shop.settle()
    namespace.delete()
    wait_for("the namespace to go", namespace.is_gone)
    test.passed("no finalizer holds up the deletion of a namespace")


def small_account(test, name, *regions, **spec):
    namespace = test.namespace()
    namespace.apply(resource("CosmosAccount", name, locations=locations(*regions), **SMALL | spec), orders(name))
    account = Account(namespace, name)
    account.settle()
    return account


def upgrade(test):
    account = small_account(test, "roll", EAST, **FAVOURED)
    namespace, before, container = account.namespace, account.uids(), account.container()

    def replaced():
        return [name for name, uid in account.uids().items() if uid != before[name]]

    with Checker(account), Load(container, container) as load:
        account.edit(image="localhost/orrery:missing")
        wait_for("the rollout to stop", lambda: "Image" in " ".join(account.status().get("pending", [])))
        assert replaced() == ["roll-east-us-2-3"]
        account.edit(image=namespace.cluster.image)
        account.settle()
        assert replaced() == ["roll-east-us-2-3"]
        test.passed("a bad image stops after one pod, and reverting it recovers")

        before = account.uids()
        account.edit(auditLog=True)
        wait_for("four new pods", lambda: len(replaced()) == 4)
        account.settle()
        test.passed("a new setting rolls through the pods")

        namespace.kubectl("delete", "pvc", "data-roll-east-us-2-0", "--wait=false")
        account.replace_pod("roll-east-us-2-0")
        claim = namespace.get("persistentvolumeclaims", "data-roll-east-us-2-0")
        assert not claim["metadata"].get("deletionTimestamp")
        test.passed("pod 0 comes back with an empty volume, and is refilled")
    load.assert_kept(container)
    test.passed("meanwhile no request failed, and the history kept every promise")


def recovery(test):
    account = small_account(test, "mend", EAST)
    namespace, container, lost = account.namespace, account.container(), ["mend-east-us-2-2", "mend-east-us-2-3"]
    with Load(container, container) as load:
        load.advance()

    def state():
        return account.status().get("recovery", {}).get("state")

    def report_on(missing):
        report = account.status().get("recovery", {})
        return report.get("missing") == missing and report

    def lose_disks():
        namespace.kubectl("delete", "pvc", *(f"data-{pod}" for pod in lost), "--wait=false")
        namespace.kubectl("delete", "pod", *lost, "--grace-period=1", "--wait=false")
        return wait_for("a report", lambda: report_on(lost))

    account.edit(recover={})
    wait_for("an answer", lambda: state() == "NotNeeded")
    report = lose_disks()
    assert (report["state"], report["mayLoseWrites"]) == ("AwaitingConfirmation", False), report
    wait_for("the event", lambda: report["code"] in " ".join(namespace.events("RecoveryPlanned")))
    account.edit(recover={"confirm": "give-up-0"})
    wait_for("the refusal", lambda: "give-up-0 was refused" in account.status()["recovery"]["message"])
    test.passed("two lost disks are reported, and a wrong code is refused")

    account.edit(recover={"confirm": report["code"]})
    wait_for("the recovery", lambda: state() == "Recovered")
    account.settle()
    load.assert_kept(container)
    container.create_item({"id": "after", "customer": "c0"})
    test.passed("the right code recovers the account, with every acknowledged write")

    later = lose_disks()
    assert later["state"] == "AwaitingConfirmation" and later["code"] != report["code"], later
    assert len(namespace.events("Recovered")) == 1
    test.passed("a confirm that is left in the spec does not act on a later loss")


def growth(test):
    account = small_account(test, "grow", EAST, nodesPerRegion=1)
    namespace, container = account.namespace, account.container()
    with Checker(account), Load(container, container) as load:
        account.edit(locations=locations(EAST, WEST))
        account.settle()
        assert sorted(account.pods()) == ["grow-east-us-2-0", "grow-west-europe-0", "grow-witness-0"]
        test.passed("a region is added to an account that has data")

        pods = account.uids()
        clients = {"clients": [{"cidr": "0.0.0.0/0"}]}
        account.edit(storage={"size": "2Gi"}, tls={"extraHosts": ["db.example.com"]}, networkPolicy=clients)
        wait_for("larger claims, or a warning", lambda: has_grown(account, "2Gi"))
        wait_for("the new certificate", lambda: serves_name(account, "db.example.com"))
        assert namespace.get("networkpolicies", "grow") and account.uids() == pods
        test.passed("storage, the certificate and a NetworkPolicy change with no restart")
    load.assert_kept(account.container(WEST))
    test.passed("meanwhile no request failed, and the history kept every promise")

    account.edit(locations=locations(WEST))
    account.settle()
    wait_for(
        "the old region to go", lambda: list(namespace.all("persistentvolumeclaims")) == ["data-grow-west-europe-0"]
    )
    load.assert_kept(account.container())
    test.passed("the hub's region is drained and removed, with the witness")

    with Checker(account):
        for nodes in (4, 2):
            account.edit(nodesPerRegion=nodes)
            account.settle()
            wait_for(f"{nodes} claims", lambda nodes=nodes: len(namespace.all("persistentvolumeclaims")) == nodes)
            assert account.status()["regions"][0]["nodes"] == f"{nodes}/{nodes}"
    load.assert_kept(account.container())
    test.passed("a region grows to four nodes and shrinks to two, and the history keeps every promise")


def has_grown(account, size):
    def size_of(claim):
        return claim["spec"]["resources"]["requests"]["storage"]

    stateful_set = account.namespace.get("statefulsets", "grow-west-europe")
    claim = account.namespace.get("persistentvolumeclaims", "data-grow-west-europe-0")
    is_refused = f"cannot grow to {size}" in " ".join(account.status().get("warnings", []))
    is_remade = stateful_set and size_of(stateful_set["spec"]["volumeClaimTemplates"][0]) == size
    return is_remade and (size_of(claim) == size or is_refused)


def serves_name(account, name):
    context = ssl.create_default_context(cadata=account.connection()["ca.crt"])
    try:
        with account.namespace.cluster.dial(f"{account.name}.{account.namespace.name}.svc.cluster.local") as connection:
            return bool(context.wrap_socket(connection, server_hostname=name).version())
    except (ssl.SSLCertVerificationError, TimeoutError):
        return False


def shared_names(test):
    account = small_account(test, "a-b", "c", nodesPerRegion=1)
    namespace, container = account.namespace, account.container()
    with Load(container, container) as load:
        namespace.patch("container/orders", {"spec": {"deletionPolicy": "Delete"}})
        account.settle()
        namespace.apply(orders("a-b", "second", id="orders", deletionPolicy="Delete"))
        namespace.kubectl("delete", "container/orders")
        account.settle()

        namespace.kubectl("delete", "container/second", "--wait=false")
        wait_for("a notice", lambda: namespace.events("Deleting"))
        namespace.apply(orders("a-b", "third", id="orders"))
        wait_for("the handover", lambda: list(namespace.all("containers")) == ["third"])
        account.settle()
    load.assert_kept(container)
    test.passed("a Container that is renamed keeps its items, whether its successor comes first or second")

    claims, spec = namespace.uids("persistentvolumeclaims"), account.resource()["spec"]
    namespace.kubectl("delete", "cosmosaccount/a-b")
    wait_for("the pod to go", lambda: not namespace.all("pods"))
    namespace.apply(
        resource("CosmosAccount", "a", **spec | {"locations": locations("b c"), "deletionPolicy": "Delete"})
    )
    refusal = wait_for("a verdict", lambda: condition(namespace.get("cosmosaccounts", "a"), "Accepted"))
    assert "claim data-a-b-c-0 holds the data of account a-b" in refusal["message"], refusal
    assert not namespace.all("statefulsets")
    namespace.kubectl("delete", "cosmosaccount/a")
    namespace.apply(resource("CosmosAccount", "a-b", **spec))
    account.settle()
    assert namespace.uids("persistentvolumeclaims") == claims
    load.assert_kept(account.container())
    test.passed("an account that derives the name of another's claim is refused, and leaves the data alone")


def emulator(test):
    namespace, labels = test.namespace(), {"app": "emulator"}
    container = {
        "name": "dev",
        "image": namespace.cluster.image,
        "imagePullPolicy": "IfNotPresent",
        "args": ["dev", "--listen", "0.0.0.0", "--expose-well-known-key"],
        "readinessProbe": {"exec": {"command": ["orrery", "status"]}, "periodSeconds": 1, "timeoutSeconds": 10},
        "securityContext": RESTRICTED,
    }
    metadata = {"name": "emulator", "labels": labels}
    namespace.apply(
        {"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": {"containers": [container]}},
        {
            "apiVersion": "v1",
            "kind": "Service",
            "metadata": metadata,
            "spec": {"selector": labels, "ports": [{"port": 8081}]},
        },
    )
    host = f"emulator.{namespace.name}.svc.cluster.local"
    wait_for("the emulator", lambda: is_ready(namespace.get("pods", "emulator")) and namespace.cluster.answers(host))
    # As with Microsoft's emulator, its clients do not verify the certificate.
    warnings.filterwarnings("ignore", "Unverified HTTPS request")
    client = CosmosClient(
        f"https://{host}:8081/", WELL_KNOWN_KEY, connection_verify=False, **namespace.cluster.proxies()
    )
    items = client.create_database("db").create_container("items", PartitionKey("/id"))
    items.create_item({"id": "a", "n": 1})
    assert items.read_item("a", "a")["n"] == 1
    test.passed("the image serves as an emulator")


def two_clusters(test):
    """Two namespaces stand for the clusters, each with an operator that is confined to it."""
    sites = {"east": test.namespace(), "west": test.namespace()}

    def cluster(site):
        return {"name": site, "peerAddress": f"{{node}}.span-peers.{sites[site].name}.svc.cluster.local:7000"}

    def manifest(*order, **spec):
        places = locations(*order)
        for place, site in zip(places, order, strict=True):
            place |= {
                "cluster": cluster(site),
                "endpoint": f"https://span-{site}.{sites[site].name}.svc.cluster.local:8081",
            }
        spec |= {"tls": {"authoritySecretName": "authority"}, "keys": {"secretName": "keys"}, "nodesPerRegion": 1}
        return resource(
            "CosmosAccount", "span", locations=places, witness={"cluster": cluster("west")}, **SMALL, **spec
        )

    for site, namespace in sites.items():
        namespace.install_operator(watchNamespace=namespace.name, clusterName=site)
        namespace.apply(manifest("east", "west"))
    assert "Secret authority does not exist" in wait_for("an event", lambda: sites["east"].events("SecretUnusable"))[0]
    shared = shared_secrets()
    for namespace in sites.values():
        namespace.apply(*shared)
    sites["west"].apply(orders("span"))
    east, west = (Account(namespace, "span") for namespace in sites.values())
    east.settle()
    west.settle()
    assert (list(east.pods()), sorted(west.pods())) == (["span-east-0"], ["span-west-0", "span-witness-0"])
    with Load(east.container("east"), west.container("west")) as load:
        pass
    assert load.read_from == {"span-west"}, load.read_from
    test.passed("two operators run one account, with a user's authority and keys")

    outlives_wrong_cluster_names(west, "west")
    test.passed("an upgrade that drops or changes clusterName is named, and touches no pod or claim")

    sites["east"].delete()
    wait_for("the loss of the hub to show", lambda: condition(west.resource(), "Ready").get("reason") == "RegionDown")
    assert west.status()["hub"] == "east"
    sites["west"].apply(manifest("west", "east", forceFailoverTo="west"))
    wait_for("the failover", lambda: west.status()["writeRegions"] == ["west"])
    container = west.container("west")
    with Load(container, container):
        load.assert_kept(container)
    test.passed("when one cluster is lost, the other forces a failover")


def outlives_wrong_cluster_names(account, right):
    namespace = account.namespace

    def parts():
        objects = [one for kind in ("statefulsets", "persistentvolumeclaims") for one in namespace.all(kind).values()]
        return {one["metadata"]["uid"]: one["metadata"].get("deletionTimestamp") for one in objects}, account.uids()

    def is_named(wrong):
        return f"clusterName is {wrong or 'not set'}" in condition(account.resource(), "Accepted").get("message", "")

    before = parts()
    for wrong in ("", "east"):
        namespace.install_operator(watchNamespace=namespace.name, clusterName=wrong)
        # Status is written last, so the pass that names the mistake has done all that it will do.
        wait_for("a refusal", lambda wrong=wrong: is_named(wrong))
        assert parts() == before
    namespace.install_operator(watchNamespace=namespace.name, clusterName=right)
    account.settle()
    assert parts() == before


def secret(name, entries):
    return {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": entries}


def self_signed(*extensions):
    with tempfile.TemporaryDirectory() as folder:
        files = {name: Path(folder, name) for name in ("tls.key", "tls.crt")}
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", files["tls.key"]]
        added = [word for extension in extensions for word in ("-addext", extension)]
        run("openssl", "req", "-x509", *key, *added, "-subj", "/CN=test", "-days", "3650", "-out", files["tls.crt"])
        return {name: file.read_text() for name, file in files.items()}


def shared_secrets():
    keys = {name: base64.encodebytes(secrets.token_bytes(64)).decode() for name in ("primaryKey", "secondaryKey")}
    return secret("authority", self_signed("keyUsage=critical,keyCertSign")), secret("keys", keys)


def keeping(test):
    namespace = test.namespace()
    names = ",".join(f"DNS:{host}.{namespace.name}.svc.cluster.local" for host in ("keep", "keep-east-us-2"))
    certificate = self_signed(f"subjectAltName={names}", "basicConstraints=critical,CA:FALSE")
    claim = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}}
    spec = {
        "locations": [place | {"isZoneRedundant": True} for place in locations(EAST)],
        "nodesPerRegion": 1,
        "tls": {"secretName": "own"},
        "backup": {"schedule": "0 3 29 2 *", "persistentVolumeClaim": "backups"},
    }
    namespace.apply(
        secret("own", certificate | {"ca.crt": certificate["tls.crt"]}),
        {"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": {"name": "backups"}, "spec": claim},
        resource("CosmosAccount", "keep", **SMALL, **spec),
        orders("keep"),
    )
    account = Account(namespace, "keep")
    account.settle()
    assert account.connection()["ca.crt"].strip() == certificate["tls.crt"].strip()
    container = account.container()
    test.passed("an account serves a certificate of the user's")
    wait_for("a warning of too few zones", lambda: "of the 4 zones" in " ".join(account.status().get("warnings", [])))
    test.passed("status warns that one zone is not enough")

    with Load(container, container) as load:
        namespace.apply(orders("keep", "by-id", partitionKey={"paths": ["/id"]}, copyFrom={"container": "orders"}))
        wait_for(
            "the copy",
            lambda: namespace.get("containers", "by-id").get("status", {}).get("copy", {}).get("copiedUntil"),
        )
    load.assert_kept(account.container(name="by-id"))
    test.passed("a container is filled from another under a new partition key, and follows it")

    if not (schedule := namespace.get("cronjobs", "keep-backup")):
        assert "so the account has no CronJob" in " ".join(account.status()["warnings"])
        test.passed("status says that this cluster cannot schedule backups")
        return
    job = schedule["spec"]["jobTemplate"]["spec"]
    namespace.apply({"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": "now"}, "spec": job})
    wait_for("the backup", lambda: namespace.get("jobs", "now")["status"].get("succeeded"))
    assert "is complete" in namespace.kubectl("logs", "job/now").stdout
    test.passed("the scheduled backup runs")


# These share one operator for the whole cluster. The others bring their own, and run after it has gone.
UNDER_ONE_OPERATOR = [two_regions, upgrade, recovery, growth, keeping, shared_names, emulator, example]
WITH_OWN_OPERATORS = [two_clusters]
# It runs after the others of its group. Its dozen pods leave two cores no room for those of `two_regions`, and their
# start can hold other pods up for seconds, which costs a replica set its leader while an upgrade has a member down.
ALONE = [example]
