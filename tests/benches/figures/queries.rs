//! Indexed queries that return ten items, against PostgreSQL and against ten times the items.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use orrery_client::Request;
use orrery_tests::{Account, Dev};
use rand::SeedableRng;
use rand::distr::{Alphanumeric, SampleString};
use rand::rngs::SmallRng;
use serde_json::json;

use crate::Settings;
use crate::items::{Items, REGIONS, container};
use crate::measure::{Keys, block_on, closed_loop, each};
use crate::postgres::Postgres;
use crate::table::Target::RatioAtMost;
use crate::table::{Figure, compare};

const CONTAINER: &str = "indexed";
const ROWS: u64 = 10;
const ITEMS_PER_KEY: u64 = 50;
/// A prime above any count of items. Multiplying by it scatters the items of a result over the whole container.
const SCATTER: u64 = 2_654_435_761;
/// Lets the compactions that loading has set off come to their end.
const REST: Duration = Duration::from_secs(5);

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

/// The medians of one query at one size, and its mean charge in hundredths of a request unit.
struct Measured {
    ours: Figure,
    theirs: Figure,
    charge: Figure,
}

pub fn run(settings: &Settings) {
    let (few, many) =
        (settings.items.next_multiple_of(ITEMS_PER_KEY), settings.items.next_multiple_of(ITEMS_PER_KEY) * 10);
    let (small, large) = (measure(few, settings.duration()), measure(many, settings.duration()));
    for (((name, ..), small), large) in QUERIES.into_iter().zip(small).zip(large) {
        let (at_most_twice, with_few) = ([RatioAtMost(2.0)], format!("{few} items"));
        let title = |what: &str, count: u64| format!("Ten items by {name} among {count}: {what}");
        compare(&title("median", few), small.ours, ("PostgreSQL", small.theirs), &at_most_twice);
        compare(&title("median", many), large.ours, ("PostgreSQL", large.theirs), &at_most_twice);
        compare(&title("median", many), large.ours, (&with_few, small.ours), &at_most_twice);
        compare(&title("RU × 100", many), large.charge, (&with_few, small.charge), &at_most_twice);
    }
}

fn item(number: u64, count: u64) -> String {
    let (rank, note) =
        (number * SCATTER % count, Alphanumeric.sample_string(&mut SmallRng::seed_from_u64(number), 900));
    let (id, key, batch) = (number.to_string(), (number / ITEMS_PER_KEY).to_string(), rank / ROWS);
    json!({"id": id, "pk": key, "batch": batch, "rank": rank, "paid": number.is_multiple_of(2), "note": note})
        .to_string()
}

fn items_of_key(key: u64, count: u64) -> impl Iterator<Item = String> {
    (key * ITEMS_PER_KEY..(key + 1) * ITEMS_PER_KEY).map(move |number| item(number, count))
}

fn filled_in(template: &str, batch: u64) -> String {
    let values = [("{batch}", batch), ("{low}", batch * ROWS), ("{high}", batch * ROWS + ROWS - 1)];
    values.iter().fold(template.to_owned(), |text, (name, value)| text.replace(name, &value.to_string()))
}

fn measure(count: u64, length: Duration) -> [Measured; 3] {
    let dev = Dev::start(&Account::new("bench", &REGIONS[..1]).container(CONTAINER, json!({})).yaml());
    let (items, container) = (Items::in_region(&dev, 0, CONTAINER), container(CONTAINER));
    let send = async |request: Request| items.send(0, &request).await;
    block_on(each(count / ITEMS_PER_KEY, 4, async |key| {
        let creations =
            items_of_key(key, count).map(|item| format!(r#"{{"operationType":"Create","resourceBody":{item}}}"#));
        let batch = container.batch(key.to_string(), format!("[{}]", creations.collect::<Vec<_>>().join(",")));
        assert_eq!(send(batch).await.status, 200);
    }));

    let postgres = Postgres::start();
    let connection = RefCell::new(postgres.connect());
    let sql = |text: &str| connection.borrow_mut().query(text);
    sql("CREATE TABLE items (doc jsonb NOT NULL)");
    for key in 0..count / ITEMS_PER_KEY {
        sql(&format!("INSERT INTO items VALUES ('{}')", items_of_key(key, count).collect::<Vec<_>>().join("'), ('")));
    }
    for statement in [
        "CREATE INDEX ON items ((doc->'batch'))",
        "CREATE INDEX ON items ((doc->'rank'))",
        "VACUUM ANALYZE",
        "CHECKPOINT",
    ] {
        sql(statement);
    }
    std::thread::sleep(REST);

    let batches = Keys::uniform(count / ROWS);
    QUERIES.map(|(_, ours, theirs)| {
        let (charge, answers) = (Cell::new(0.0), Cell::new(0.0));
        let ours = block_on(closed_loop(1, length, async |_| {
            let batch = batches.draw();
            let response = send(container.query(&filled_in(ours, batch))).await;
            let found = str::from_utf8(&response.body).unwrap().matches(&format!(r#""batch":{batch},"#)).count();
            assert_eq!(found as u64, ROWS, "{response:?}");
            charge.set(charge.get() + response.charge());
            answers.set(answers.get() + 1.0);
        }));
        let theirs = block_on(closed_loop(1, length, async |_| {
            let batch = batches.draw();
            let (rows, member) = (sql(&filled_in(theirs, batch)), format!(r#""batch": {batch}}}"#));
            assert_eq!(rows.iter().filter(|row| str::from_utf8(row).unwrap().contains(&member)).count() as u64, ROWS);
        }));
        let charge = Figure::Count(100.0 * charge.get() / answers.get());
        Measured { ours: ours.percentile(50), theirs: theirs.percentile(50), charge }
    })
}
