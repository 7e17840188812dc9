//! Decides when each resource is reconciled, and what follows a failure.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use kube::ResourceExt;
use kube::runtime::controller::{self, Action, Controller};
use kube::runtime::reflector::{ObjectRef, Store};
use kube::runtime::watcher;

use crate::api::{Kind, Object};
use crate::container::Containers;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::{account, objects};

/// Pods change in bursts, and one pass serves the whole burst.
const DEBOUNCE: Duration = Duration::from_millis(300);
const CONCURRENCY: u16 = 16;
const RETRY_INTERVAL: Duration = Duration::from_secs(5);
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

pub async fn run(context: Arc<Context>) {
    let api = |kind: Kind| kind.api(&context.client, context.settings.watch_namespace.as_deref());
    let controller = |kind: Kind| {
        let config = controller::Config::default().debounce(DEBOUNCE).concurrency(CONCURRENCY);
        Controller::new_with(api(kind), watcher::Config::default(), kind.resource()).with_config(config)
    };

    // The other kinds that an account owns are checked at each pass. So no right to watch Secrets is needed.
    let mut accounts = controller(Kind::ACCOUNT);
    for kind in [Kind::STATEFUL_SET, Kind::POD, Kind::SERVICE] {
        let ours = watcher::Config::default().labels(&objects::selector_of_all());
        accounts = accounts.watches_with(api(kind), kind.resource(), ours, |object| account_of(&object));
    }
    let account_store = accounts.store();
    let accounts = accounts.run(
        |object, context| async move { measured(Kind::ACCOUNT, &context, account::reconcile(&object, &context)).await },
        |object, error, _| retry(Kind::ACCOUNT, &object, error),
        context.clone(),
    );

    let containers = controller(Kind::CONTAINER);
    let store = containers.store();
    let state = Arc::new(Containers::new(context.clone(), store.clone()));
    let containers = containers
        .watches_with(api(Kind::ACCOUNT), Kind::ACCOUNT.resource(), watcher::Config::default(), move |account| {
            containers_of(&account, &store)
        })
        .run(
            |object, state| async move { measured(Kind::CONTAINER, &state.context, state.reconcile(&object)).await },
            |object, error, _| retry(Kind::CONTAINER, &object, error),
            state.clone(),
        );

    let passes = futures::stream::select(accounts, containers).for_each(|outcome| async move {
        if let Err(controller::Error::QueueError(error)) = outcome {
            tracing::warn!(%error, "a watch failed; are the CRDs installed?");
        }
    });
    let sweep = async {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            context.retain_links(|namespace, name| account_store.get(&account_named(namespace, name)).is_some());
            state.forget_old_declarations();
        }
    };
    tokio::select! {
        () = passes => {}
        () = sweep => {}
    }
}

fn account_named(namespace: &str, name: &str) -> ObjectRef<Object> {
    ObjectRef::new_with(name, Kind::ACCOUNT.resource()).within(namespace)
}

fn account_of(part: &Object) -> Option<ObjectRef<Object>> {
    Some(account_named(&part.namespace()?, part.labels().get(objects::ACCOUNT_LABEL)?))
}

fn containers_of(account: &Object, store: &Store<Object>) -> Vec<ObjectRef<Object>> {
    let name = account.name_any();
    let members = store.state_filter(|container| {
        container.metadata.namespace == account.metadata.namespace && container.data["spec"]["account"] == name
    });
    members.iter().map(|container| ObjectRef::from_obj_with(&**container, Kind::CONTAINER.resource())).collect()
}

/// A pass gives the time until the next one.
async fn measured(kind: Kind, context: &Context, pass: impl Future<Output = Result<Duration>>) -> Result<Action> {
    let started = Instant::now();
    let outcome = match pass.await {
        Err(error) if error.is_conflict() => Ok(DEBOUNCE),
        outcome => outcome,
    };
    context.metrics.record_pass(kind, started.elapsed(), outcome.is_ok());
    outcome.map(Action::requeue)
}

fn retry(kind: Kind, object: &Object, error: &Error) -> Action {
    tracing::warn!(kind = kind.name, namespace = object.namespace(), name = object.name_any(), "{error}");
    Action::requeue(RETRY_INTERVAL)
}
