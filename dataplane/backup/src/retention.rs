//! Which old backups `--keep` deletes.
//!
//! A backup goes only once enough newer ones are known to stand in for it. An account that has lost its data goes on
//! being backed up on schedule, and those backups must never push out the ones that have the data.

use std::num::NonZeroUsize;
use std::time::{Duration, SystemTime};

use crate::archive::{Repository, file_name};
use crate::manifest::Manifest;

/// An unfinished backup that has not grown for this long is no longer being written.
const ABANDONED_AFTER: Duration = Duration::from_secs(24 * 3600);

#[derive(Debug, PartialEq, Eq)]
pub enum Fate {
    Deleted,
    /// Although it is not among the newest, for this reason.
    Kept(&'static str),
}

/// As much of a manifest as retention needs, since there may be thousands.
struct Worth {
    identity: Option<String>,
    /// Of the whole account, and known to be complete.
    is_sound: bool,
    has_items: bool,
}

impl Worth {
    fn of(manifest: &Manifest) -> Worth {
        Worth {
            identity: manifest.origin.as_ref().map(|origin| origin.identity.clone()),
            is_sound: !manifest.is_partial() && manifest.doubts().is_empty(),
            has_items: manifest.has_items(),
        }
    }

    /// Why this backup cannot take the place of an older one.
    fn falls_short_of(&self, older: &Worth) -> Option<&'static str> {
        match () {
            () if older.identity.is_none() => Some("an earlier release made it, and did not record of which account"),
            () if older.identity != self.identity => Some("it is of another account of the same name"),
            () if !self.is_sound => Some("the new backup is not known to be complete"),
            () if older.has_items && !self.has_items => Some("it has items, and the new backup has none"),
            () => None,
        }
    }
}

/// `name` is the backup that has just been finished. Returns what became of the others but the newest, oldest first.
pub async fn prune(repository: &Repository, name: &str, keep: NonZeroUsize) -> anyhow::Result<Vec<(String, Fate)>> {
    let manifest = repository.manifest(name).await?;
    let (account, fresh) = (file_name(&manifest.account), Worth::of(&manifest));
    let mut backups = repository.list().await?;
    // One with a later name is of a run that overlaps this one, or of a clock that was wrong.
    backups.retain(|backup| backup.account == account && *backup.name < *name);

    let (mut between, mut fates) = (Vec::<Option<Worth>>::new(), Vec::new());
    for backup in backups.into_iter().rev() {
        let fate = if backup.is_finished {
            let worth = repository.manifest(&backup.name).await.ok().map(|manifest| Worth::of(&manifest));
            let fate = (between.len() + 1 >= keep.get()).then(|| judge(worth.as_ref(), &fresh, &between, keep));
            between.push(worth);
            fate
        } else {
            let is_old = |written| written + ABANDONED_AFTER < SystemTime::now();
            let is_abandoned = repository.last_written(&backup.name).await?.is_some_and(is_old);
            (is_abandoned && fresh.is_sound && fresh.has_items).then_some(Fate::Deleted)
        };
        if fate == Some(Fate::Deleted) {
            repository.delete(&backup).await?;
        }
        fates.extend(fate.map(|fate| (backup.name, fate)));
    }
    fates.reverse();
    Ok(fates)
}

/// `between` are the backups after `old` and before `fresh`. `None` is one whose manifest cannot be read.
fn judge(old: Option<&Worth>, fresh: &Worth, between: &[Option<Worth>], keep: NonZeroUsize) -> Fate {
    let Some(old) = old else { return Fate::Kept("its manifest cannot be read") };
    let successors = 1 + between.iter().flatten().filter(|newer| newer.falls_short_of(old).is_none()).count();
    match fresh.falls_short_of(old) {
        Some(reason) => Fate::Kept(reason),
        None if successors < keep.get() => Fate::Kept("too few of the newer backups can take its place"),
        None => Fate::Deleted,
    }
}

#[cfg(test)]
mod tests {
    use std::fs::{self, File};
    use std::sync::Arc;

    use object_store::local::LocalFileSystem;
    use serde_json::{Value, json};

    use super::*;

    struct Place(tempfile::TempDir);

