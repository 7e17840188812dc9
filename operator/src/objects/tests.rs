use clap::Parser;
use k8s_openapi::api::{
    apps::v1 as apps, batch::v1 as batch, core::v1 as core, networking::v1 as networking, policy::v1 as policy,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::pods::PodSettings;
use super::*;
use crate::api::{self, Object};

/// An account in the namespace `prod`.
pub struct Fixture {
    pub name: &'static str,
    pub spec: CosmosAccountSpec,
    pub settings: Settings,
}

impl Fixture {
    pub fn new(regions: &[&str]) -> Fixture {
        let settings = Settings::parse_from(["orrery-operator", "--image=orrery:1", "--identity=test"]);
        Fixture { name: "shop", spec: CosmosAccountSpec::with_regions(regions), settings }
    }

    fn with(fields: Value) -> Fixture {
        let mut fixture = Fixture::new(&["East US 2", "West Europe"]);
        let mut spec = json!(fixture.spec);
        merge(&mut spec, fields);
        fixture.spec = serde_json::from_value(spec).unwrap();
        orrery_crds::validate(&CosmosAccount::new("shop", fixture.spec.clone()), None).unwrap();
        fixture
    }

    /// A region in each of the clusters `east` and `west`, and the witness in `west`, as the named cluster sees it.
    pub fn spanning(here: &str) -> Fixture {
        let cluster = |name: &str| json!({"name": name, "peerAddress": format!("{{node}}.{name}.example.com:7000")});
        let location = |name: &str, priority: u32| {
            let endpoint = format!("https://{name}.example.com/");
            json!({"locationName": name, "failoverPriority": priority, "endpoint": endpoint, "cluster": cluster(name)})
        };
        let mut account = Fixture::with(json!({
            "locations": [location("east", 0), location("west", 1)],
            "witness": {"cluster": cluster("west")},
            "tls": {"authoritySecretName": "ca"},
            "keys": {"secretName": "keys"},
        }));
        account.settings.cluster_name = Some(here.into());
        account
    }

    pub fn resource(&self) -> Object {
        api::parse(&json!({"metadata": {"name": self.name, "uid": "uid"}, "spec": self.spec})).unwrap()
    }

    pub fn instance(&self) -> Instance<'_> {
        Instance { name: self.name, namespace: "prod", uid: "uid", spec: &self.spec, settings: &self.settings }
    }

    /// As Kubernetes makes them, with the labels of their StatefulSet's selector.
    pub fn claims(&self) -> Vec<Object> {
        let mut claims = Vec::new();
        for (group, set) in self.instance().groups().iter().zip(self.sets()) {
            for node in group.node_names() {
                let metadata =
                    json!({"name": pods::claim_name(&node), "labels": set["spec"]["selector"]["matchLabels"]});
                claims.push(api::parse(&json!({"metadata": metadata})).unwrap());
            }
        }
        claims
    }

    pub fn sets(&self) -> Vec<Value> {
        let instance = self.instance();
        let set = |group: &Group<'_>| {
            let template = pods::template(&instance, group, &PodSettings::new(&instance, group, "orrery:1"));
            pods::stateful_set(&instance, group, group.nodes, &template)
        };
        instance.groups().iter().map(set).collect()
    }
}

fn elaborate() -> Fixture {
    Fixture::with(json!({
        "locations": [
            {"locationName": "East US 2", "failoverPriority": 1, "isZoneRedundant": true},
            {
                "locationName": "West Europe",
                "failoverPriority": 0,
                "nodeSelector": {"region": "west"},
                "tolerations": [{"key": "database", "operator": "Exists"}],
                "resources": {"requests": {"cpu": 2, "memory": "1Gi"}, "limits": {"memory": "2Gi"}},
                "service": {"type": "NodePort", "nodePort": 30082, "annotations": {"a": "b"}},
                "endpoint": "https://west.example.com:8082",
            },
        ],
        "imagePullSecrets": [{"name": "registry"}],
        "storage": {"storageClassName": "fast"},
        "tls": {"secretName": "own"},
        "backup": {"schedule": "@daily", "s3": {"url": "s3://b/p", "region": "eu", "credentialsSecret": "s3"}},
        "networkPolicy": {"clients": [{"namespaceName": "web"}, {"podLabels": {"app": "cart"}}, {"cidr": "192.0.2.0/24"}]},
    }))
}

/// A misspelt or misplaced field would be lost on the way through Kubernetes' own type.
fn assert_is<K: Serialize + DeserializeOwned>(object: &Value) {
    let typed = json!(serde_json::from_value::<K>(object.clone()).unwrap());
    assert!(satisfies(&typed, object), "{typed:#}\nlacks some of\n{object:#}");
}

fn names_of(objects: &[Value]) -> Vec<&str> {
    objects.iter().map(api::name_of).collect()
}

#[test]
fn every_object_fits_its_kubernetes_type() {
    let account = elaborate();
    account.sets().iter().for_each(assert_is::<apps::StatefulSet>);
    services::all(&account.instance()).iter().for_each(assert_is::<core::Service>);
    assert_is::<batch::CronJob>(&backup::cron_job(&account.instance(), "orrery:1", true).unwrap());
    assert_is::<policy::PodDisruptionBudget>(&policies::disruption_budget(&account.instance()));
    assert_is::<networking::NetworkPolicy>(&policies::network_policy(&account.instance(), "orrery").unwrap());
}

