//! Keys and certificates change under a running node.

use orrery_admin::Credentials;
use orrery_client::Client;
use orrery_model::signing::AccountKey;
use orrery_tests::{KEY, wait_for};

use super::pod::{Pod, RUNTIME, SECONDARY_KEY, admin_credentials, authority, client, node_credentials};
use super::region::{Region, orders, status_of};

fn wait_until_reload_fails(pod: &Pod, fails: bool) {
    wait_for("the files to be read", || (pod.metric("orrery_secret_reload_failing") == f64::from(fails)).then_some(()));
}

#[test]
fn a_key_is_replaced_while_the_other_goes_on_working() {
    const NEW_KEY: &str = "bmV3IHByaW1hcnk=";
    let region = Region::start(1, |_, _| {});
    let pod = &region.pods[0];
    let [old, new, secondary] = [KEY, NEW_KEY, SECONDARY_KEY].map(|key| client(&pod.url("gateway"), key).blocking());
    let statuses = || [&old, &new, &secondary].map(|client| status_of(client, &orders().list()));
    assert_eq!(statuses(), [200, 401, 200]);

    pod.write("keys/primaryKey", "not base64!");
    wait_until_reload_fails(pod, true);
    assert_eq!(statuses(), [200, 401, 200]);

    pod.write("keys/primaryKey", NEW_KEY);
    wait_for("the new key", || {
        let statuses = statuses();
        assert_eq!(statuses[2], 200);
        (statuses == [401, 200, 200]).then_some(())
    });
    wait_until_reload_fails(pod, false);
}

#[test]
fn the_authority_is_replaced_without_a_restart() {
    let region = Region::start(1, |_, _| {});
    let (pod, old, new) = (&region.pods[0], &region.authority, &authority());
    let both = old.certificate_pem() + &new.certificate_pem();
    let admits = |authority| {
        let credentials = Credentials { ca: both.clone(), ..admin_credentials(authority) };
        pod.admin(&credentials, async |node| node.identity().await).is_ok()
    };
    let url = pod.url("gateway").replacen("http", "https", 1);
    let trusting =
        |ca: String| Client::trusting(&url, AccountKey::from_base64(KEY).unwrap(), Some(ca.as_bytes())).unwrap();
    let serves = |client: &Client| RUNTIME.block_on(client.send(&orders().list())).is_ok_and(|page| page.status == 200);
    let connected_before = trusting(old.certificate_pem());
    assert!(serves(&connected_before) && admits(old) && !admits(new));

    pod.write("tls/ca.crt", &both);
    wait_for("the new authority to be trusted", || admits(new).then_some(()));
    assert!(admits(old));

    // The certificate arrives before its key.
    let renewed = node_credentials(new);
    pod.write("tls/tls.crt", &renewed.certificate);
    wait_until_reload_fails(pod, true);
    assert!(serves(&trusting(old.certificate_pem())));

    renewed.write(&pod.path("tls")).unwrap();
    wait_for("the old authority to be dropped", || (!admits(old)).then_some(()));
    assert!(admits(new) && serves(&trusting(new.certificate_pem())) && !serves(&trusting(old.certificate_pem())));
    assert!(serves(&connected_before), "an open connection is kept");
}
