use std::fs;

use orrery_crds::manifest::{Manifests, load, parse};
use serde_json::json;

use crate::in_repository;

const CLEAN: &str = "\
apiVersion: orrery.dev/v1alpha1
kind: CosmosAccount
metadata:
  name: shop
spec:
  locations:
    - locationName: Zürich
      failoverPriority: 0
  consistencyPolicy:
    defaultConsistencyLevel: Session
---
apiVersion: orrery.dev/v1alpha1
kind: Container
metadata:
  name: orders
spec:
  account: shop
  database: shop
  partitionKey:
    paths: [/tenantId]
  drainer:
    script: |
      function merge(a, b) {
        return a;
      }
";

fn read(bytes: impl AsRef<[u8]>) -> Manifests {
    parse("shop.yaml", bytes.as_ref()).unwrap()
}

fn refusal(bytes: impl AsRef<[u8]>) -> String {
    parse("shop.yaml", bytes.as_ref()).unwrap_err().to_string()
}

#[test]
fn encodings_line_ends_and_padding_change_nothing() {
    let marked = format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"));
    let padded = format!("# The shop\n---\n---\n{}---\n# nothing\n", CLEAN.replace("kind: C", "# a comment\nkind: C"));
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
    let variants = [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        marked.into(),
        padded.into(),
        CLEAN.replace("  consistencyPolicy:", "  storage:\n  consistencyPolicy:").into(),
    ];
    for variant in variants {
        assert_eq!(read(variant), read(CLEAN));
    }
}

#[test]
fn an_export_from_a_cluster_reads_like_its_source() {
    let clean = read(CLEAN);
    let mut items = [json!(clean.accounts[0]), json!(clean.containers[0])];
    for item in &mut items {
        item["metadata"]["resourceVersion"] = json!("7");
        item["metadata"]["managedFields"] = json!([{"manager": "kubectl"}]);
        item["status"] = json!({"observedGeneration": 3});
    }
    let list = json!({"apiVersion": "v1", "kind": "List", "metadata": {"resourceVersion": ""}, "items": items});
    assert_eq!(read(format!("{list:#}")), clean);
    assert_eq!(read(orrery_crds::manifest::to_yaml(&list)), clean);
    assert_eq!(read(format!("{}\n{}", items[0], items[1])), clean);
}

#[test]
fn other_kinds_are_skipped_by_name() {
    let others = "apiVersion: v1\nkind: Namespace\nmetadata: {name: shop}\n---\n\
                  apiVersion: storage.example.com/v1\nkind: Container\nmetadata: {name: blobs}\n---\n";
    let skipped = vec!["Namespace shop".into(), "Container blobs".into()];
    assert_eq!(read(format!("{others}{CLEAN}")), Manifests { skipped, ..read(CLEAN) });
}

#[test]
fn a_folder_stands_for_the_manifests_in_it() {
    let folder = tempfile::tempdir().unwrap();
    let (account, container) = CLEAN.split_once("---\n").unwrap();
    for (name, text) in [("a.yml", account), ("b.YAML", container), ("._a.yml", "\0"), ("README.md", ": :")] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    assert_eq!(load(&[folder.path().into(), folder.path().join("a.yml")]).unwrap(), read(CLEAN));
}

#[test]
fn a_mistake_gets_its_file_its_line_and_the_nearest_name() {
    let cases = [
        (
            "failoverPriority",
            "failoverPriorty",
            "shop.yaml:8: CosmosAccount shop: spec.locations[0].failoverPriorty",
            "failoverPriority?",
        ),
        ("Session", "Sesion", "shop.yaml:10: ", "did you mean Session?"),
        ("defaultConsistencyLevel", "consistencyLevel", "shop.yaml:10: ", "did you mean defaultConsistencyLevel?"),
        ("kind: Container", "kind: Contaner", "shop.yaml:13: ", "did you mean Container?"),
        ("database: shop", "database: 2024", "shop.yaml:18: ", "put 2024 in quotes"),
        ("[/tenantId]", "[tenantId]", "shop.yaml:20: Container orders: spec.partitionKey.paths[0]", "for example"),
        ("  database: shop\n", "", "shop.yaml:16: Container orders: spec.database", "is required: add it"),
        ("  account", "\taccount", "shop.yaml:17: ", "indent with plain spaces only"),
    ];
    for (right, wrong, start, end) in cases {
        let message = refusal(CLEAN.replace(right, wrong));
        assert!(message.starts_with(start) && message.ends_with(end) && !message.contains('\n'), "{message}");
    }
}

#[test]
fn what_is_ambiguous_is_refused() {
    let latin1: Vec<u8> = CLEAN.chars().map(|c| c as u8).collect();
    assert_eq!(refusal(latin1), "shop.yaml:7: byte 0xfc is not UTF-8: save the file as UTF-8");
    assert!(refusal(format!("{CLEAN}---\n{CLEAN}")).contains("is already defined in shop.yaml"));
    assert!(refusal(CLEAN.replace("---\n", "")).contains("duplicate"));
    assert!(refusal("[".repeat(10_000)).starts_with("shop.yaml:1: "));
}

#[test]
fn the_example_manifests_are_valid() {
    for file in fs::read_dir(in_repository("manifests")).unwrap() {
        let manifests = load(&[file.unwrap().path()]).unwrap();
        assert!(manifests.accounts.len() == 1 || manifests.skipped == ["Cluster"], "{manifests:?}");
    }
}
