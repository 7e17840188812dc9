//! The three ways to merge a conflicting version with the committed one. Versions are JSON, or `None` where deleted.

use std::sync::Arc;
use std::time::Duration;

use orrery_model::json;
use orrery_model::request::Drained;
use orrery_model::schema::{Container, Drainer};
use orrery_script::Functions;
use tokio::sync::Semaphore;

use crate::feed::{Entry, merged_item};
use crate::webhook::Webhook;

const SCRIPT_TIME_LIMIT: Duration = Duration::from_secs(5);
/// Each running script may take a core and its limit of memory.
static RUNNING_SCRIPTS: Semaphore = Semaphore::const_new(2);

pub enum Merger {
    Highest {
        path: String,
    },
    Script {
        source: Arc<str>,
    },
    /// One that cannot be set up fails every entry with the reason, so that it shows where other failures do.
    Webhook(Result<Box<Webhook>, String>),
}

impl Merger {
    pub fn new(drainer: Drainer, container: &Container) -> Merger {
        match drainer {
            Drainer::Highest { path } => Merger::Highest { path },
            Drainer::Script { source } => Merger::Script { source: source.into() },
            Drainer::Webhook { url, timeout_ms } => {
                Merger::Webhook(Webhook::new(&url, Duration::from_millis(timeout_ms.into()), container).map(Box::new))
            }
        }
    }

    pub async fn merge(&self, entry: &Entry, committed: Option<&str>) -> Result<Drained, String> {
        let conflicting = entry.conflicting.as_deref();
        match self {
            Merger::Highest { path } => Ok(highest(path, committed, conflicting)),
            Merger::Script { source } => run_script(source.clone(), committed, conflicting).await,
            Merger::Webhook(webhook) => webhook.as_ref().map_err(String::clone)?.merge(entry, committed).await,
        }
    }
}

/// A tie leaves the committed version. Any version beats a delete, which has no number, whichever side it is on.
fn highest(path: &str, committed: Option<&str>, conflicting: Option<&str>) -> Drained {
    let rank = |item: &str| json::rank(item.as_bytes(), path);
    match conflicting {
        Some(conflicting) if committed.is_none_or(|committed| rank(conflicting) > rank(committed)) => {
            Drained::Store(conflicting.to_owned().into())
        }
        _ => Drained::KeepCommitted,
    }
}

async fn run_script(source: Arc<str>, committed: Option<&str>, conflicting: Option<&str>) -> Result<Drained, String> {
    let arguments = [committed, conflicting].map(|version| Some(version.unwrap_or("null").to_owned()));
    let permit = RUNNING_SCRIPTS.acquire().await.map_err(|error| error.to_string())?;
    let run = move || {
        let _permit = permit;
        Functions::new(SCRIPT_TIME_LIMIT).call("merge", &source, &arguments)
    };
    match tokio::task::spawn_blocking(run).await.map_err(|error| error.to_string())? {
        Ok(Some(json)) => Ok(merged_item(json.into_bytes())),
        Ok(None) => Err("the script returned nothing: it must return the item to keep, or null to delete it".into()),
        Err(error) => Err(format!("the script failed: {error}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn store(json: &'static str) -> Drained {
        Drained::Store(json.into())
    }

    #[test]
    fn highest_keeps_the_greater_number_and_never_prefers_a_delete() {
        let (low, high, none) = (r#"{"a":{"n":-1}}"#, r#"{"a":{"n":2.5}}"#, r#"{"a":{"n":"9"}}"#);
        for (committed, conflicting, expected) in [
            (Some(low), Some(high), store(high)),
            (Some(high), Some(low), Drained::KeepCommitted),
            (Some(high), Some(high), Drained::KeepCommitted),
            (Some(low), Some(none), store(none)),
            (Some(high), Some(none), Drained::KeepCommitted),
            (None, Some(low), store(low)),
            (Some(low), None, Drained::KeepCommitted),
            (None, None, Drained::KeepCommitted),
        ] {
            assert_eq!(highest("/a/n", committed, conflicting), expected, "{committed:?} and {conflicting:?}");
        }
    }

    #[tokio::test]
    async fn a_script_keeps_deletes_or_fails() {
        let run = |source: &str| run_script(source.into(), None, Some(r#"{"id":"a"}"#));
        let helper_first = "const pick = (a, b) => a ?? b;\nfunction merge(a, b) { return pick(a, b); }";
        assert_eq!(run(helper_first).await, Ok(store(r#"{"id":"a"}"#)));
        assert_eq!(run("(committed) => committed").await, Ok(Drained::Delete));
        assert!(run("function merge() {}").await.unwrap_err().contains("returned nothing"));
        assert!(run("function merge() { throw new Error('no stock'); }").await.unwrap_err().contains("no stock"));
    }
}
