//! The CronJob that backs an account up.

use orrery_admin::pki::CA_FILE;
use orrery_crds::names;
use serde_json::{Value, json};

use super::{COMPONENT_LABEL, Instance, NAME_LABEL, pods};
use crate::api::Kind;

/// Not the account's label, which would make a backup's pod one of the account's peers and count it in its budget.
pub const BACKUP_LABEL: &str = "orrery.dev/backup-of";

/// `has_authority` says whether the connection Secret has a `ca.crt`. Of several clusters, one makes the backups.
pub fn cron_job(instance: &Instance<'_>, image: &str, has_authority: bool) -> Option<Value> {
    let backup = instance.spec.backup.as_ref().filter(|_| instance.runs_preferred_hub())?;
    let (s3, claim) = (backup.s3.as_ref(), backup.persistent_volume_claim.as_ref());
    let connection = names::connection_secret(instance.name);
    let from_secret = |variable: &str, secret: &str, key: &str| json!({"name": variable, "valueFrom": {"secretKeyRef": {"name": secret, "key": key}}});
    let credential = |name| s3.map(|s3| from_secret(name, &s3.credentials_secret, name));
    // The kubelet would put a variable's value, such as a key, in the place of `$(NAME)`.
    let literal = |argument: String| argument.replace('$', "$$");
    let container = json!({
        "name": "backup",
        "image": image,
        "imagePullPolicy": "IfNotPresent",
        "command": [pods::BINARY, "backup"],
        "args": [
            format!("--endpoint={}", instance.endpoint()),
            has_authority.then(|| format!("--ca-file=/etc/orrery/authority/{CA_FILE}")),
            literal(format!("--to={}", s3.map_or("/backup", |s3| &s3.url))),
            format!("--keep={}", backup.keep),
            s3.and_then(|s3| s3.endpoint.as_ref()).map(|url| literal(format!("--s3-endpoint={url}"))),
            s3.and_then(|s3| s3.region.as_ref()).map(|region| literal(format!("--s3-region={region}"))),
        ],
        "env": [
            from_secret("ORRERY_KEY", &connection, "primaryKey"),
            credential("AWS_ACCESS_KEY_ID"),
            credential("AWS_SECRET_ACCESS_KEY"),
        ],
        "resources": {"requests": {"cpu": "50m", "memory": "128Mi"}},
        "volumeMounts": [
            has_authority.then(|| pods::mount("authority")),
            claim.map(|_| json!({"name": "backup", "mountPath": "/backup"})),
        ],
        "securityContext": pods::container_security(),
        "terminationMessagePolicy": "FallbackToLogsOnError",
    });
    let authority = json!({"secretName": connection, "items": [{"key": CA_FILE, "path": CA_FILE}]});
    let template = json!({
        "metadata": {"labels": {NAME_LABEL: "orrery", COMPONENT_LABEL: "backup", BACKUP_LABEL: instance.name}},
        "spec": {
            "restartPolicy": "Never",
            "containers": [container],
            "volumes": [
                has_authority.then(|| json!({"name": "authority", "secret": authority})),
                claim.map(|claim| json!({"name": "backup", "persistentVolumeClaim": {"claimName": claim}})),
            ],
            "imagePullSecrets": instance.spec.image_pull_secrets,
            "securityContext": pods::pod_security(),
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
        },
    });
    let spec = json!({
        "schedule": backup.schedule,
        "concurrencyPolicy": "Forbid",
        "jobTemplate": {"spec": {"backoffLimit": 2, "template": template}},
    });
    Some(instance.owned(Kind::CRON_JOB, &names::backup(instance.name), json!({"spec": spec})))
}
