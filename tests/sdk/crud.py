"""crud.py ENDPOINT KEY: the life of a database, a container and an item."""

import os
import sys

from azure.core import MatchConditions
from azure.cosmos import CosmosClient, PartitionKey, SSLConfiguration
from azure.cosmos.exceptions import CosmosHttpResponseError


def status_of(call, *arguments, **options):
    try:
        call(*arguments, **options)
    except CosmosHttpResponseError as error:
        return error.status_code
    return 200


endpoint, key = sys.argv[1:]
# Without an authority, the SDK does not check the certificate of a local host at all.
trust = SSLConfiguration()
trust.SSLCaCerts = os.environ["CA_FILE"]
client = CosmosClient(endpoint, key, ssl_config=trust)
assert [region["databaseAccountEndpoint"] for region in client.get_database_account().WritableLocations] == [endpoint]

database = client.create_database("crud python")
orders = database.create_container("örders", PartitionKey("/customer"))
assert [container["id"] for container in database.list_containers()] == ["örders"]

created = orders.create_item({"id": "a b+c", "customer": "zoë", "total": 1})
assert status_of(orders.create_item, {"id": "a b+c", "customer": "zoë"}) == 409
assert orders.read_item("a b+c", "zoë") == created
assert status_of(orders.read_item, "a b+c", "ada") == 404

unchanged = {"etag": created["_etag"], "match_condition": MatchConditions.IfNotModified}
replaced = orders.replace_item(created, {**created, "total": 2}, **unchanged)
assert (replaced["total"], replaced["_rid"]) == (2, created["_rid"])
assert status_of(orders.replace_item, created, {**created, "total": 3}, **unchanged) == 412
assert orders.patch_item("a b+c", "zoë", [{"op": "incr", "path": "/total", "value": 5}])["total"] == 7

for total in (10, 20):
    orders.upsert_item({"id": "2", "customer": "ada", "total": total})
assert sorted(item["total"] for item in orders.read_all_items(max_item_count=1)) == [7, 20]
found = orders.query_items("SELECT VALUE c.id FROM c WHERE c.total > 10", enable_cross_partition_query=True)
assert list(found) == ["2"]
many = orders.read_items([("2", "ada"), ("missing", "ada"), ("a b+c", "zoë")])
assert sorted(item["total"] for item in many) == [7, 20]

orders.delete_item("a b+c", "zoë")
assert status_of(orders.read_item, "a b+c", "zoë") == 404
database.delete_container(orders)
assert status_of(orders.read) == 404
client.delete_database(database)
assert status_of(database.read) == 404
