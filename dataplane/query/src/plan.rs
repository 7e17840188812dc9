//! Query plans, for SDKs that ask each partition themselves and merge the rows.
//!
//! A plan names the key ranges to ask, what the client must do with their rows, and the query to send in place of the
//! user's. Its fields and the shapes of the rewritten rows are fixed by the SDKs.

use std::sync::Arc;

use orrery_model::Error;
use orrery_model::request::Scope;
use orrery_model::schema::ContainerSettings;
use serde::Serialize;
use serde_json::json;

use crate::Result;
use crate::aggregate::Aggregate;
use crate::bind::{aggregate_of, holds_aggregate, measure};
use crate::bound::{Input, Step};
use crate::limits::COUNT_MAX;
use crate::need::routing;
use crate::program::{Program, Spec};
use crate::syntax::{self, Expr, Kind, Offset, Operator, Query, Selection};
use crate::value::Value;

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct QueryInfo {
    distinct_type: DistinctType,
    top: Option<u64>,
    offset: Option<u64>,
    limit: Option<u64>,
    order_by: Vec<&'static str>,
    order_by_expressions: Vec<String>,
    group_by_expressions: Vec<String>,
    group_by_aliases: Vec<Arc<str>>,
    aggregates: Vec<&'static str>,
    group_by_alias_to_aggregate_type: serde_json::Map<String, serde_json::Value>,
    rewritten_query: String,
    has_select_value: bool,
    d_count_info: Option<serde_json::Value>,
    has_non_streaming_order_by: bool,
}

#[derive(Default, PartialEq, Serialize)]
enum DistinctType {
    #[default]
    None,
    Ordered,
    Unordered,
}

/// The body of the answer to a plan request. `features` is the client's `x-ms-cosmos-supported-query-features`.
pub fn plan(body: &[u8], settings: &ContainerSettings, features: Option<&str>) -> Result<String> {
    let spec = Spec::read(body)?;
    let query = syntax::parse(&spec.text)?;
    let program = Program::bind(&query, &spec, settings, None)?;
    if program.tails.last().unwrap_or(&program.head).limit > Some(COUNT_MAX) {
        return Err(Error::bad_request(format!("LIMIT takes a whole number from 0 to {COUNT_MAX}.")));
    }
    let keys = routing::scopes(&program.head, &settings.partition_key);
    let is_one_key = matches!(keys.as_deref(), Some([Scope::Key(_)]));
    let neutral =
        || QueryInfo { has_select_value: matches!(query.selection, Selection::Value(_)), ..QueryInfo::default() };
    let info = match describe(&query, &program) {
        _ if program.head.input == Input::Nothing => neutral(),
        // One partition can do by itself what a client could not, and can skip rows without sending them.
        Ok(info) if is_one_key && info.features() == ["OffsetAndLimit"] => neutral(),
        Err(_) if is_one_key => neutral(),
        described => described?,
    };
    let is_supported = |feature: &str| features.is_none_or(|listed| listed.split(',').any(|own| own.trim() == feature));
    let missing: Vec<&str> = info.features().into_iter().filter(|feature| !is_supported(feature)).collect();
    if !missing.is_empty() {
        return Err(Error::bad_request(format!(
            "Query contains the following features, which the calling client does not support: {}.",
            missing.join(", ")
        )));
    }
    Ok(json!({"partitionedQueryExecutionInfoVersion": 2, "queryInfo": info, "queryRanges": ranges(keys)}).to_string())
}

fn ranges(keys: Option<Vec<Scope>>) -> Vec<serde_json::Value> {
    let range = |min: String, max: String| json!({"isMinInclusive": true, "isMaxInclusive": min == max, "min": min, "max": max});
    let of_scope = |scope: &Scope| match scope {
        Scope::Key(key) => range(key.as_sdks_compute_it().to_string(), key.as_sdks_compute_it().to_string()),
        Scope::Range(own) => range(own.min.to_string(), own.max.to_string()),
    };
    match keys.as_deref() {
        None => vec![range(String::new(), "FF".into())],
        // Any one partition can say that nothing matches.
        Some([]) => vec![range(String::new(), String::new())],
        Some(keys) => keys.iter().map(of_scope).collect(),
    }
}

