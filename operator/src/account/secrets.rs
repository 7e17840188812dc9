//! Keeps an account's Secrets: its authority, what its nodes load, and the one for clients.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_STANDARD, Engine};
use kube::ResourceExt;
use orrery_admin::Credentials;
use orrery_admin::pki::{self, Authority, CA_FILE, CERTIFICATE_FILE, KEY_FILE};
use orrery_crds::names;
use serde_json::{Value, json};

use super::certificates::{Issuer, NodeCertificate};
use super::keys::{self, Keys};
use super::pass::Pass;
use crate::api::{Event, Kind, Object};
use crate::error::{Error, Result};

const SIGNER_FILE: &str = "signer.crt";
const STEPPED_ANNOTATION: &str = "orrery.dev/authority-changed-at";
const ROTATION_ANNOTATIONS: [&str; 2] = ["orrery.dev/primary-rotation", "orrery.dev/secondary-rotation"];
const RELOAD_ANNOTATION: &str = "orrery.dev/secrets-changed-at";
const DAY: Duration = Duration::from_secs(24 * 60 * 60);

type Entries = BTreeMap<String, String>;

/// Those that outlive the resource.
pub fn kept(account: &str) -> [(Kind, String); 3] {
    [names::authority, names::node_certificate, names::node_keys].map(|name| (Kind::SECRET, name(account)))
}

