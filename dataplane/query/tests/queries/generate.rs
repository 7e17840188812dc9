//! Random items, policies and queries over a small world, so that ties, gaps and mixed types are the rule.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

pub struct Random(u64);

const PATHS: [&str; 7] = ["c.a", "c.b", "c.n", "c.o.x", "c.pk", "c.twice", "c.o"];

/// Runs a test for `count` seeds. `ORRERY_SEED` runs one, and `ORRERY_SECONDS` runs fresh ones for that long.
pub fn for_each_seed(count: u64, test: impl Fn(&mut Random)) {
    struct Announce(u64);

    impl Drop for Announce {
        fn drop(&mut self) {
            if std::thread::panicking() {
                eprintln!("ORRERY_SEED={} repeats this failure", self.0);
            }
        }
    }

    let setting = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().unwrap());
    let started = Instant::now();
    let seeds: Box<dyn Iterator<Item = u64>> = match (setting("ORRERY_SEED"), setting("ORRERY_SECONDS")) {
        (Some(seed), _) => Box::new(seed..=seed),
        (None, Some(seconds)) => {
            let first = std::time::UNIX_EPOCH.elapsed().unwrap().as_micros() as u64;
            Box::new((first..).take_while(move |_| started.elapsed() < Duration::from_secs(seconds)))
        }
        (None, None) => Box::new(0..count),
    };
    for seed in seeds {
        let _announce = Announce(seed);
        test(&mut Random(seed.wrapping_mul(0xD134_2543_DE82_EF95)));
    }
}

impl Random {
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        ((mixed ^ (mixed >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB) >> 33) as usize % bound
    }

    pub fn one_in(&mut self, odds: usize) -> bool {
        self.below(odds) == 0
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    /// The long strings straddle the lengths at which index terms, group keys and continuations are cut.
    fn scalar(&mut self) -> Value {
        match self.below(16) {
            0 => Value::Null,
            1 => self.one_in(2).into(),
            2 => self.pick(&[json!(-1.5), json!(0.5), json!(9_007_199_254_740_993_u64)]),
            3..=5 => self.pick(&["", "a", "ab", "aB", "b", "é", "k", "\u{212A}"]).into(),
            6 => ("x".repeat(self.pick(&[125, 126, 127, 253, 400, 800])) + self.pick(&["", "a", "b"])).into(),
            _ => self.below(3).into(),
        }
    }

    fn value(&mut self) -> Value {
        match self.below(14) {
            0 => json!([self.below(2)]),
            1 => json!({"x": self.below(2)}),
            _ => self.scalar(),
        }
    }

    pub fn item(&mut self, ids: usize) -> Value {
        let id = self.below(ids);
        let tags: Vec<Value> = (0..self.below(4))
            .map(|_| if self.one_in(3) { json!({"k": self.scalar()}) } else { self.value() })
            .collect();
        let mut item = json!({
            "id": id.to_string(), "pk": id % 5,
            "a": self.value(), "b": self.value(), "n": self.below(40), "o": {"x": self.value()}, "tags": tags,
            // The index rows of the larger items hold their address.
            "padding": "x".repeat(self.pick(&[0, 1500])),
        });
        item.as_object_mut().unwrap().retain(|name, _| name == "id" || name == "pk" || !self.one_in(6));
        item
    }

    pub fn policy(&mut self) -> Value {
        if self.one_in(10) {
            return json!({"indexingMode": "none"});
        }
        let (mut included, mut excluded) = (Vec::new(), Vec::new());
        if self.one_in(5) { &mut excluded } else { &mut included }.push(json!({"path": "/*"}));
        for path in ["/a/?", "/b/*", "/o/*", "/o/x/?", "/tags/*", "/tags/[]/?", "/tags/[]/k/?", "/twice/?"] {
            match self.below(7) {
                0 => excluded.push(json!({"path": path})),
                1 | 2 => included.push(json!({"path": path})),
                _ => {}
            }
        }
        let composites: Vec<Vec<Value>> = (0..self.below(6))
            .map(|_| {
                let paths = self.pick::<&[&str]>(&[
                    &["/a", "/b"],
                    &["/b", "/a"],
                    &["/a", "/n"],
                    &["/a", "/b", "/n"],
                    &["/twice", "/a"],
                ]);
                paths
                    .iter()
                    .map(|path| json!({"path": path, "order": self.pick(&["ascending", "descending"])}))
                    .collect()
            })
            .collect();
        json!({"includedPaths": included, "excludedPaths": excluded, "compositeIndexes": composites})
    }

    fn path(&mut self) -> &'static str {
        PATHS[self.below(PATHS.len()).min(self.below(PATHS.len() + 3))]
    }

