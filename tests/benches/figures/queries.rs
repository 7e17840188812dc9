//! Indexed queries that return ten items, against PostgreSQL and against ten times the items.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use orrery_tests::{Account, Dev};
use rand::SeedableRng;
use rand::distr::{Alphanumeric, SampleString};
use rand::rngs::SmallRng;
use serde_json::json;

use crate::Settings;
use crate::items::{Items, REGIONS, container};
use crate::measure::{Keys, Sample, block_on, closed_loop, each};
use crate::postgres::{self, Postgres};
use crate::socket::Connection;
use crate::table::Target::RatioAtMost;
use crate::table::{Figure, compare};

const CONTAINER: &str = "indexed";
const ROWS: u64 = 10;
const ITEMS_PER_KEY: u64 = 50;
/// A prime above any count of items. Multiplying by it scatters the items of a result over the whole container.
const SCATTER: u64 = 2_654_435_761;
/// Lets the disk settle after PostgreSQL's load. Our own store has merged its files while that went on.
const REST: Duration = Duration::from_secs(5);
/// The two sides and the two sizes take turns of this length, so that a slow spell of the machine falls on all alike.
const ROUND: Duration = Duration::from_secs(1);

/// A name, our query and PostgreSQL's. Each returns the items of one `{batch}`, whose ranks run from `{low}` to `{high}`.
const QUERIES: [(&str, &str, &str); 3] = [
    ("equality", "SELECT * FROM c WHERE c.batch = {batch}", "SELECT doc FROM items WHERE doc->'batch' = '{batch}'"),
    (
        "range",
        "SELECT * FROM c WHERE c.rank BETWEEN {low} AND {high}",
        "SELECT doc FROM items WHERE doc->'rank' BETWEEN '{low}' AND '{high}'",
    ),
    (
        "ORDER BY",
        "SELECT TOP 10 * FROM c WHERE c.rank >= {low} ORDER BY c.rank",
        "SELECT doc FROM items WHERE doc->'rank' >= '{low}' ORDER BY doc->'rank' LIMIT 10",
    ),
];

/// The same items in a node of ours and in PostgreSQL.
struct Servers {
    dev: Dev,
    /// One for all rounds, since a new one starts with cold caches.
    peer: RefCell<postgres::Connection>,
    _postgres: Postgres,
    batches: Keys,
}

/// The rounds of one query at one size.
#[derive(Default)]
struct Measured {
    ours: Sample,
    theirs: Sample,
    request_units: f64,
    answers: u32,
}

impl Measured {
    fn charge(&self) -> Figure {
        Figure::Count(100.0 * self.request_units / f64::from(self.answers))
    }
}

pub fn run(settings: &Settings) {
    let few = settings.items.next_multiple_of(ITEMS_PER_KEY);
    let many = few * 10;
    let sizes = [few, many].map(|count| Servers::filled(count, settings.extra_properties));
    std::thread::sleep(REST);
    for (name, ours, theirs) in QUERIES {
        let mut measured = <[Measured; 2]>::default();
        for _ in 0..settings.duration().as_millis() / ROUND.as_millis() {
            sizes.iter().zip(&mut measured).for_each(|(servers, measured)| servers.round(ours, theirs, measured));
        }
        let [small, large] = measured;
        let (at_most_twice, with_few) = ([RatioAtMost(2.0)], format!("{few} items"));
        let title = |what: &str, count: u64| format!("Ten items by {name} among {count}: {what}");
        for (count, Measured { ours, theirs, .. }) in [(few, &small), (many, &large)] {
            compare(
                &title("median", count),
                ours.percentile(50),
                ("PostgreSQL", theirs.percentile(50)),
                &at_most_twice,
            );
        }
        compare(
            &title("median", many),
            large.ours.percentile(50),
            (&with_few, small.ours.percentile(50)),
            &at_most_twice,
        );
        compare(&title("RU × 100", many), large.charge(), (&with_few, small.charge()), &at_most_twice);
    }
}

