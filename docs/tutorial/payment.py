"""The application of docs/tutorial.md.

payment.py REGION STATUS   writes one payment to each container, in that region
payment.py show            prints what each region has
"""

import json
import os
import sys

from azure.cosmos import ContainerProxy, CosmosClient, DatabaseProxy

PORT = int(os.environ.get("ORRERY_PORT", "8081"))
KEY = "C2y6yDjf5/R+ob0N8A7Cgv30VRDJIWEHLM+4QDU5DE2nQ9nDuVTqobD4b8mGGyPMbIZnqyMsEcaGQy67XIw/Jw=="
REGIONS = ["East", "West"]
CONTAINERS = ["default", "recorded", "ranked"]


def connect(region: str) -> DatabaseProxy:
    url = f"http://localhost:{PORT + REGIONS.index(region)}"
    client = CosmosClient(url, KEY, preferred_locations=[region], multiple_write_locations=True)
    return client.get_database_client("pay")


def status(container: ContainerProxy) -> str:
    return next((str(payment["status"]) for payment in container.read_all_items()), "-")


def show() -> None:
    databases = [connect(region) for region in REGIONS]
    print(f"{'':10}{REGIONS[0]:12}{REGIONS[1]:12}Conflicts feed")
    for name in CONTAINERS:
        east, west = (database.get_container_client(name) for database in databases)
        feed = [json.loads(entry["content"])["status"] for entry in east.list_conflicts()]
        print(f"{name:10}{status(east):12}{status(west):12}{', '.join(feed) or '-'}")


match sys.argv[1:]:
    case ["show"]:
        show()
    case [region, new_status] if region in REGIONS:
        database = connect(region)
        for name in CONTAINERS:
            database.get_container_client(name).upsert_item({"id": "payment-1", "status": new_status})
        print(f"{region} acknowledged: {new_status}")
    case _:
        sys.exit(__doc__)