    fn test(&mut self, path: &str) -> String {
        let constant = if matches!(path, "c.n" | "c.twice") { self.below(40).into() } else { self.value() };
        match self.below(14) {
            0..=3 => format!("{path} = {constant}"),
            4..=6 => format!("{path} {} {constant}", self.pick(&["<", "<=", ">", ">=", "!="])),
            7 => format!("{constant} {} {path}", self.pick(&["<", ">=", "="])),
            8 => format!("{path} BETWEEN {constant} AND {}", self.scalar()),
            9 => {
                let choices: Vec<String> = (0..self.pick(&[1, 3, 60]))
                    .map(|at| if at < 9 { self.value() } else { at.into() }.to_string())
                    .collect();
                format!("{path} IN ({})", choices.join(", "))
            }
            10 => format!("STARTSWITH({path}, {}, {})", self.scalar(), self.one_in(4)),
            11 => format!("{path} LIKE '{}'", self.pick(&["a%", "%b", "a", "x_x%", "[a-b]"])),
            12 => path.into(),
            _ => format!(
                "IS_{}({path})",
                self.pick(&["DEFINED", "DEFINED", "NULL", "BOOL", "NUMBER", "STRING", "ARRAY", "OBJECT"])
            ),
        }
    }

    fn filter(&mut self, depth: usize, is_joined: bool) -> String {
        match self.below(if depth == 0 { 8 } else { 14 }) {
            0 => format!("ARRAY_CONTAINS(c.tags, {})", self.value()),
            1 => match self.below(4) {
                0 => format!("ARRAY_CONTAINS(c.tags, {{k: {}}}, true)", self.scalar()),
                1 => {
                    format!("ARRAY_CONTAINS_{}(c.tags, {}, {})", self.pick(&["ALL", "ANY"]), self.value(), self.value())
                }
                2 => self.test("c.tags[1]"),
                _ => format!("EXISTS(SELECT VALUE u FROM u IN c.tags WHERE {} AND {})", self.test("u"), self.test("u")),
            },
            2 | 3 if is_joined => {
                let path = self.pick(&["t", "t.k"]);
                self.test(path)
            }
            2..=7 => {
                let path = self.path();
                self.test(path)
            }
            8 | 9 => format!("NOT ({})", self.filter(depth - 1, is_joined)),
            10 => format!("({} OR {})", self.filter(depth - 1, is_joined), self.filter(depth - 1, is_joined)),
            _ => format!("({} AND {})", self.filter(depth - 1, is_joined), self.filter(depth - 1, is_joined)),
        }
    }

    /// Without TOP or OFFSET. It reads `FROM c`, and has one result whatever the order in which items are read.
    pub fn query(&mut self) -> String {
        let is_joined = self.one_in(5);
        let from = if is_joined { "FROM c JOIN t IN c.tags" } else { "FROM c" };
        let filter = match self.below(8) {
            0 | 1 => String::new(),
            2 => format!(" WHERE c.a = {} AND {}", self.below(3), self.filter(0, is_joined)),
            3 => format!(" WHERE c.a = {} AND {}", self.below(3), self.test("c.b")),
            _ => format!(" WHERE {}", self.filter(2, is_joined)),
        };
        let (one, two) = (self.path(), if is_joined { "t" } else { self.path() });
        let mut key = |path: &str| format!("{path}{}", self.pick(&["", " DESC"]));
        let (by_one, by_two, by_three) = (key(one), key(two), [key("c.a"), key("c.b"), key("c.n")].join(", "));
        let rest = format!("{from}{filter}");
        match self.below(18) {
            16 | 17 => format!("SELECT MIN({one}) AS low, MAX({two}) AS high {rest}"),
            0 | 1 => format!("SELECT c.id, {two} AS v {rest}"),
            2 => format!("SELECT VALUE {two} {rest}"),
            3..=5 => format!("SELECT c.id, {two} AS v {rest} ORDER BY {by_one}"),
            6 | 7 => format!("SELECT VALUE c.id {rest} ORDER BY {by_one}, {by_two}"),
            8 => format!("SELECT VALUE c.id {rest} ORDER BY {by_three}"),
            9 => format!(
                "SELECT DISTINCT VALUE {one} {rest}{}",
                self.pick(&[String::new(), format!(" ORDER BY {by_one}")])
            ),
            10 => format!(
                "SELECT DISTINCT {one} AS u, {two} AS v {rest}{}",
                self.pick(&[String::new(), format!(" ORDER BY {by_two}")])
            ),
            11 => format!("SELECT {one} AS u, COUNT(1) AS n, SUM(c.n) AS s, MAX({two}) AS m {rest} GROUP BY {one}"),
            12 => format!("SELECT {one} AS u {rest} GROUP BY {one}{}", self.pick(&[String::new(), format!(", {two}")])),
            13 => format!("SELECT COUNT({two}) AS n, AVG(c.n) AS a, MIN(c.twice) AS m, MAKESET(c.pk) AS s {rest}"),
            14 => format!("SELECT VALUE COUNT(1) FROM (SELECT DISTINCT VALUE {two} {rest})"),
            _ => format!("SELECT DISTINCT VALUE {two} {rest} ORDER BY c.id"),
        }
    }
}
