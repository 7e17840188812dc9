//! Both disks, and the layers that a leader stages over them, against a plain ordered map.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use orrery_model::Epk;
use orrery_store::{
    Batch, Direction, Disk, KeyRange, KeyReader, Layered, MemoryDisk, RocksDisk, RocksOptions, Row, Space, Staged,
    Table, View, Writes,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

type Model = BTreeMap<Bytes, Bytes>;

fn config() -> ProptestConfig {
    ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() }
}

/// Few enough that they collide, with the bytes that encodings stumble on.
fn bytes() -> impl Strategy<Value = Bytes> {
    prop::collection::vec(prop::sample::select(vec![0u8, 1, 0xFE, 0xFF]), 0..3).prop_map(Bytes::from)
}

fn key() -> impl Strategy<Value = Bytes> {
    bytes().prop_map(|tail| Table::Item.key().raw(&tail).into())
}

fn changes() -> impl Strategy<Value = Vec<(Bytes, Option<Bytes>)>> {
    prop::collection::vec((key(), prop::option::of(bytes())), 0..12)
}

fn range() -> impl Strategy<Value = KeyRange> {
    (key(), key()).prop_map(|(start, end)| KeyRange { start, end })
}

fn apply(model: &mut Model, (key, value): (Bytes, Option<Bytes>)) {
    match value {
        Some(value) => model.insert(key, value),
        None => model.remove(&key),
    };
}

fn assert_shows(view: &dyn View, model: &Model, range: &KeyRange) {
    for range in [range, &KeyRange::ALL] {
        let mut expected: Vec<Row> =
            model.clone().into_iter().filter(|(key, _)| (&range.start..&range.end).contains(&key)).collect();
        let scan = |direction| view.scan(range, direction).map(Result::unwrap).collect::<Vec<_>>();
        assert_eq!(scan(Direction::Forward), expected);
        expected.reverse();
        assert_eq!(scan(Direction::Backward), expected);
    }
    assert_eq!(view.get(&range.start).unwrap().as_ref(), model.get(&range.start));
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn disks_keep_spaces_apart_and_snapshots_still(batches in prop::collection::vec((changes(), range()), 1..5)) {
        let folder = tempfile::tempdir().unwrap();
        let rocks = RocksDisk::open(&folder.path().join("store"), RocksOptions::default()).unwrap();
        let memory = MemoryDisk::default();
        for (disk, space) in [(&memory as &dyn Disk, Space::State(1)), (&rocks, Space::State(1)), (&rocks, Space::Log(3))] {
            let mut model = Model::new();
            for (changes, range) in &batches {
                let (before, snapshot) = (model.clone(), disk.snapshot(space));
                let mut batch = Batch::default();
                batch.clear(space, range.clone());
                model.retain(|key, _| !(&range.start..&range.end).contains(&key));
                for (key, value) in changes {
                    batch.set(space, key.clone(), value.clone());
                    for other in [Space::State(0), Space::State(2), Space::Log(1), Space::Applied(1), Space::Node] {
                        batch.put(other, key.clone(), "other");
                    }
                    apply(&mut model, (key.clone(), value.clone()));
                }
                disk.write(batch).unwrap();
                assert_shows(&*snapshot, &before, range);
                assert_shows(&*disk.live(space), &model, range);
            }
        }
    }

    #[test]
    fn staged_writes_hide_what_lies_under_them(layers in prop::collection::vec(changes(), 1..5), range in range()) {
        let mut model = Model::new();
        let mut layered = Layered { base: MemoryDisk::default().live(Space::Node), layers: VecDeque::new() };
        for changes in layers {
            let mut writes = Writes::default();
            let mut staged = Staged::new(&layered, &mut writes);
            for (key, value) in changes {
                staged.set(key.clone(), value.clone());
                apply(&mut model, (key, value));
            }
            assert_shows(&staged, &model, &range);
            layered.layers.push_back(writes);
        }
        assert_shows(&layered, &model, &range);
    }

    #[test]
    fn row_keys_sort_as_their_parts_and_come_apart_again(left in (bytes(), bytes()), right in (bytes(), bytes())) {
        let encode = |(key, rest): &(Bytes, Bytes)| Bytes::from(Table::Item.key().epk(&Epk(key.clone())).raw(rest));
        let row_key = encode(&left);
        prop_assert_eq!(row_key.cmp(&encode(&right)), left.cmp(&right));
        let mut reader = KeyReader::new(&row_key);
        prop_assert_eq!((reader.epk().unwrap().0, reader.rest()), (left.0, &left.1[..]));
    }
}

#[test]
fn a_crash_keeps_what_was_synced_and_a_prefix_of_the_rest_which_is_shorter_in_the_logs() {
    let (disk, spaces) = (MemoryDisk::default(), [Space::Log(1), Space::Node]);
    let numbers = ["a", "b", "c", "d", "e"].map(|key| {
        let mut batch = Batch::default();
        spaces.into_iter().for_each(|space| batch.put(space, key, ""));
        disk.write(batch).unwrap()
    });
    disk.sync(numbers[1]).unwrap();
    disk.crash(1, 2);
    assert_eq!(spaces.map(|space| disk.keys(space).concat()), [&b"abc"[..], b"abcd"]);
}