#[test]
fn only_two_regions_get_a_witness() {
    assert_eq!(names_of(&Fixture::new(&["A"]).sets()), ["shop-a"]);
    assert_eq!(names_of(&Fixture::new(&["A", "B"]).sets()), ["shop-a", "shop-b", "shop-witness"]);
    assert_eq!(names_of(&Fixture::new(&["A", "B", "C"]).sets()), ["shop-a", "shop-b", "shop-c"]);
    assert_eq!(
        names_of(&services::all(&Fixture::new(&["A", "B"]).instance())),
        ["shop-peers", "shop", "shop-a", "shop-b"]
    );
}

#[test]
fn a_regions_settings_reach_its_pods_and_no_others() {
    let sets = elaborate().sets();
    let [west, east] = [0, 1].map(|index| &sets[index]["spec"]["template"]["spec"]);
    assert_eq!((&west["nodeSelector"], &east["nodeSelector"]), (&json!({"region": "west"}), &json!({})));
    assert!(west["containers"][0]["args"].as_array().unwrap().contains(&json!("--memory=2147483648")));
    assert_eq!(east["containers"][0]["resources"]["requests"]["memory"], "256Mi");
    assert_eq!(east["topologySpreadConstraints"][1]["topologyKey"], pods::ZONE_LABEL);
    assert_eq!(west["topologySpreadConstraints"][1], Value::Null);
}

#[test]
fn every_advertised_endpoint_is_in_the_certificate() {
    let account = elaborate();
    let endpoints: Vec<String> =
        account.instance().desired().regions.into_iter().map(|region| region.endpoint).collect();
    assert_eq!(endpoints, ["https://west.example.com:8082/", "https://shop-east-us-2.prod.svc.cluster.local:8081/"]);
    for host in ["west.example.com", "shop-east-us-2.prod.svc.cluster.local", "shop.prod.svc", "shop", "localhost"] {
        assert!(account.instance().hosts().contains(&host.into()), "{host}");
    }
}

#[test]
fn a_backup_is_told_where_to_read_and_where_to_write() {
    let arguments = |account: Fixture, has_authority| {
        let job = backup::cron_job(&account.instance(), "orrery:1", has_authority).unwrap();
        job["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"][0]["args"].clone()
    };
    assert_eq!(
        arguments(elaborate(), false),
        json!(["--endpoint=https://west.example.com:8082/", "--to=s3://b/p", "--keep=7", "--s3-region=eu"])
    );
    let to_claim = Fixture::with(json!({"backup": {"schedule": "@daily", "keep": 2, "persistentVolumeClaim": "b"}}));
    let endpoint = "--endpoint=https://shop.prod.svc.cluster.local:8081/";
    let expected = json!([endpoint, "--ca-file=/etc/orrery/authority/ca.crt", "--to=/backup", "--keep=2"]);
    assert_eq!(arguments(to_claim, true), expected);
}

#[test]
fn changes_to_policy_or_size_restart_no_pod() {
    let digest =
        |account: Fixture| digest(&PodSettings::new(&account.instance(), &account.instance().groups()[0], "orrery:1"));
    let changed = json!({"enableMultipleWriteLocations": true, "nodesPerRegion": 6, "storage": {"size": "1Ti"}});
    assert_eq!(digest(Fixture::with(changed)), digest(Fixture::with(json!({}))));
    // Were this to change, upgrading the operator would restart every pod.
    assert_eq!(digest(Fixture::with(json!({}))), "084b1de7a39ee9c71d2dcbd4");
    assert_ne!(digest(Fixture::with(json!({"auditLog": true}))), digest(Fixture::with(json!({}))));
}

#[test]
fn an_empty_list_of_clients_admits_no_stranger() {
    let account = Fixture::with(json!({"networkPolicy": {}}));
    let policy = policies::network_policy(&account.instance(), "orrery").unwrap();
    assert_eq!(
        policy["spec"]["ingress"][0]["from"],
        json!([{"podSelector": {"matchLabels": {backup::BACKUP_LABEL: "shop"}}}])
    );
    assert_eq!(policies::network_policy(&Fixture::new(&["A"]).instance(), "orrery"), None);
}

#[test]
fn each_cluster_runs_its_own_regions_and_both_desire_the_same() {
    let [east, west] = ["east", "west"].map(Fixture::spanning);
    assert_eq!(names_of(&east.sets()), ["shop-east"]);
    assert_eq!(names_of(&west.sets()), ["shop-west", "shop-witness"]);
    assert_eq!(east.instance().desired(), west.instance().desired());
    assert_eq!(east.instance().desired().witness.unwrap().address, "shop-witness-0.west.example.com:7000");
    assert!(east.instance().runs_preferred_hub() && !west.instance().runs_preferred_hub());
}

#[test]
fn defaults_are_no_drift_but_a_changed_or_added_entry_is() {
    let desired = json!({"ports": [{"port": 1}], "tolerations": [], "selector": {}});
    assert!(satisfies(&json!({"ports": [{"port": 1, "protocol": "TCP"}], "type": "ClusterIP"}), &desired));
    assert!(!satisfies(&json!({"ports": [{"port": 2}]}), &desired));
    assert!(!satisfies(&json!({"ports": [{"port": 1}, {"port": 2}]}), &desired));
}
