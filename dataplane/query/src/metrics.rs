//! What a query did, and what that costs.

use std::collections::BTreeSet;
use std::time::Duration;

use base64::Engine;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use serde_json::json;

/// In hundredths of a request unit: asking a partition costs 2.25, and reading an item of 1 KB about 0.04.
const REQUEST_CHARGE: u64 = 225;
const STEPS_PER_HUNDREDTH: u64 = 50;
/// Indexes are named in a header, so there cannot be many, or long ones.
const INDEXES_MAX: usize = 16;
const INDEX_NAME_BYTES_MAX: usize = 128;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Metrics {
    /// How often a partition was asked.
    pub requests: u64,
    pub steps: u64,
    pub items_read: u64,
    pub bytes_read: u64,
    /// Those of the items read that yielded a row.
    pub items_matched: u64,
    pub rows: u64,
    pub row_bytes: u64,
    /// The paths of each index that could serve the query. A composite index has several.
    pub indexes_used: BTreeSet<Vec<String>>,
    /// The same for indexes that the policy lacks.
    pub indexes_wanted: BTreeSet<Vec<String>>,
}

pub(crate) fn note(indexes: &mut BTreeSet<Vec<String>>, paths: Vec<String>) {
    if indexes.len() < INDEXES_MAX && paths.iter().map(String::len).sum::<usize>() <= INDEX_NAME_BYTES_MAX {
        indexes.insert(paths);
    }
}

impl Metrics {
    /// In hundredths of a request unit.
    pub fn charge(&self) -> u64 {
        REQUEST_CHARGE * self.requests + self.steps / STEPS_PER_HUNDREDTH
    }

    pub(crate) fn add(&mut self, other: Metrics) {
        self.requests += other.requests;
        self.steps += other.steps;
        self.items_read += other.items_read;
        self.bytes_read += other.bytes_read;
        self.items_matched += other.items_matched;
        other.indexes_used.into_iter().for_each(|paths| note(&mut self.indexes_used, paths));
        other.indexes_wanted.into_iter().for_each(|paths| note(&mut self.indexes_wanted, paths));
    }

    /// The value of `x-ms-documentdb-query-metrics`. Only the total is timed, but SDKs expect every field.
    pub fn header(&self, elapsed: Duration) -> String {
        let Metrics { items_read, bytes_read, rows, row_bytes, .. } = self;
        let total = elapsed.as_secs_f64() * 1000.0;
        let ratio = if *items_read == 0 { 1.0 } else { self.items_matched as f64 / *items_read as f64 };
        format!(
            "totalExecutionTimeInMs={total:.2};queryCompileTimeInMs=0.00;queryLogicalPlanBuildTimeInMs=0.00;\
             queryPhysicalPlanBuildTimeInMs=0.00;queryOptimizationTimeInMs=0.00;VMExecutionTimeInMs={total:.2};\
             indexLookupTimeInMs=0.00;documentLoadTimeInMs=0.00;systemFunctionExecuteTimeInMs=0.00;\
             userFunctionExecuteTimeInMs=0.00;retrievedDocumentCount={items_read};retrievedDocumentSize={bytes_read};\
             outputDocumentCount={rows};outputDocumentSize={row_bytes};writeOutputTimeInMs=0.00;\
             indexUtilizationRatio={ratio:.2}"
        )
    }

    /// The value of `x-ms-cosmos-index-utilization`: JSON, in base64 or, in its second version, percent-encoded.
    pub fn index_header(&self, is_v2: bool) -> String {
        let lists = |indexes: &BTreeSet<Vec<String>>| {
            let single = indexes.iter().filter(|paths| paths.len() == 1).map(|paths| {
                json!({"FilterExpression": "", "IndexSpec": paths[0], "FilterPreciseSet": true,
                       "IndexPreciseSet": true, "IndexImpactScore": "High"})
            });
            let composite = indexes.iter().filter(|paths| paths.len() > 1);
            let composite = composite
                .map(|paths| json!({"IndexSpecs": paths, "IndexPreciseSet": true, "IndexImpactScore": "High"}));
            (single.collect::<Vec<_>>(), composite.collect::<Vec<_>>())
        };
        let (used, wanted) = (lists(&self.indexes_used), lists(&self.indexes_wanted));
        if is_v2 {
            let both = |(single, composite)| json!({"SingleIndexes": single, "CompositeIndexes": composite});
            let report = json!({"UtilizedIndexes": both(used), "PotentialIndexes": both(wanted)});
            return utf8_percent_encode(&report.to_string(), NON_ALPHANUMERIC).to_string();
        }
        let report = json!({
            "UtilizedSingleIndexes": used.0,
            "PotentialSingleIndexes": wanted.0,
            "UtilizedCompositeIndexes": used.1,
            "PotentialCompositeIndexes": wanted.1,
        });
        base64::engine::general_purpose::STANDARD.encode(report.to_string())
    }
}
