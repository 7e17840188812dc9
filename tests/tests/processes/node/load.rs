//! Restarts and overload, as the clients see them.

use std::collections::BTreeMap;
use std::fs;
use std::sync::RwLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use orrery_tests::{KEY, Signal, wait_for};
use tokio::task::JoinSet;

use super::pod::{Pod, RUNTIME, client};
use super::region::{Region, orders, status_of, upsert};

/// Ends the clients, also when the test fails.
struct Finish<'a>(&'a AtomicBool);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn restarting_the_leader_again_and_again_fails_no_request() {
    let mut region = Region::start(4, |_, _| {});
    // The endpoints of the region's Service.
    let service: Vec<_> = region.pods.iter().map(|pod| RwLock::new(Some(pod.client()))).collect();
    let (finished, written) = (AtomicBool::new(false), AtomicUsize::new(0));
    let write_and_read = |endpoint: &RwLock<Option<_>>| {
        let mut failures = Vec::new();
        while !finished.load(Ordering::Relaxed) {
            std::thread::sleep(std::time::Duration::from_millis(1));
            let Some(client) = &*endpoint.read().unwrap() else { continue };
            let id = written.fetch_add(1, Ordering::Relaxed).to_string();
            let outcome = orrery_client::BlockingClient::send(client, &upsert(&id, 100))
                .and_then(|write| client.send(&orders().read(&*id, &id).session(write.success()?.session())))
                .and_then(|read| read.success());
            failures.extend(outcome.err().map(|error| error.to_string()));
        }
        failures
    };
    let failures = std::thread::scope(|scope| {
        let clients: Vec<_> = service.iter().map(|endpoint| scope.spawn(|| write_and_read(endpoint))).collect();
        let finish = Finish(&finished);
        for _ in 0..3 {
            let (leader, before) = (region.leader(), written.load(Ordering::Relaxed));
            wait_for("some load", || (written.load(Ordering::Relaxed) > before + 50).then_some(()));
            let pod = &mut region.pods[leader];
            *service[leader].write().unwrap() = None;
            pod.signal(Signal::SIGTERM);
            assert!(pod.wait().success());
            assert!(!pod.log().contains("no other node took over"));
            pod.start();
            region.wait_until_in_sync();
            *service[leader].write().unwrap() = Some(region.pods[leader].client());
        }
        drop(finish);
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect::<Vec<_>>()
    });
    assert!(failures.is_empty(), "of {written:?}: {failures:#?}");
}

#[test]
fn a_stopping_node_is_not_ready_but_serves_until_its_notice_has_run_out() {
    let mut region = Region::start(1, |_, pod| pod.arguments.push("--shutdown-delay-ms=600000".into()));
    let pod = &mut region.pods[0];
    pod.signal(Signal::SIGTERM);
    wait_for("readiness to end", || (pod.probe("/readyz") == (503, "stopping\n".into())).then_some(()));
    assert_eq!(status_of(&pod.client(), &upsert("a", 0)), 201);
    pod.signal(Signal::SIGTERM);
    assert!(pod.wait().success());
}

fn peak_memory_mebibytes(pod: &Pod) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", pod.pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.split_whitespace().next().unwrap().parse::<u64>().unwrap() / 1024
}

#[cfg(target_os = "linux")]
#[test]
fn past_capacity_a_node_throttles_keeps_its_leaders_and_stays_within_its_memory() {
    const BUDGET_MEBIBYTES: u64 = 256;
    let region = Region::start(4, |_, pod| pod.arguments.push(format!("--memory={BUDGET_MEBIBYTES}Mi")));
    let elections = || region.pods.iter().map(|pod| pod.metric("orrery_elections_total")).sum::<f64>();
    let (pod, elections_before) = (&region.pods[region.leader()], elections());

    // At any moment the clients offer more than the whole budget.
    let (gateway, write) = (client(&pod.url("gateway"), KEY), upsert("large", 1 << 20));
    let statuses = RUNTIME.block_on(async {
        let mut clients = JoinSet::new();
        for (gateway, write) in std::iter::repeat_n((gateway, write), 300) {
            clients.spawn(async move {
                let mut answers = Vec::new();
                for _ in 0..4 {
                    answers.push(gateway.send(&write).await.unwrap());
                }
                answers
            });
        }
        let mut statuses = BTreeMap::<u16, u32>::new();
        for answer in clients.join_all().await.into_iter().flatten() {
            let is_throttled = answer.status == 429 && answer.retry_after().is_some();
            assert!(answer.is_success() || is_throttled, "{}: {}", answer.status, answer.message());
            *statuses.entry(answer.status).or_default() += 1;
        }
        statuses
    });

    let peaks: Vec<_> = region.pods.iter().map(peak_memory_mebibytes).collect();
    println!("answers by status: {statuses:?}; peak memory in MiB: {peaks:?}");
    assert!(statuses.contains_key(&200) && statuses.contains_key(&429));
    assert_eq!(pod.metric("orrery_throttled_requests_total"), f64::from(statuses[&429]));
    assert!(peaks.iter().all(|peak| *peak < BUDGET_MEBIBYTES));
    assert_eq!(elections(), elections_before);
    assert_eq!(pod.metric("orrery_calls_in_flight"), 0.0);
    assert_eq!(status_of(&pod.client(), &upsert("afterwards", 0)), 201);
}
