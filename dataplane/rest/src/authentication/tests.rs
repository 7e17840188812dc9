use std::sync::Arc;

use orrery_gateway::Stop;
use orrery_gateway::auth::{Claims, Confinement, authorize};
use orrery_model::request::Scope;
use orrery_model::schema::{Command, Feed, Schema};
use orrery_model::signing::AccountKey;
use orrery_model::{Epk, EpkRange, Rid, Timestamp};
use orrery_node::Keys;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::*;
use crate::route;

const DATE: &str = "Thu, 01 Jan 2026 00:00:00 GMT";
const NOW: u64 = 1_767_225_600;

/// The least that a route needs. Each includes those before it, but for `Secrets`, which no token reaches either.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Needs {
    AnyCredential,
    ReadingContainer,
    WritingContainer,
    ReadingAccount,
    WritingAccount,
    Secrets,
}

/// A method, a path in which C is `/dbs/shop/colls/orders`, and a header that is set.
const ROUTES: &[(Needs, &[&str])] = &[
    (Needs::AnyCredential, &["GET /"]),
    (
        Needs::ReadingContainer,
        &[
            "GET C",
            "GET C/pkranges",
            "GET C/export",
            "GET C/docs",
            "GET C/docs a-im",
            "POST C/docs x-ms-documentdb-isquery",
            "POST C/docs x-ms-cosmos-is-query-plan-request",
            "GET C/docs/a",
            "GET C/conflicts",
            "POST C/conflicts x-ms-documentdb-isquery",
            "GET C/conflicts/a",
            "GET C/conflicts/a/conflicts",
            "GET C/sprocs",
            "GET C/triggers",
            "GET C/udfs",
            "POST C/sprocs x-ms-documentdb-isquery",
            "GET C/sprocs/a",
            "GET C/triggers/a",
            "GET C/udfs/a",
        ],
    ),
    (
        Needs::WritingContainer,
        &[
            "PUT C",
            "DELETE C",
            "POST C/docs",
            "POST C/docs x-ms-documentdb-is-upsert",
            "POST C/docs x-ms-cosmos-is-batch-request",
            "POST C/docs x-ms-cosmos-is-batch-request x-ms-cosmos-batch-atomic",
            "POST C/docs x-ms-cosmos-is-batch-request x-ms-documentdb-isquery",
            "PUT C/docs/a",
            "PATCH C/docs/a",
            "DELETE C/docs/a",
            "DELETE C/docs/a x-ms-documentdb-isquery",
            "POST C/operations/partitionkeydelete",
            "DELETE C/conflicts/a",
            "POST C/sprocs/a",
            "POST C/sprocs/a x-ms-documentdb-isquery",
            "POST C/sprocs",
            "POST C/triggers",
            "POST C/udfs x-ms-documentdb-is-upsert",
            "PUT C/sprocs/a",
            "PUT C/triggers/a",
            "PUT C/udfs/a",
            "DELETE C/sprocs/a",
            "DELETE C/triggers/a",
            "DELETE C/udfs/a",
        ],
    ),
    (
        Needs::ReadingAccount,
        &[
            "GET /identity",
            "GET /dbs",
            "POST /dbs x-ms-documentdb-isquery",
            "GET /dbs/shop",
            "GET /dbs/shop/colls",
            "POST /dbs/shop/colls x-ms-documentdb-isquery",
            "GET /dbs/shop/users",
            "GET /dbs/shop/users/orders",
            "GET /offers",
            "POST /offers x-ms-documentdb-isquery",
            "GET /offers/AQAA",
        ],
    ),
    (
        Needs::WritingAccount,
        &[
            "POST /dbs",
            "DELETE /dbs/shop",
            "POST /dbs/shop/colls",
            "POST /dbs/shop/users",
            "PUT /dbs/shop/users/orders",
            "DELETE /dbs/shop/users/orders",
            "PUT /offers/AQAA",
        ],
    ),
    (
        Needs::Secrets,
        &[
            "GET /dbs/shop/users/ann/permissions",
            "POST /dbs/shop/users/ann/permissions",
            "POST /dbs/shop/users/ann/permissions x-ms-documentdb-isquery",
            "GET /dbs/shop/users/ann/permissions/a",
            "PUT /dbs/shop/users/ann/permissions/a",
            "DELETE /dbs/shop/users/ann/permissions/a",
        ],
    ),
];

