//! One scrape, put together from collectors and from values that exist only for it.

use std::collections::BTreeMap;

use prometheus::TextEncoder;
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};

use super::definitions::Definition;

/// Labels that several series share, such as those of their container.
pub type Scope<'a> = &'a [(&'a str, &'a str)];

#[derive(Default)]
pub struct Page {
    families: BTreeMap<String, MetricFamily>,
}

impl Page {
    /// `values` are those of the definition's labels.
    pub fn set(&mut self, definition: &Definition, scope: Scope<'_>, values: &[&str], number: impl Into<f64>) {
        assert_eq!(values.len(), definition.labels.len(), "{} needs a value for each label", definition.name);
        let mut metric = Metric::default();
        let own: Vec<_> = definition.labels.iter().copied().zip(values.iter().copied()).collect();
        label(&mut metric, &own);
        if definition.kind == MetricType::COUNTER {
            let mut counter = Counter::default();
            counter.set_value(number.into());
            metric.set_counter(counter);
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(number.into());
            metric.set_gauge(gauge);
        }
        let mut family = MetricFamily::default();
        family.set_name(definition.name.into());
        family.set_help(definition.help.into());
        family.set_field_type(definition.kind);
        family.set_metric(vec![metric]);
        self.extend(scope, [family]);
    }

    pub fn extend(&mut self, scope: Scope<'_>, families: impl IntoIterator<Item = MetricFamily>) {
        for mut family in families {
            let mut metrics = family.take_metric();
            if !metrics.is_empty() {
                metrics.iter_mut().for_each(|metric| label(metric, scope));
                self.families.entry(family.name().into()).or_insert(family).mut_metric().append(&mut metrics);
            }
        }
    }

    pub fn encode(self, scope: Scope<'_>) -> String {
        let mut families: Vec<_> = self.families.into_values().collect();
        families.iter_mut().flat_map(MetricFamily::mut_metric).for_each(|metric| label(metric, scope));
        TextEncoder::new().encode_to_string(&families).expect("every family has a name and a series")
    }
}

/// A label that the series already has is kept.
fn label(metric: &mut Metric, scope: Scope<'_>) {
    let mut labels = metric.take_label();
    for (name, value) in scope {
        if let Err(position) = labels.binary_search_by(|pair| pair.name().cmp(name)) {
            let mut pair = LabelPair::default();
            pair.set_name(name.to_string());
            pair.set_value(value.to_string());
            labels.insert(position, pair);
        }
    }
    metric.set_label(labels);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metrics::definitions::{ITEMS, REGION_UP};

    #[test]
    fn a_series_keeps_its_own_labels_and_names_stay_text() {
        let mut page = Page::default();
        page.set(&REGION_UP, &[], &["West"], 0);
        page.set(&ITEMS, &[("container", "a\"} 1\nb\\")], &[], 2);
        let text = page.encode(&[("region", "East")]);
        let samples: Vec<_> = text.lines().filter(|line| !line.starts_with('#')).collect();
        assert_eq!(
            samples,
            [
                r#"orrery_partition_items{container="a\"} 1\nb\\",region="East"} 2"#,
                r#"orrery_region_up{region="West"} 0"#
            ]
        );
    }
}
