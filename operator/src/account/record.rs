//! What the operator must remember about an account, in two ConfigMaps that are kept as long as its volumes.

use std::collections::BTreeMap;

use kube::ResourceExt;
use orrery_admin::FoundingRecord;
use orrery_crds::{CosmosAccountSpec, names};
use orrery_model::account::Founding;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::api::{Kind, Namespace, Object};
use crate::error::{Error, Result};
use crate::objects::{self, Instance};
use crate::settings::Settings;

/// Each holds its JSON as text, in which 64-bit ids survive any tool.
const KEY: &str = "record.json";

pub fn kept(account: &str) -> [(Kind, String); 2] {
    [names::founding(account), names::record(account)].map(|name| (Kind::CONFIG_MAP, name))
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// Of the resource whose spec was last accepted.
    pub uid: String,
    pub spec: CosmosAccountSpec,
    /// The account keeps its image when the operator's changes.
    pub image: String,
    /// By StatefulSet.
    pub templates: BTreeMap<String, PinnedTemplate>,
    pub delivered: Option<Delivery>,
    /// The name under which this cluster has run a part of an account that spans several.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub spent_confirm: Option<SpentConfirm>,
}

/// A `spec.recover.confirm` that has been answered, and is still in the spec.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SpentConfirm {
    pub code: String,
    /// `None` if it was carried out.
    pub refusal: Option<String>,
}

/// A pod template, which stands for as long as the settings that it was built from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PinnedTemplate {
    pub settings_digest: String,
    pub template: Value,
}

/// A desired state that the catalog has taken.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delivery {
    pub digest: String,
    /// Not the resource's, which starts again at 1 when it is applied anew, and differs between clusters.
    pub generation: i64,
}

impl Record {
    pub fn accepting(spec: CosmosAccountSpec, uid: &str, previous: Option<Record>, default_image: &str) -> Record {
        let image = spec.image.as_deref().or(previous.as_ref().map(|old| &*old.image)).unwrap_or(default_image).into();
        let (templates, delivered, cluster, spent_confirm) =
            previous.map(|old| (old.templates, old.delivered, old.cluster, old.spent_confirm)).unwrap_or_default();
        Record { uid: uid.into(), spec, image, templates, delivered, cluster, spent_confirm }
    }

    /// The operator's settings, but with the cluster's name as the account knows it. Under another name, the regions
    /// that run here would seem to have left, and those of another cluster to be missing.
    pub fn settings(&self, operator: &Settings) -> Settings {
        Settings { cluster_name: self.cluster.clone().or_else(|| operator.cluster_name.clone()), ..operator.clone() }
    }

    /// An older operator's record lacks the cluster's name, but has a template for each StatefulSet that runs here.
    fn with_cluster(self, account: &str) -> Record {
        let regions = self.spec.locations.iter().map(|it| (names::region(account, &it.location_name), &it.cluster));
        let witness = self.spec.witness.iter().map(|witness| (names::witness(account), &witness.cluster));
        let pinned = regions.chain(witness).find(|(set, _)| self.templates.contains_key(set));
        let inferred = pinned.and_then(|(_, cluster)| Some(cluster.as_ref()?.name.clone()));
        Record { cluster: self.cluster.or(inferred), ..self }
    }
}

/// The record as the API server has it.
pub struct Stored {
    pub record: Option<Record>,
    version: Option<String>,
}

impl Stored {
    pub async fn load(namespace: &Namespace, account: &str) -> Result<Stored> {
        let object = get(namespace, account, &names::record(account)).await?;
        let record = object.as_ref().map(read::<Record>).transpose()?.map(|record| record.with_cluster(account));
        Ok(Stored { record, version: object.and_then(|object| object.resource_version()) })
    }