/// Gives the `authorization` header for a method and a path.
type Signer = dyn Fn(&str, &str) -> Option<String>;

struct Account {
    keyring: Keyring,
    schema: Schema,
    user: Rid,
    orders: Rid,
}

fn keyring(primary: &str, secondary: &str) -> Keyring {
    let (primary, secondary) = (primary.into(), secondary.into());
    Keyring::new(Arc::new(Keys {
        primary,
        secondary,
        primary_readonly: Some("reader".into()),
        secondary_readonly: None,
    }))
}

fn run(schema: &mut Schema, command: &Command) {
    schema.execute(command, Timestamp(0)).unwrap().edits.iter().for_each(|edit| schema.apply(edit).unwrap());
}

fn upsert(schema: &mut Schema, parent: Option<Rid>, segment: &str, body: &Value) -> Rid {
    let feed = Feed::under(parent, segment).unwrap();
    run(schema, &Command::Upsert { feed, body: body.to_string().into(), if_match: None });
    schema.named(feed, body["id"].as_str().unwrap()).unwrap().rid
}

impl Account {
    fn new() -> Account {
        let mut schema = Schema::default();
        let shop = Some(upsert(&mut schema, None, "dbs", &json!({"id": "shop"})));
        let [orders, _] = ["orders", "carts"]
            .map(|id| upsert(&mut schema, shop, "colls", &json!({"id": id, "partitionKey": {"paths": ["/pk"]}})));
        for id in ["a", "b"] {
            upsert(&mut schema, Some(orders), "udfs", &json!({"id": id, "body": "function () {}"}));
        }
        let user = upsert(&mut schema, shop, "users", &json!({"id": "ann"}));
        Account { keyring: keyring("primary", "secondary"), schema, user, orders }
    }

    fn grant(&mut self, id: &str, mode: &str, resource: &str, key: Value) -> Claims {
        let body = json!({"id": id, "permissionMode": mode, "resource": resource, "resourcePartitionKey": key});
        let rid @ Rid::Permission(user, permission) = upsert(&mut self.schema, Some(self.user), "permissions", &body)
        else {
            panic!("a permission has a permission's rid")
        };
        let granted = self.schema.resource(rid).unwrap().permission().unwrap().granted;
        Claims { user, permission, granted, expires: NOW + 1 }
    }

    fn token(&self, claims: Claims) -> impl Fn(&str, &str) -> Option<String> + use<> {
        token_from(&self.keyring, claims)
    }

    /// 200 for a request that is let through.
    fn status(&self, route: &str, now: u64, sign: &Signer) -> u16 {
        let route = route.replace(" C", " /dbs/shop/colls/orders");
        let [method, path, flags @ ..] = &route.split(' ').collect::<Vec<_>>()[..] else { panic!("{route}") };
        let authorization = sign(method, path).unwrap_or_default();
        let pairs =
            flags.iter().map(|flag| (*flag, "true")).chain([("x-ms-date", DATE), ("authorization", &authorization)]);
        let map = pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        let headers = Headers::read(&map).unwrap();
        let route = route::parse(&method.parse().unwrap(), path, &headers).unwrap();
        let credential = authenticate(&self.keyring, method, path, &headers, now).map_err(Stop::Refused);
        match credential.and_then(|credential| authorize(credential, &route, &self.schema)) {
            Ok(_) => 200,
            Err(Stop::Refused(error) | Stop::Doubtful(error)) => error.status,
        }
    }
}

