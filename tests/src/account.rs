//! Builds the manifests of an account.

use serde_json::{Value, json};

/// One node a region and Session consistency, unless told otherwise.
#[derive(Clone, Debug)]
#[must_use]
pub struct Account {
    name: String,
    spec: Value,
    containers: Vec<(String, Value)>,
}

impl Account {
    /// The regions are in the order of their ports, and of their priorities.
    pub fn new(name: &str, regions: &[&str]) -> Account {
        Account { name: name.to_owned(), spec: json!({"nodesPerRegion": 1}), containers: Vec::new() }.regions(regions)
    }

    pub fn regions(self, regions: &[&str]) -> Account {
        let location = |(priority, name)| json!({"locationName": name, "failoverPriority": priority});
        self.set("locations", regions.iter().enumerate().map(location).collect())
    }

    /// Gives the regions other priorities, and leaves them in their order.
    pub fn priorities(mut self, priorities: &[u32]) -> Account {
        for (index, priority) in priorities.iter().enumerate() {
            self.spec["locations"][index]["failoverPriority"] = json!(priority);
        }
        self
    }

    pub fn nodes(self, per_region: u32) -> Account {
        self.set("nodesPerRegion", json!(per_region))
    }

    pub fn level(mut self, level: &str) -> Account {
        self.spec["consistencyPolicy"]["defaultConsistencyLevel"] = json!(level);
        self
    }

    pub fn multi_region_writes(self) -> Account {
        self.set("enableMultipleWriteLocations", json!(true))
    }

    pub fn automatic_failover(self) -> Account {
        self.set("enableAutomaticFailover", json!(true))
    }

    /// Sets any field of the account's `spec`.
    pub fn set(mut self, field: &str, value: Value) -> Account {
        self.spec[field] = value;
        self
    }

    /// Adds or replaces a container. Unless `fields` says otherwise, its database is named as the account is, and its
    /// partition key is `/pk`.
    pub fn container(mut self, name: &str, fields: Value) -> Account {
        let mut spec = json!({"account": self.name, "database": self.name, "partitionKey": {"paths": ["/pk"]}});
        for (field, value) in fields.as_object().expect("the fields of a container are an object") {
            spec[field] = value.clone();
        }
        self.containers.retain(|(other, _)| other != name);
        self.containers.push((name.to_owned(), spec));
        self
    }

    /// Each document is JSON, which is also YAML.
    pub fn yaml(&self) -> String {
        let document = |kind: &str, name: &str, spec: &Value| {
            let resource =
                json!({"apiVersion": "orrery.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec});
            format!("---\n{resource}\n")
        };
        let containers = self.containers.iter().map(|(name, spec)| document("Container", name, spec));
        std::iter::once(document("CosmosAccount", &self.name, &self.spec)).chain(containers).collect()
    }
}