    /// Fails with a conflict if another has written since it was loaded.
    pub async fn save(&mut self, namespace: &Namespace, instance: &Instance<'_>, record: &Record) -> Result<()> {
        if self.record.as_ref() == Some(record) {
            return Ok(());
        }
        let name = names::record(instance.name);
        let fields = json!({"metadata": {"resourceVersion": self.version}, "data": {KEY: json!(record).to_string()}});
        let object = instance.kept(Kind::CONFIG_MAP, &name, fields);
        let saved = match self.version {
            Some(_) => namespace.merge(Kind::CONFIG_MAP, &name, &object).await?,
            None => namespace.create(Kind::CONFIG_MAP, &object).await?,
        };
        *self = Stored { record: Some(record.clone()), version: saved.resource_version() };
        Ok(())
    }
}

pub struct FoundingMap<'a> {
    pub namespace: &'a Namespace,
    pub instance: Instance<'a>,
}

impl FoundingRecord for FoundingMap<'_> {
    async fn load(&self) -> std::result::Result<Option<Founding>, String> {
        let object = get(self.namespace, self.instance.name, &names::founding(self.instance.name)).await;
        object.and_then(|object| object.as_ref().map(read).transpose()).map_err(|error| error.to_string())
    }

    async fn create(&self, founding: &Founding) -> std::result::Result<Founding, String> {
        let fields = json!({"immutable": true, "data": {KEY: json!(founding).to_string()}});
        let object = self.instance.kept(Kind::CONFIG_MAP, &names::founding(self.instance.name), fields);
        match self.namespace.create(Kind::CONFIG_MAP, &object).await {
            Ok(_) => Ok(founding.clone()),
            Err(error) if error.is_conflict() => self.load().await?.ok_or_else(|| error.to_string()),
            Err(error) => Err(error.to_string()),
        }
    }
}

async fn get(namespace: &Namespace, account: &str, name: &str) -> Result<Option<Object>> {
    match namespace.get(Kind::CONFIG_MAP, name).await? {
        Some(object) if !objects::is_labelled_for(account, &object) => {
            Err(Error::name_taken(Kind::CONFIG_MAP.name, name))
        }
        object => Ok(object),
    }
}

fn read<T: DeserializeOwned>(object: &Object) -> Result<T> {
    serde_json::from_str(object.data["data"][KEY].as_str().unwrap_or_default()).map_err(|error| {
        let message = format!("ConfigMap {} cannot be read ({error}): restore it, or delete it", object.name_any());
        Error::blocked("Unreadable", message)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::objects::tests::Fixture;

    #[test]
    fn a_record_without_the_clusters_name_shows_it_by_its_templates() {
        let cluster = |spec: CosmosAccountSpec, templates: Value| {
            let old = json!({"uid": "uid", "spec": spec, "image": "i", "templates": templates, "delivered": null});
            let record = serde_json::from_value::<Record>(old).unwrap().with_cluster("shop");
            Record::accepting(spec, "uid", Some(record), "i").cluster
        };
        let (spanning, pinned) = (Fixture::spanning("east").spec, json!({"settings_digest": "", "template": {}}));
        assert_eq!(cluster(spanning.clone(), json!({"shop-east": pinned})).unwrap(), "east");
        assert_eq!(cluster(spanning.clone(), json!({"shop-witness": pinned})).unwrap(), "west");
        assert_eq!(cluster(spanning, json!({})), None);
        assert_eq!(cluster(CosmosAccountSpec::with_regions(&["East"]), json!({"shop-east": pinned})), None);
    }

    #[test]
    fn an_account_keeps_its_image_until_it_names_another() {
        let spec = CosmosAccountSpec::with_regions(&["East"]);
        let first = Record::accepting(spec.clone(), "uid", None, "orrery:1");
        let after_upgrade = Record::accepting(spec.clone(), "uid", Some(first), "orrery:2");
        assert_eq!(after_upgrade.image, "orrery:1");

        let named = CosmosAccountSpec { image: Some("orrery:3".into()), ..spec.clone() };
        let rolled = Record::accepting(named, "uid", Some(after_upgrade), "orrery:2");
        assert_eq!(Record::accepting(spec, "uid", Some(rolled), "orrery:2").image, "orrery:3");
    }
}