fn token_from(keyring: &Keyring, claims: Claims) -> impl Fn(&str, &str) -> Option<String> + use<> {
    let token = utf8_percent_encode(&keyring.issue_token(claims), NON_ALPHANUMERIC).to_string();
    move |_, _| Some(token.clone())
}

fn key(secret: &'static str) -> impl Fn(&str, &str) -> Option<String> {
    |method, path| Some(AccountKey::new(secret.as_bytes()).authorization(method, path, DATE))
}

#[test]
fn every_route_refuses_a_missing_wrong_expired_read_only_or_out_of_scope_credential() {
    let mut account = Account::new();
    let by_rid = account.orders.self_link().to_string();
    let all = account.grant("all", "All", "dbs/shop/colls/orders", Value::Null);
    let all_by_rid = account.grant("by rid", "All", &by_rid, Value::Null);
    let read = account.grant("read", "Read", "dbs/shop/colls/orders", Value::Null);
    let elsewhere = account.grant("elsewhere", "All", "dbs/shop/colls/carts", Value::Null);
    let widened = account.grant("widened", "Read", "dbs/shop/colls/orders", Value::Null);
    account.grant("widened", "All", "dbs/shop/colls/orders", Value::Null);
    let deleted = account.grant("deleted", "All", "dbs/shop/colls/orders", Value::Null);
    run(&mut account.schema, &Command::Delete { rid: deleted.permission(), if_match: None });

    for (needs, route) in ROUTES.iter().flat_map(|(needs, routes)| routes.iter().map(|route| (*needs, *route))) {
        let only_if = |is_allowed| if is_allowed { 200 } else { 403 };
        let reads = matches!(needs, Needs::AnyCredential | Needs::ReadingContainer | Needs::ReadingAccount);
        let cases: [(&str, u64, &Signer, u16); 19] = [
            ("the primary key", NOW, &key("primary"), 200),
            ("the secondary key, just in time", NOW + 900, &key("secondary"), 200),
            ("nothing", NOW, &|_, _| None, 401),
            ("noise", NOW, &|_, _| Some("type=master&ver=1.0&sig=".into()), 401),
            ("Entra ID", NOW, &|_, _| Some("type=aad&ver=1.0&sig=a.b.c".into()), 401),
            ("a wrong key", NOW, &key("other"), 401),
            ("another method's signature", NOW, &|_, path| key("primary")("HEAD", path), 401),
            ("another path's signature", NOW, &|method, _| key("primary")(method, "/dbs/other"), 401),
            ("an old signature", NOW + 901, &key("primary"), 403),
            ("a signature from the future", NOW - 901, &key("primary"), 403),
            ("a read-only key", NOW, &key("reader"), only_if(reads)),
            ("a token for all", NOW, &account.token(all), only_if(needs <= Needs::WritingContainer)),
            ("a token by rid", NOW, &account.token(all_by_rid), only_if(needs <= Needs::WritingContainer)),
            ("a token for reading", NOW, &account.token(read), only_if(needs <= Needs::ReadingContainer)),
            ("another container's token", NOW, &account.token(elsewhere), only_if(needs == Needs::AnyCredential)),
            ("an expired token", NOW + 1, &account.token(all), 403),
            ("a changed permission's token", NOW, &account.token(widened), 403),
            ("a deleted permission's token", NOW, &account.token(deleted), 403),
            ("a token made with the read-only key", NOW, &token_from(&keyring("reader", "reader"), all), 401),
        ];
        for (credential, now, sign, expected) in cases {
            assert_eq!(account.status(route, now, sign), expected, "{route} with {credential}");
        }
    }
}

