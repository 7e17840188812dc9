"""failover.py ENDPOINT KEY REGION...: an application that lives through failovers on one client.

For each line of input it writes an item, reads back all that it has written, and prints their number.
"""

import sys
import time

from azure.cosmos import CosmosClient
from azure.cosmos.exceptions import CosmosHttpResponseError

PATIENCE_SECONDS = 45


def persist(call, *arguments):
    """Until another region has taken over, a request may fail with 503 or 408, as on Azure."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        try:
            return call(*arguments)
        except CosmosHttpResponseError as error:
            if error.status_code not in (408, 503) or time.monotonic() > deadline:
                raise
            time.sleep(0.2)


endpoint, key, *regions = sys.argv[1:]
client = CosmosClient(endpoint, key, preferred_locations=regions)
items = client.get_database_client("app").get_container_client("items")
for count, _ in enumerate(sys.stdin, start=1):
    persist(items.upsert_item, {"id": str(count), "pk": "python"})
    for number in range(1, count + 1):
        assert persist(items.read_item, str(number), "python")["id"] == str(number)
    print(count, flush=True)