fn item(number: u64, count: u64, extra_properties: u64) -> String {
    let (rank, note) =
        (number * SCATTER % count, Alphanumeric.sample_string(&mut SmallRng::seed_from_u64(number), 900));
    let (id, key, batch) = (number.to_string(), (number / ITEMS_PER_KEY).to_string(), rank / ROWS);
    let mut item =
        json!({"id": id, "pk": key, "batch": batch, "rank": rank, "paid": number.is_multiple_of(2), "note": note});
    (0..extra_properties).for_each(|at| item[format!("p{at}")] = (rank % (at + 2)).into());
    item.to_string()
}

fn filled_in(template: &str, batch: u64) -> String {
    let values = [("{batch}", batch), ("{low}", batch * ROWS), ("{high}", batch * ROWS + ROWS - 1)];
    values.iter().fold(template.to_owned(), |text, (name, value)| text.replace(name, &value.to_string()))
}

fn occurrences(json: &[u8], member: &str) -> u64 {
    memchr::memmem::find_iter(json, member).count() as u64
}

impl Servers {
    fn filled(count: u64, extra_properties: u64) -> Servers {
        let items_of_key = |key: u64| {
            (key * ITEMS_PER_KEY..(key + 1) * ITEMS_PER_KEY).map(|number| item(number, count, extra_properties))
        };
        let dev = Dev::start(&Account::new("bench", &REGIONS[..1]).container(CONTAINER, json!({})).yaml());
        let (items, container) = (Items::in_region(&dev, 0, CONTAINER), container(CONTAINER));
        block_on(each(count / ITEMS_PER_KEY, 4, async |key| {
            let creations =
                items_of_key(key).map(|item| format!(r#"{{"operationType":"Create","resourceBody":{item}}}"#));
            let batch = container.batch(key.to_string(), format!("[{}]", creations.collect::<Vec<_>>().join(",")));
            assert_eq!(items.send(0, &batch).await.status, 200);
        }));

        let postgres = Postgres::start();
        let peer = RefCell::new(postgres.connect());
        let sql = |text: &str| peer.borrow_mut().query(text);
        sql("CREATE TABLE items (doc jsonb NOT NULL)");
        for key in 0..count / ITEMS_PER_KEY {
            sql(&format!("INSERT INTO items VALUES ('{}')", items_of_key(key).collect::<Vec<_>>().join("'), ('")));
        }
        for statement in [
            "CREATE INDEX ON items ((doc->'batch'))",
            "CREATE INDEX ON items ((doc->'rank'))",
            "VACUUM ANALYZE",
            "CHECKPOINT",
        ] {
            sql(statement);
        }
        Servers { dev, peer, _postgres: postgres, batches: Keys::uniform(count / ROWS) }
    }

    fn round(&self, ours: &str, theirs: &str, measured: &mut Measured) {
        let node = RefCell::new(Connection::open(&self.dev.nodes(REGIONS[0])[0].endpoint, &container(CONTAINER)));
        let (request_units, answers) =
            (Cell::from_mut(&mut measured.request_units), Cell::from_mut(&mut measured.answers));
        measured.ours.add(block_on(closed_loop(1, ROUND, async |_| {
            let batch = self.batches.draw();
            let (body, charge) = node.borrow_mut().query(&filled_in(ours, batch));
            assert_eq!(occurrences(&body, &format!(r#""batch":{batch},"#)), ROWS, "{}", body.escape_ascii());
            request_units.update(|units| units + charge);
            answers.update(|count| count + 1);
        })));
        measured.theirs.add(block_on(closed_loop(1, ROUND, async |_| {
            let batch = self.batches.draw();
            let (rows, member) =
                (self.peer.borrow_mut().query(&filled_in(theirs, batch)), format!(r#""batch": {batch}}}"#));
            assert_eq!(rows.iter().map(|row| occurrences(row, &member)).sum::<u64>(), ROWS);
        })));
    }
}