#[test]
fn a_token_for_one_key_item_or_script_reaches_nothing_wider() {
    let mut account = Account::new();
    let one_key = account.grant("key", "All", "dbs/shop/colls/orders", json!(["p"]));
    let item = account.grant("item", "All", "dbs/shop/colls/orders/docs/a", Value::Null);
    let script = account.grant("script", "All", "dbs/shop/colls/orders/udfs/a", Value::Null);
    for (route, expected) in [
        ("GET C", [200, 200, 200]),
        ("GET C/pkranges", [200, 200, 200]),
        ("GET C x-ms-documentdb-populatequotainfo", [403, 403, 403]),
        ("DELETE C", [403, 403, 403]),
        ("PUT C/docs/a", [200, 200, 403]),
        ("PUT C/docs/a x-ms-documentdb-pre-trigger-include", [200, 403, 403]),
        ("GET C/docs", [200, 403, 403]),
        ("GET C/export", [403, 403, 403]),
        ("GET C/export x-ms-continuation", [403, 403, 403]),
        ("POST C/docs x-ms-cosmos-is-batch-request", [200, 403, 403]),
        ("POST C/sprocs/a", [200, 403, 403]),
        ("POST C/udfs", [403, 403, 403]),
        ("PUT C/udfs/a", [403, 403, 200]),
        ("PUT C/udfs/b", [403, 403, 403]),
    ] {
        assert_eq!(
            [one_key, item, script].map(|claims| account.status(route, NOW, &account.token(claims))),
            expected,
            "{route}"
        );
    }
}

#[test]
fn a_scope_is_narrowed_to_the_permitted_keys_or_refused() {
    use orrery_model::schema::{KeyHash, PartitionKeyDefinition};
    let definition = PartitionKeyDefinition { paths: vec!["/a".into(), "/b".into()], hash: KeyHash::Hierarchical };
    let scope = |header| definition.scope_from_header(header).unwrap();
    let narrow = |levels: Value, scope| {
        Confinement { key: levels.as_array().map(Vec::as_slice), item: None }.narrow(scope, &definition).ok()
    };
    assert_eq!(narrow(json!(["x"]), scope(r#"["x",1]"#)), Some(scope(r#"["x",1]"#)));
    assert_eq!(narrow(json!(["x"]), scope(r#"["x"]"#)), Some(scope(r#"["x"]"#)));
    assert_eq!(narrow(json!(["x"]), scope(r#"["y",1]"#)), None);
    assert_eq!(narrow(json!(["x"]), Scope::Range(EpkRange::ALL)), None);
    assert_eq!(narrow(json!(["x", 1]), scope(r#"["x"]"#)), None);
    let min: Epk = definition.epk_from_header(r#"["x",1]"#).unwrap();
    assert_eq!(narrow(json!(["x", 1]), Scope::Range(EpkRange { min, ..EpkRange::ALL })), Some(scope(r#"["x",1]"#)));
}

#[test]
fn tokens_outlive_the_rotation_of_one_key_but_not_of_both() {
    let mut account = Account::new();
    let claims = account.grant("all", "All", "dbs/shop/colls/orders", Value::Null);
    let token = account.token(claims);
    for (primary, secondary, expected) in [("new", "primary", 200), ("new", "newer", 401)] {
        account.keyring = keyring(primary, secondary);
        assert_eq!(account.status("GET C", NOW, &token), expected);
    }
}

#[test]
fn the_other_texts_that_sdks_sign_are_accepted() {
    let account = Account::new();
    for (route, resource_type, link) in [
        ("POST C/operations/partitionkeydelete", "partitionkey", "dbs/shop/colls/orders"),
        ("GET C/conflicts/a/conflicts", "users", "dbs/shop/colls/orders/conflicts/a"),
        ("GET /dbs/AQAAAA==", "dbs", "dbs/AQAAAA=="),
    ] {
        let sign = |method: &str, _: &str| {
            let text = Signed { resource_type, link, by_rid: false }.text(method, DATE, "");
            Some(format!("type=master&ver=1.0&sig={}", STANDARD.encode(AccountKey::new(b"primary").sign(&text))))
        };
        assert_eq!(account.status(route, NOW, &sign), 200, "{route}");
    }
}
