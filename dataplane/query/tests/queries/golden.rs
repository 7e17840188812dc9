//! Runs the scripts in `tests/golden`. `ORRERY_BLESS=1` rewrites their output.
//!
//! A line that starts with `> ` is a command, and the lines up to the next command, comment or blank are its output.
//!
//! | Command | Does |
//! |---|---|
//! | `container N FIELDS` | Starts a container of N partitions |
//! | `redefine FIELD JSON`, `upkeep` | Changes its definition; finishes the rebuild |
//! | `put ITEM`, `delete ITEM`, `patch ITEM` | Writes. The item of `patch` is its id, its key and the patch's fields |
//! | `fill N ITEM` | Puts N items. In each, `#` is its number, and `#%7` that number modulo 7 |
//! | `udf ID BODY`, `procedure KEY_ITEM BODY` | Adds a function; runs a procedure |
//! | `wait SECONDS`, `key JSON`, `with FIELDS` | Sets the clock, the partition key, and further fields of requests |
//! | `SELECT …`, `pages N SELECT …` | Prints each row, or each page of N rows |
//! | `cost SELECT …`, `plan SELECT …` | Prints what it read; prints what is not neutral in its plan |

use orrery_model::request::ItemOperation;
use orrery_model::{Error, Operation, Reply};
use serde_json::{Value, json};

use crate::container::{Container, Options, rows_of};

struct Session {
    container: Container,
    options: Options,
    fields: Value,
}

#[test]
fn scripts_print_what_they_hold() {
    orrery_golden::check_scripts(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden"), run);
}

fn run(script: &str) -> String {
    let mut session =
        Session { container: Container::new(3, json!({})), options: Options::default(), fields: json!({}) };
    let mut printed = String::new();
    for line in script.lines().filter(|line| line.is_empty() || line.starts_with("> ") || line.starts_with("# ")) {
        let output = line.strip_prefix("> ").map_or(Ok(Vec::new()), |command| session.command(command));
        let output = output.unwrap_or_else(|error| vec![format!("error {}: {error}", error.status)]);
        printed.extend([line.to_owned()].into_iter().chain(output).map(|line| line + "\n"));
    }
    printed
}

fn parse(text: &str) -> Value {
    serde_json::from_str(text).unwrap_or_else(|error| panic!("{text}: {error}"))
}

fn silent(reply: Reply) -> Result<Vec<String>, Error> {
    reply.error.map_or(Ok(Vec::new()), Err)
}

fn shown(mut row: Value) -> Value {
    if let Some(item) = row.as_object_mut().filter(|item| item.contains_key("_etag")) {
        item.retain(|name, _| !name.starts_with('_'));
    }
    row
}

impl Session {
    fn body(&self, query: &str) -> Value {
        let mut body = self.fields.clone();
        body["query"] = query.into();
        body
    }

    fn command(&mut self, command: &str) -> Result<Vec<String>, Error> {
        let (verb, rest) = command.split_once(' ').unwrap_or((command, ""));
        let (first, second) = rest.split_once(' ').unwrap_or((rest, ""));
        match verb {
            "container" => {
                self.container = Container::new(first.parse().unwrap(), parse(second));
                (self.options, self.fields) = (Options::default(), json!({}));
                orrery_query::check_definition(&self.container.definition.settings)?;
            }
            "redefine" => self.container.redefine(first, parse(second)),
            "upkeep" => while self.container.upkeep() {},
            "put" => return silent(self.container.put(&parse(rest))),
            "delete" => return silent(self.container.delete(&parse(rest))),
            "patch" => {
                let mut patch = parse(rest);
                let item = json!({"id": patch["id"].take(), "pk": patch["pk"].take()});
                patch.as_object_mut().unwrap().retain(|_, value| !value.is_null());
                let (id, body) = (item["id"].as_str().unwrap().into(), patch.to_string().into());
                return silent(self.container.change(&item, ItemOperation::Patch { id, body, if_match: None }));
            }
            "fill" => {
                for number in 0..first.parse().unwrap() {
                    silent(self.container.put(&parse(&numbered(second, number))))?;
                }
            }
            "udf" => self.container.add_script(true, first, second),
            "procedure" => {
                let id = format!("p{}", second.len());
                self.container.add_script(false, &id, second);
                let reply = self
                    .container
                    .run_at_key(&parse(first), Operation::Procedure { id, arguments: "[]".into(), log: false });
                return reply.error.map_or(Ok(vec![String::from_utf8_lossy(&reply.body).into()]), Err);
            }
            "wait" => self.container.now.0 += rest.parse::<u64>().unwrap() * 1_000_000,
            "key" if rest.is_empty() => self.options = Options::default(),
            "key" => self.options.scope = self.container.scope(&parse(rest)),
            "with" => self.fields = parse(rest),
            "pages" => {
                let options = Options { page_size: first.parse().unwrap(), ..self.options.clone() };
                let pages = self.container.pages(&self.body(second), &options)?;
                return Ok(pages
                    .iter()
                    .map(|page| Value::from_iter(rows_of(page).into_iter().map(shown)).to_string())
                    .collect());
            }
            "cost" => return self.cost(rest),
            "plan" => return self.plan(rest),
            _ => {
                let rows = self.container.rows(&self.body(command), &self.options)?;
                return Ok(rows.into_iter().map(|row| shown(row).to_string()).collect());
            }
        }
        Ok(Vec::new())
    }

    fn cost(&self, query: &str) -> Result<Vec<String>, Error> {
        let page = self.container.page(&self.body(query), &self.options, None)?;
        let orrery_query::Metrics { rows, items_read, requests, indexes_used, .. } = page.metrics;
        let indexes: Vec<String> = indexes_used.iter().map(|paths| paths.join(" + ")).collect();
        let charge = page.charge as f64 / 100.0;
        Ok(vec![format!(
            "{rows} rows, {items_read} items read, {requests} requests, {charge} RU, indexes [{}]",
            indexes.join(", ")
        )])
    }

    fn plan(&self, query: &str) -> Result<Vec<String>, Error> {
        let mut plan = parse(&orrery_query::plan(
            self.body(query).to_string().as_bytes(),
            &self.container.definition.settings,
            None,
        )?);
        let neutral = [json!(null), json!([]), json!({}), json!(false), json!(""), json!("None")];
        let info = plan["queryInfo"].as_object_mut().unwrap();
        info.retain(|_, value| !neutral.contains(value));
        let rewritten = info.shift_remove("rewrittenQuery").map(|text| text.as_str().unwrap().replace('\n', " "));
        let ranges =
            plan["queryRanges"].as_array().unwrap().iter().map(|range| format!("{}..{}", range["min"], range["max"]));
        Ok([format!("{} on {}", plan["queryInfo"], ranges.collect::<Vec<_>>().join(" "))]
            .into_iter()
            .chain(rewritten)
            .collect())
    }
}

fn numbered(template: &str, number: u64) -> String {
    let mut parts = template.split('#');
    let start = parts.next().unwrap().to_owned();
    parts.fold(start, |text, part| match part.strip_prefix('%') {
        Some(part) => {
            let (modulus, rest) = part.split_at(part.find(|character: char| !character.is_ascii_digit()).unwrap());
            format!("{text}{}{rest}", number % modulus.parse::<u64>().unwrap())
        }
        None => format!("{text}{number}{part}"),
    })
}