    impl Place {
        fn repository(&self) -> Repository {
            Repository(Arc::new(LocalFileSystem::new_with_prefix(&self.0).unwrap().with_automatic_cleanup(true)))
        }

        fn file(&self, backup: &str, file: &str) -> std::path::PathBuf {
            fs::create_dir_all(self.0.path().join(backup)).unwrap();
            self.0.path().join(backup).join(file)
        }

        fn add(&self, backup: &str, manifest: &Value) {
            let checksum = hex::encode(ring::digest::digest(&ring::digest::SHA256, manifest.to_string().as_bytes()));
            fs::write(self.file(backup, "manifest.json"), manifest.to_string()).unwrap();
            fs::write(self.file(backup, "SHA256SUMS"), format!("{checksum}  manifest.json\n")).unwrap();
        }

        /// The days whose backups go.
        async fn prune(&self, today: usize) -> Vec<usize> {
            let fates = prune(&self.repository(), &name(today), 2.try_into().unwrap()).await.unwrap();
            let gone: Vec<_> = (1..10).filter(|day| fates.contains(&(name(*day), Fate::Deleted))).collect();
            assert!(fates.iter().all(|(name, fate)| self.0.path().join(name).exists() != (*fate == Fate::Deleted)));
            gone
        }
    }

    fn name(day: usize) -> String {
        format!("shop-2026010{day}T000000.000Z")
    }

    fn manifest(kind: &str) -> Value {
        let items = if kind == "empty" { json!([]) } else { json!([{"file": "f", "lines": 1, "bytes": 1}]) };
        let moment = json!({"range": "0", "time": "", "isComplete": kind != "stale"});
        let partition = json!({"lsn": 1, "moment": moment, "items": items, "changes": []});
        let container = json!({"definition": {"id": "c"}, "scripts": {}, "partitions": [partition], "conflicts": []});
        let origin = json!({
            "identity": if kind == "foreign" { "b" } else { "a" },
            "isWholeAccount": kind != "partial",
            "isSchemaConfirmed": kind != "unconfirmed",
        });
        json!({
            "format": if kind == "unreadable" { 99 } else { 1 },
            "account": "shop",
            "origin": (kind != "earlier").then_some(origin),
            "databases": [{"id": "d", "users": {}, "containers": [container]}],
        })
    }

    #[tokio::test]
    async fn a_backup_goes_only_when_enough_newer_ones_can_take_its_place() {
        for (days, expected) in [
            ("good good good good", &[1, 2][..]),
            ("good good good stale", &[]),
            ("good good good unconfirmed", &[]),
            ("good good good empty", &[]),
            ("good good good foreign", &[]),
            ("good stale unconfirmed partial empty foreign unreadable earlier good", &[]),
            ("stale partial empty good good", &[1, 2, 3]),
            ("good empty empty empty", &[2]),
            ("good foreign foreign foreign", &[2]),
            ("earlier unreadable good good good", &[3]),
        ] {
            let (place, kinds) = (Place(tempfile::tempdir().unwrap()), days.split(' ').collect::<Vec<_>>());
            kinds.iter().zip(1..).for_each(|(kind, day)| place.add(&name(day), &manifest(kind)));
            assert_eq!(place.prune(kinds.len()).await, expected, "{days}");
        }
    }

    #[tokio::test]
    async fn only_the_accounts_older_and_abandoned_backups_are_touched() {
        let place = Place(tempfile::tempdir().unwrap());
        for backup in
            [1, 3, 6, 7, 8].map(name).into_iter().chain(["shop-eu-20260101T000000.000Z".into(), "shop-x".into()])
        {
            place.add(&backup, &manifest("good"));
        }
        place.add(&name(5), &manifest("empty"));
        for (day, age) in [(2, 2 * ABANDONED_AFTER), (4, Duration::ZERO)] {
            File::create(place.file(&name(day), "items")).unwrap().set_modified(SystemTime::now() - age).unwrap();
        }
        assert!(place.prune(5).await.is_empty());
        assert_eq!(place.prune(6).await, [1, 2]);
        assert_eq!(place.0.path().read_dir().unwrap().count(), 8);
        assert!(place.repository().open(None).await.err().unwrap().to_string().contains("choose one"));
    }
}
