use serde_json::json;

use super::*;

fn definition(hash: KeyHash, paths: &[&str]) -> PartitionKeyDefinition {
    PartitionKeyDefinition { paths: paths.iter().map(|path| path.to_string()).collect(), hash }
}

fn hex(hash: KeyHash, header: &str) -> String {
    definition(hash, &["/k"]).epk_from_header(header).unwrap().as_sdks_compute_it().to_string()
}

#[test]
fn hashes_match_the_sdks() {
    let vectors = [
        (r#""""#, "05C1CF33970FF80800", "32E9366E637A71B4E710384B2F4970A0"),
        (r#""a""#, "05C1D78593652C086200", "3A5381E1114EB8D3FCC90795045B49B7"),
        (r#""partitionKey""#, "05C1E1B3D9CD2608716273756A756A706F4C667A00", "013AEFCF77FA271571CF665A58C933F1"),
        (r#""redmond""#, "05C1EFE313830C087366656E706F6500", "22E342F38A486A088463DFF7838A5963"),
        (r#""\u00e9""#, "05C1B3CD91912008C4AA00", "007199F104E04116EE25AF912CA4889B"),
        (r#""日本語""#, "05C1E31DE9C91E08E798A6E79DADE9AB9F00", "3F0624929BDE45571F050DCA6A1CB775"),
        ("0", "05C1BF6DA11560058000", "155B95BEDAC4B1E9EC1CDC9BB0DDDE58"),
        ("-0.0", "05C1BF6DA11560058000", "155B95BEDAC4B1E9EC1CDC9BB0DDDE58"),
        ("1", "05C1ED172B6B2605BFF0", "20CD98B339BA78A5D0CF6953B87070B0"),
        ("-1", "05C1D1A5BDDF9C054010", "19938E7A936C1C5B9E3AE842BBC16839"),
        ("5", "05C1D9C1C5517C05C014", "19C08621B135968252FB34B4CF66F811"),
        ("1.5", "05C1E9694167A805BFF8", "35C5DDEB6C795D16A9963C73C54E97BC"),
        ("123456789", "05C1D9E1A5311C05C19DB7CD8B40", "1F56D2538088EBA82CCF988F36E16760"),
        ("4294967297", "05C1A1950D77E005C1F10101010180", "19D25D92C18EB339047ADF59D30ECE7C"),
        ("9007199254740992", "05C1E53167392405C340", "15335910D01122E3D99DA5DE569B065D"),
        ("true", "05C1D7C5A903D803", "0E711127C5B5A8E4726AC6DD306A3E59"),
        ("false", "05C1DB857D857C02", "2FE1BE91E90A3439635E0E9E37361EF2"),
        ("null", "05C1ED45D7475601", "378867E4430E67857ACE5C908374FE16"),
        ("{}", "05C1D529E345DC00", "11622DAA78F835834610ABE56EFF5CB5"),
        ("", "05C1D529E345DC00", "11622DAA78F835834610ABE56EFF5CB5"),
    ];
    for (value, v1, v2) in vectors {
        let header = format!("[{value}]");
        assert_eq!((hex(KeyHash::V1, &header), hex(KeyHash::V2, &header)), (v1.into(), v2.into()), "{header}");
    }
}

#[test]
fn v1_ignores_the_end_of_a_long_string() {
    let header = |length| format!("[\"{}\"]", "a".repeat(length));
    let v1 = format!("05C1EB5921F70608{}00", "62".repeat(100));
    assert_eq!([hex(KeyHash::V1, &header(100)), hex(KeyHash::V1, &header(101))], [v1.clone(), v1]);
    assert_eq!(hex(KeyHash::V2, &header(100)), "0DBD7D229437BB665DE6417747994D57");
    assert_eq!(hex(KeyHash::V2, &header(101)), "08042541D30C8BF90D7092B1519AE0BC");
    assert_eq!(definition(KeyHash::V2, &["/k"]).epk_from_header(&header(2049)).unwrap_err().status, 400);
}

#[test]
fn long_v1_keys_that_start_alike_are_distinct_and_lie_where_the_sdks_look() {
    for start in ["a".repeat(100), "é".repeat(100)] {
        let [a, b] = ["x", "y"].map(|end| definition(KeyHash::V1, &["/k"]).epk_of(&json!({"k": start.clone() + end})));
        let (a, b) = (a.unwrap(), b.unwrap());
        let known = EpkRange::with_prefix(a.as_sdks_compute_it());
        assert!(a != b && known.contains(&a) && known.contains(&b));
    }
}

#[test]
fn hierarchical_keys_join_their_levels() {
    let (a, one) = ("3A5381E1114EB8D3FCC90795045B49B7", "20CD98B339BA78A5D0CF6953B87070B0");
    let two = definition(KeyHash::Hierarchical, &["/a", "/b"]);
    assert_eq!(two.epk_of(&json!({"a": "a", "b": 1})).unwrap().to_string(), format!("{a}{one}"));
    assert_eq!(two.epk_of(&json!({"a": "a"})).unwrap().to_string(), format!("{a}11622DAA78F835834610ABE56EFF5CB5"));
    assert_eq!(
        definition(KeyHash::Hierarchical, &["/a", "/b", "/c"])
            .epk_from_header(r#"["redmond",null,true]"#)
            .unwrap()
            .to_string(),
        "22E342F38A486A088463DFF7838A5963378867E4430E67857ACE5C908374FE160E711127C5B5A8E4726AC6DD306A3E59"
    );

    let Scope::Range(prefix) = two.scope_from_header(r#"["a"]"#).unwrap() else { panic!("a prefix is a range") };
    assert_eq!((prefix.min.to_string(), prefix.max.to_string()), (a.into(), format!("{a}FF")));
    for header in [r#"["a"]"#, r#"["a",1,2]"#] {
        assert_eq!(two.epk_from_header(header).unwrap_err().substatus, substatus::PARTITION_KEY_MISMATCH);
    }
}

#[test]
fn null_names_a_missing_level_only_in_a_hierarchical_key() {
    let two = definition(KeyHash::Hierarchical, &["/a", "/b"]);
    let named = two.epk_from_header(r#"["a",null]"#).unwrap();
    assert_eq!(two.check_values(&[KeyValue::String("a".into()), KeyValue::Undefined], &named), Ok(()));
    assert!(two.check_values(&[KeyValue::String("a".into()), KeyValue::Number(1.0)], &named).is_err());
    let nothing = [KeyValue::Undefined, KeyValue::Undefined];
    assert!(two.check_values(&nothing, &two.epk_from_header("[null,null]").unwrap()).is_err());

    let one = definition(KeyHash::V2, &["/a"]);
    let refusal = one.check_values(&[KeyValue::Undefined], &one.epk_from_header("[null]").unwrap()).unwrap_err();
    assert_eq!((refusal.status, refusal.substatus), (400, substatus::PARTITION_KEY_MISMATCH));
}

#[test]
fn even_ranges_tile_the_hash_space_and_share_the_keys() {
    for hash in [KeyHash::V1, KeyHash::V2] {
        let definition = definition(hash, &["/k"]);
        for count in [1, 2, 5, 167] {
            let ranges = definition.even_ranges(count);
            assert_eq!(ranges.len(), count as usize);
            assert_eq!((&ranges[0].min, &ranges[ranges.len() - 1].max), (&EpkRange::ALL.min, &EpkRange::ALL.max));
            assert!(ranges.iter().all(|range| range.min < range.max));
            assert!(ranges.windows(2).all(|pair| pair[0].max == pair[1].min));
        }
        let keys: Vec<Epk> = (0..1000).map(|n| definition.epk_of(&json!({"k": n})).unwrap()).collect();
        for range in definition.even_ranges(5) {
            assert!((150..250).contains(&keys.iter().filter(|key| range.contains(key)).count()));
        }
    }
}

#[test]
fn malformed_headers_are_refused() {
    for header in ["", "a", "\"a\"", "[\"a\"", "[\"]", "[[1]]", "[\"a\"b\"]", "[1e999]"] {
        assert_eq!(definition(KeyHash::V2, &["/k"]).epk_from_header(header).unwrap_err().status, 400, "{header}");
    }
}

#[test]
fn the_middle_of_a_range_halves_its_keys() {
    for hash in [KeyHash::V1, KeyHash::V2] {
        let definition = PartitionKeyDefinition { paths: vec!["/key".into()], hash };
        let keys: Vec<Epk> = (0..9000).map(|n| definition.epk(&[KeyValue::Number(n.into())]).unwrap()).collect();
        for range in definition.even_ranges(3) {
            let lower = EpkRange { min: range.min.clone(), max: definition.middle(&range).unwrap() };
            let count = keys.iter().filter(|key| lower.contains(key)).count();
            assert!((1350..1650).contains(&count), "{hash:?} puts {count} keys in {lower:?}");
        }
        assert_eq!(definition.middle(&EpkRange::with_prefix(keys[0].clone())), None);
    }
}
