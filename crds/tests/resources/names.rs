use std::collections::BTreeSet;

use orrery_crds::names;

#[test]
fn plain_region_names_read_as_they_are_written() {
    assert_eq!(names::region("shop", "West Europe"), "shop-west-europe");
    assert_eq!(names::node("shop", "East US 2", 3), "shop-east-us-2-3");
    assert!(names::region("shop", "Zürich").starts_with("shop-zurich--"));
}

#[test]
fn any_region_name_gives_a_valid_name_of_its_own() {
    let long = "Very Long ".repeat(20);
    let (one, two) = (format!("{long}1"), format!("{long}2"));
    let regions = [
        "Zurich", "Zürich", "Zúrich", "東京", "大阪", "A.B", "A_B", "A B", "A  B", "-", "Witness", "peers", &one, &two,
    ];
    for account in ["a", &"a".repeat(40)] {
        let mut taken = BTreeSet::from([account.to_owned(), names::witness(account), names::peers(account)]);
        for region in regions {
            let name = names::region(account, region);
            let is_label =
                name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-')) && !name.ends_with('-');
            assert!(is_label && name.len() <= 52, "{name}");
            assert!(taken.insert(name), "{region}");
        }
    }
}
