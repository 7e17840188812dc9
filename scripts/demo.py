from azure.cosmos import CosmosClient

URL = "http://localhost:8081"
KEY = "C2y6yDjf5/R+ob0N8A7Cgv30VRDJIWEHLM+4QDU5DE2nQ9nDuVTqobD4b8mGGyPMbIZnqyMsEcaGQy67XIw/Jw=="
east, west = (
    CosmosClient(URL, KEY, preferred_locations=[region]).get_database_client("demo").get_container_client("orders")
    for region in ("East US 2", "West Europe")
)
written = east.upsert_item({"id": "1", "customer": "ada", "total": 42})
token = written.get_response_headers()["x-ms-session-token"]
print("Read in West Europe: total", west.read_item("1", partition_key="ada", session_token=token)["total"])
