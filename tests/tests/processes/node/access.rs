//! Who may talk to a node, and the record that is kept of it.

use orrery_admin::{AdminError, Credentials};
use orrery_client::{Client, Request};
use orrery_model::signing::AccountKey;
use orrery_tests::{KEY, Ports, orrery, wait_for};
use serde_json::Value;

use super::pod::{Pod, RUNTIME, admin_credentials, authority, client};
use super::region::{Region, orders, status_of, upsert};

#[test]
fn the_peer_port_admits_only_the_accounts_own_certificates() {
    let (ports, own) = (Ports::reserve(), authority());
    let mut pod = Pod::new("n", ports.first(), &own);
    pod.start();
    let name_for = |credentials: &Credentials| pod.admin(credentials, async |node| Ok(node.identity().await?.name));
    assert_eq!(name_for(&admin_credentials(&own)), Ok("n".into()));

    // Each of these clients trusts the node, so it is the node that refuses.
    let ca = own.certificate_pem();
    let of_another_account = Credentials { ca: ca.clone(), ..admin_credentials(&authority()) };
    assert!(matches!(name_for(&of_another_account), Err(AdminError::Unreachable { .. })));
    for scheme in ["https", "http"] {
        let url = format!("{scheme}://{}/", pod.peer);
        let anonymous = Client::trusting(&url, AccountKey::new(b"none"), Some(ca.as_bytes())).unwrap();
        assert!(RUNTIME.block_on(anonymous.send(&Request::get("/orrery.v1.Admin/Identity"))).is_err());
    }
    wait_for("three refusals", || (pod.metric("orrery_peer_refused_connections_total") == 3.0).then_some(()));
}

#[test]
fn faults_cannot_be_injected_into_a_pod() {
    let region = Region::start(1, |_, _| {});
    let pod = &region.pods[0];
    for port in ["gateway", "peer", "metrics"] {
        let port = pod.address(port).rsplit_once(':').unwrap().1;
        let fault = orrery().args(["fault", "stop", "East", "--port", port]).output().unwrap();
        assert_eq!(fault.status.code(), Some(3), "{fault:?}");
    }
    assert_eq!(status_of(&pod.client(), &upsert("a", 0)), 201);
}

#[test]
fn the_audit_log_has_each_request_with_its_activity_id_and_no_secret() {
    const ACTIVITY: &str = "0a1b2c3d-0000-4000-8000-00000000cafe";
    let mut region = Region::start(1, |_, pod| pod.arguments.push("--log-format=json".into()));
    let audited = |pod: &Pod| {
        let lines = pod.log().lines().map(|line| serde_json::from_str::<Value>(line).unwrap()).collect::<Vec<_>>();
        lines.into_iter().filter(|line| line["target"] == "audit").collect::<Vec<_>>()
    };
    assert_eq!(status_of(&region.pods[0].client(), &upsert("a", 0)), 201);
    region.pods[0].kill();
    assert_eq!(audited(&region.pods[0]).len(), 0);

    region.pods[0].arguments.push("--audit-log".into());
    region.pods[0].start();
    region.wait_until_in_sync();
    let (pod, read) = (&region.pods[0], orders().read("a", "a").header("x-ms-activity-id", ACTIVITY));
    assert_eq!(status_of(&pod.client(), &read), 200);
    assert_eq!(status_of(&client(&pod.url("gateway"), "d3Jvbmc=").blocking(), &read), 401);

    let lines = wait_for("two audited requests", || Some(audited(pod)).filter(|lines| lines.len() == 2));
    for (line, status) in lines.iter().zip([200, 401]) {
        assert_eq!((&line["activity_id"], &line["status"]), (&ACTIVITY.into(), &status.into()), "{line}");
        assert_eq!(line["path"], "/dbs/shop/colls/orders/docs/a");
    }
    assert!([KEY, "sig=", "sig%3D"].iter().all(|secret| !pod.log().contains(secret)));
}