impl QueryInfo {
    /// What a client must be able to do.
    fn features(&self) -> Vec<&'static str> {
        let by_alias = self.group_by_alias_to_aggregate_type.values().filter_map(serde_json::Value::as_str);
        let aggregates: Vec<&str> = self.aggregates.iter().copied().chain(by_alias).collect();
        let is_grouped = !self.group_by_expressions.is_empty();
        let needs = [
            ("Aggregate", !aggregates.is_empty()),
            ("NonValueAggregate", !aggregates.is_empty() && !self.has_select_value && !is_grouped),
            ("MultipleAggregates", aggregates.len() > 1 && !is_grouped),
            ("CountIf", aggregates.contains(&"CountIf")),
            ("ListAndSetAggregate", aggregates.contains(&"MakeList") || aggregates.contains(&"MakeSet")),
            ("DCount", self.d_count_info.is_some()),
            ("Distinct", self.distinct_type != DistinctType::None),
            ("GroupBy", is_grouped),
            ("OrderBy", !self.order_by.is_empty()),
            ("MultipleOrderBy", self.order_by.len() > 1),
            ("NonStreamingOrderBy", self.has_non_streaming_order_by),
            ("Top", self.top.is_some()),
            ("OffsetAndLimit", self.offset.is_some()),
        ];
        needs.into_iter().filter(|(_, is_needed)| *is_needed).map(|(feature, _)| feature).collect()
    }
}

fn beyond_clients(what: &str) -> Error {
    Error::bad_request(format!(
        "{what} cannot be merged by a client. Filter on one partition key, or send the query without a plan."
    ))
}

fn describe(query: &Query, program: &Program) -> Result<QueryInfo> {
    let outer = program.tails.last().unwrap_or(&program.head);
    if matches!(outer.input, Input::Rows(_)) {
        return describe_distinct_count(query, program).ok_or_else(|| {
            beyond_clients("A subquery in FROM with DISTINCT, GROUP BY, an aggregate, ORDER BY or TOP")
        });
    }
    let mut info =
        QueryInfo { has_select_value: matches!(query.selection, Selection::Value(_)), ..QueryInfo::default() };
    match query.offset_limit {
        Some(_) => (info.offset, info.limit) = (Some(outer.offset), outer.limit),
        None => info.top = outer.limit,
    }
    let (mut rewritten, is_grouped) = (query.clone(), program.head.grouping.is_some());
    if is_grouped {
        group(query, &mut info, &mut rewritten)?;
    } else if !query.order_by.is_empty() {
        sort(query, program, &mut info, &mut rewritten)?;
    }
    if query.distinct {
        let is_ordered =
            matches!((&query.selection, &query.order_by[..]), (Selection::Value(value), [key]) if *value == key.expr);
        info.distinct_type = if is_ordered { DistinctType::Ordered } else { DistinctType::Unordered };
        rewritten.distinct = !is_grouped && query.order_by.is_empty();
    }
    if is_grouped || query.distinct {
        (rewritten.top, rewritten.offset_limit) = (None, None);
    } else if let (Some(offset), Some(limit)) = (info.offset, info.limit) {
        let literal = |count: u64| node(Kind::Literal(Value::Number(count.into())), Vec::new());
        rewritten.offset_limit = Some((literal(0), literal(offset + limit)));
    }
    if rewritten != *query || info.offset.is_some() {
        info.rewritten_query = rewritten.to_string();
    }
    Ok(info)
}

/// `SELECT VALUE COUNT(1) FROM (SELECT DISTINCT …)`, the one such subquery that clients can finish.
fn describe_distinct_count(query: &Query, program: &Program) -> Option<QueryInfo> {
    let ([source], [tail]) = (&query.sources[..], &program.tails[..]) else { return None };
    let (Kind::Subquery(_, inner), false) = (&source.from.kind, source.elements) else { return None };
    let (count, alias) = match &query.selection {
        Selection::Value(count) => (count, "".into()),
        Selection::List(columns) if columns.len() == 1 => (&columns[0].0, syntax::column_names(columns).pop()?),
        _ => return None,
    };
    let counts_rows = aggregate_of(count) == Some(Aggregate::Count)
        && matches!(&count.args[0].kind, Kind::Name(_) | Kind::Literal(Value::Number(_)));
    let is_plain = tail.is_total() && tail.steps.len() == 1 && tail.limit.is_none();
    let head = &program.head;
    (counts_rows && is_plain && head.distinct && head.order.is_empty() && head.limit.is_none()).then(|| QueryInfo {
        distinct_type: DistinctType::Unordered,
        has_select_value: matches!(inner.selection, Selection::Value(_)),
        d_count_info: Some(json!({"dCountAlias": alias})),
        rewritten_query: inner.to_string(),
        ..QueryInfo::default()
    })
}