impl Pass<'_> {
    /// Says whether the connection Secret has a `ca.crt`.
    pub async fn ensure_secrets(&mut self, credentials: &Credentials) -> Result<bool> {
        let name = names::connection_secret(self.instance.name);
        let connection = self.get_own(Kind::SECRET, &name).await?;
        let own_certificate = self.own_certificate().await?;
        let mut published = self.ensure_keys(connection.as_ref()).await?;

        let endpoint = self.instance.endpoint();
        let text = format!("AccountEndpoint={endpoint};AccountKey={};", published[keys::PRIMARY]);
        published.extend([("connectionString".into(), text), ("endpoint".into(), endpoint)]);
        // A certificate from a public authority comes without one.
        let ca = own_certificate.map_or(Some(credentials.ca.clone()), |mut own| own.remove(CA_FILE));
        published.extend(ca.map(|ca| (CA_FILE.into(), ca)));
        let desired = self.instance.owned(Kind::SECRET, &name, json!({"data": encoded(&published)}));
        self.ensure(Kind::SECRET, desired, connection.as_ref()).await?;
        Ok(published.contains_key(CA_FILE))
    }

    /// Reads a Secret that a field of the spec names.
    async fn users_secret(&self, field: &str, name: &str, required: &[&str]) -> Result<Entries> {
        let secret = self.namespace.get(Kind::SECRET, name).await?;
        let entries = entries(&secret.ok_or_else(|| unusable(field, name, "does not exist: create it"))?);
        match required.iter().find(|key| !entries.contains_key(**key)) {
            Some(key) => Err(unusable(field, name, &format!("has no {key}: add it"))),
            None => Ok(entries),
        }
    }

    async fn own_certificate(&mut self) -> Result<Option<Entries>> {
        let Some(name) = self.instance.spec.tls.as_ref().and_then(|tls| tls.secret_name.as_ref()) else {
            return Ok(None);
        };
        let field = "spec.tls.secretName";
        let secret = self.users_secret(field, name, &[CERTIFICATE_FILE, KEY_FILE]).await?;
        let certificate =
            pki::inspect(&secret[CERTIFICATE_FILE]).map_err(|error| unusable(field, name, &format!("is {error}")))?;
        if certificate.not_after < SystemTime::now() + 7 * DAY {
            let end = jiff::Timestamp::try_from(certificate.not_after).unwrap_or_default();
            self.notes.warnings.push(format!("the certificate in Secret {name} is valid only until {end}: renew it"));
        }
        Ok(Some(secret))
    }

    async fn ensure_authority(&self, now: SystemTime) -> Result<Authority> {
        if let Some(name) = self.instance.spec.tls.as_ref().and_then(|tls| tls.authority_secret_name.as_ref()) {
            let field = "spec.tls.authoritySecretName";
            let secret = self.users_secret(field, name, &[CERTIFICATE_FILE, KEY_FILE]).await?;
            return Authority::from_pem(&secret[CERTIFICATE_FILE], &secret[KEY_FILE])
                .map_err(|error| unusable(field, name, &format!("is {error}; the key must be in PKCS #8 form")));
        }
        let name = names::authority(self.instance.name);
        let observed = self.get_own(Kind::SECRET, &name).await?;
        let existing = observed.as_ref().map(entries).and_then(|secret| {
            let certificate = secret.get(CERTIFICATE_FILE)?;
            pki::inspect(certificate).ok().filter(|info| !info.needs_renewal(now))?;
            Authority::from_pem(certificate, secret.get(KEY_FILE)?).ok()
        });
        if let Some(authority) = existing {
            return Ok(authority);
        }
        let authority = Authority::generate(self.instance.name, now)?;
        let data = [(CERTIFICATE_FILE.into(), authority.certificate_pem()), (KEY_FILE.into(), authority.key_pem())];
        self.store(&name, &data.into(), json!({}), observed.as_ref()).await?;
        Ok(authority)
    }

    /// Returns what the nodes show each other, which admits the operator too.
    pub async fn ensure_certificate(&self) -> Result<Credentials> {
        let (name, now) = (names::node_certificate(self.instance.name), SystemTime::now());
        let authority = self.ensure_authority(now).await?;
        let observed = self.get_own(Kind::SECRET, &name).await?;
        let current = observed.as_ref().and_then(node_certificate);
        let lifetime = DAY * self.instance.settings.certificate_days;
        let next =
            Issuer { authority: &authority, hosts: &self.instance.hosts(), lifetime }.next(current.clone(), now)?;

        let Credentials { ca, certificate, key } = next.credentials.clone();
        let data =
            [(CA_FILE, ca), (CERTIFICATE_FILE, certificate), (KEY_FILE, key), (SIGNER_FILE, next.signer.clone())];
        let stepped_at = jiff::Timestamp::try_from(next.stepped_at).unwrap_or_default();
        let data = data.map(|(name, text)| (name.into(), text)).into();
        self.store(&name, &data, json!({STEPPED_ANNOTATION: stepped_at}), observed.as_ref()).await?;
        if current.as_ref() != Some(&next) && !self.pods.is_empty() {
            self.announce(Event::normal("CertificateRenewed", format!("updated Secret {name}, which the nodes load")))
                .await;
        }
        Ok(next.credentials)
    }

    /// If their Secret is deleted, the keys come back from the connection Secret, so that clients go on working.
    async fn ensure_keys(&self, connection: Option<&Object>) -> Result<Keys> {
        let (name, wanted) =
            (names::node_keys(self.instance.name), self.instance.spec.keys.clone().unwrap_or_default());
        let observed = self.get_own(Kind::SECRET, &name).await?;
        let existing = observed.as_ref().or(connection).map(entries).unwrap_or_default();
        let rotations = [wanted.primary_rotation, wanted.secondary_rotation];
        let keys = match &wanted.secret_name {
            Some(own) => {
                let field = "spec.keys.secretName";
                keys::provided(&self.users_secret(field, own, &[]).await?).map_err(|why| unusable(field, own, &why))?
            }
            None => {
                let done =
                    |pair: usize| observed.as_ref()?.annotations().get(ROTATION_ANNOTATIONS[pair])?.parse::<u32>().ok();
                keys::generated(&existing, [0, 1].map(|pair| done(pair).is_some_and(|done| rotations[pair] > done)))
            }
        };
        let annotations = ROTATION_ANNOTATIONS.into_iter().zip(rotations.map(|count| count.to_string())).collect();
        self.store(&name, &keys, annotations, observed.as_ref()).await?;

        let replaced = keys.iter().filter(|(name, key)| existing.get(*name).is_some_and(|old| old != *key));
        let replaced: Vec<&str> = replaced.map(|(name, _)| name.as_str()).collect();
        if !replaced.is_empty() {
            self.announce(Event::normal("KeysRotated", format!("replaced {}", replaced.join(" and ")))).await;
        }
        Ok(keys)
    }

    async fn store(&self, name: &str, data: &Entries, annotations: Value, observed: Option<&Object>) -> Result<()> {
        let fields = json!({"metadata": {"annotations": annotations}, "data": encoded(data)});
        self.ensure(Kind::SECRET, self.instance.kept(Kind::SECRET, name, fields), observed).await.map(drop)
    }

    /// A kubelet refreshes a pod's Secrets once a minute or so, and at once when the pod is changed.
    async fn announce(&self, event: Event) {
        self.tell(event).await;
        let patch = json!({"metadata": {"annotations": {RELOAD_ANNOTATION: jiff::Timestamp::now()}}});
        for pod in &self.pods {
            let _ = self.namespace.merge(Kind::POD, &pod.name, &patch).await;
        }
    }
}

fn unusable(field: &str, secret: &str, problem: &str) -> Error {
    Error::blocked("SecretUnusable", format!("{field}: Secret {secret} {problem}"))
}

fn node_certificate(secret: &Object) -> Option<NodeCertificate> {
    let mut entries = entries(secret);
    let mut take = |name| entries.remove(name);
    Some(NodeCertificate {
        credentials: Credentials { ca: take(CA_FILE)?, certificate: take(CERTIFICATE_FILE)?, key: take(KEY_FILE)? },
        signer: take(SIGNER_FILE)?,
        stepped_at: secret.annotations().get(STEPPED_ANNOTATION)?.parse::<jiff::Timestamp>().ok()?.into(),
    })
}

fn entries(secret: &Object) -> Entries {
    let entry = |(name, value): (&String, &Value)| {
        Some((name.clone(), String::from_utf8_lossy(&BASE64_STANDARD.decode(value.as_str()?).ok()?).into_owned()))
    };
    secret.data["data"].as_object().into_iter().flatten().filter_map(entry).collect()
}

fn encoded(entries: &Entries) -> Value {
    entries.iter().map(|(name, text)| (name.as_str(), BASE64_STANDARD.encode(text))).collect()
}