/// Each partition returns its part of every aggregate, and the keys of every group.
fn group(query: &Query, info: &mut QueryInfo, rewritten: &mut Query) -> Result<()> {
    if !query.group_by.is_empty() && !query.order_by.is_empty() {
        return Err(beyond_clients("GROUP BY with ORDER BY"));
    }
    if query.selection.expressions().any(|expr| aggregate_of(expr).is_none() && holds_aggregate(expr)) {
        return Err(Error::bad_request("Compositions of aggregates and other expressions are not allowed."));
    }
    let payload = match &query.selection {
        Selection::List(columns) => {
            info.group_by_aliases = syntax::column_names(columns);
            let kinds = columns.iter().map(|(expr, _)| aggregate_of(expr).map(wire_name).into());
            info.group_by_alias_to_aggregate_type =
                info.group_by_aliases.iter().map(ToString::to_string).zip(kinds).collect();
            let values = columns.iter().map(|(expr, _)| partial(expr).unwrap_or_else(|| expr.clone()));
            node(Kind::Object(info.group_by_aliases.clone()), values.collect())
        }
        Selection::Value(expr) => {
            info.aggregates.extend(aggregate_of(expr).map(wire_name));
            partial(expr).map_or_else(|| expr.clone(), |partial| array(vec![partial]))
        }
        Selection::Star(_) => return Ok(()),
    };
    info.group_by_expressions = query.group_by.iter().map(Expr::to_string).collect();
    let keys = (!query.group_by.is_empty()).then(|| (items(query.group_by.iter()), Some("groupByItems".into())));
    rewritten.selection = match keys {
        None if info.has_select_value => Selection::Value(payload),
        keys => Selection::List(keys.into_iter().chain([(payload, Some("payload".into()))]).collect()),
    };
    Ok(())
}

fn wire_name(aggregate: Aggregate) -> &'static str {
    match aggregate {
        Aggregate::Count => "Count",
        Aggregate::CountIf => "CountIf",
        Aggregate::Sum => "Sum",
        Aggregate::Average => "Average",
        Aggregate::Min | Aggregate::First => "Min",
        Aggregate::Max => "Max",
        Aggregate::MakeList => "MakeList",
        Aggregate::MakeSet => "MakeSet",
    }
}

/// What a partition returns for a call of an aggregate.
fn partial(call: &Expr) -> Option<Expr> {
    let of_argument = |name: &str| node(Kind::Call(name.into()), call.args.clone());
    let counted = |name: &str, value| object([(name, value), ("count", of_argument("COUNT"))]);
    Some(match aggregate_of(call)? {
        Aggregate::Average => object([("item", counted("sum", of_argument("SUM")))]),
        Aggregate::Min => object([("item", call.clone()), ("item2", counted("min", call.clone()))]),
        Aggregate::Max => object([("item", call.clone()), ("item2", counted("max", call.clone()))]),
        _ => object([("item", call.clone())]),
    })
}

/// Each row comes with its sort values and its item's rid.
fn sort(query: &Query, program: &Program, info: &mut QueryInfo, rewritten: &mut Query) -> Result<()> {
    let order = &program.head.order;
    info.order_by = order.iter().map(|column| if column.descending { "Descending" } else { "Ascending" }).collect();
    info.order_by_expressions = query.order_by.iter().map(|key| key.expr.to_string()).collect();
    let is_sorted_distance = |step: &Step| {
        measure::of_call(step.expr()).is_some()
            && order.iter().any(|column| step.slot().is_some() && column.expr.slot() == step.slot())
    };
    info.has_non_streaming_order_by = program.head.steps.iter().any(is_sorted_distance);

    let name = query.sources.first().and_then(syntax::Source::name);
    let source =
        node(Kind::Name(name.ok_or_else(|| beyond_clients("ORDER BY over a source without a name"))?.clone()), vec![]);
    let mut conditions: Vec<Expr> = query.filter.iter().cloned().chain([node(Kind::Placeholder, Vec::new())]).collect();
    let payload = match &query.selection {
        Selection::Star(_) => source.clone(),
        Selection::Value(value) => {
            conditions.push(node(Kind::Call("IS_DEFINED".into()), vec![value.clone()]));
            value.clone()
        }
        Selection::List(columns) => {
            node(Kind::Object(syntax::column_names(columns)), columns.iter().map(|(expr, _)| expr.clone()).collect())
        }
    };
    rewritten.filter =
        conditions.into_iter().reduce(|left, right| node(Kind::Operator(Operator::And), vec![left, right]));
    rewritten.selection = Selection::List(vec![
        (node(Kind::Member("_rid".into()), vec![source]), None),
        (items(query.order_by.iter().map(|key| &key.expr)), Some("orderByItems".into())),
        (payload, Some("payload".into())),
    ]);
    Ok(())
}

fn node(kind: Kind, args: Vec<Expr>) -> Expr {
    Expr::new(kind, args, Offset::default())
}

fn array(elements: Vec<Expr>) -> Expr {
    node(Kind::Operator(Operator::Array), elements)
}

fn object<const COUNT: usize>(members: [(&str, Expr); COUNT]) -> Expr {
    let (names, values) = members.into_iter().map(|(name, value)| (Arc::from(name), value)).unzip();
    node(Kind::Object(names), values)
}

/// Each value in an object of its own, so that an undefined one keeps its place.
fn items<'e>(values: impl Iterator<Item = &'e Expr>) -> Expr {
    array(values.map(|value| object([("item", value.clone())])).collect())
}
