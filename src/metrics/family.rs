//! Declares metric families. Names are given without the `SeaweedFS_volumeServer_` that all of them share.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use prometheus::core::Collector;
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
};

pub(super) static REGISTRY: LazyLock<Registry> = LazyLock::new(Registry::new);

pub(super) fn full_name(name: &str) -> String {
    format!("SeaweedFS_volumeServer_{name}")
}

pub(super) fn counter(name: &str, help: &str) -> IntCounter {
    register(IntCounter::new(full_name(name), help))
}

pub(super) fn counters(name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
    register(IntCounterVec::new(Opts::new(full_name(name), help), labels))
}

pub(super) fn gauge(name: &str, help: &str) -> IntGauge {
    register(IntGauge::new(full_name(name), help))
}

pub(super) fn gauges(name: &str, help: &str, labels: &[&str]) -> IntGaugeVec {
    register(IntGaugeVec::new(Opts::new(full_name(name), help), labels))
}

pub(super) fn histogram(name: &str, help: &str, buckets: &[f64]) -> Histogram {
    register(Histogram::with_opts(HistogramOpts::new(full_name(name), help).buckets(buckets.to_vec())))
}

/// Histograms of seconds, with the bounds of the Go server so that a mixed cluster's can be added up.
pub(super) fn durations(name: &str, help: &str, labels: &[&str]) -> HistogramVec {
    let buckets = (0..24).map(|doublings| 0.0001 * f64::from(1 << doublings)).collect();
    register(HistogramVec::new(HistogramOpts::new(full_name(name), help).buckets(buckets), labels))
}

fn register<C: Collector + Clone + 'static>(family: prometheus::Result<C>) -> C {
    let registered = family.and_then(|family| REGISTRY.register(Box::new(family.clone())).map(|()| family));
    registered.expect("metric names are constants, valid and declared once")
}

/// The families that are measured anew for each scrape.
#[derive(Default)]
pub(super) struct Snapshot(BTreeMap<String, MetricFamily>);

impl Snapshot {
    /// Adds one sample under a full name. By Prometheus's convention, a name that ends in `_total` is a counter.
    pub(super) fn add(&mut self, name: &str, help: &str, labels: &[(&str, &str)], value: f64) {
        let pair = |(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.to_string());
            pair.set_value(value.to_string());
            pair
        };
        let mut sample = Metric::from_label(labels.iter().map(pair).collect());
        let family = self.0.entry(name.to_owned()).or_default();
        family.set_name(name.to_owned());
        family.set_help(help.to_owned());
        if name.ends_with("_total") {
            let mut counter = Counter::default();
            counter.set_value(value);
            sample.set_counter(counter);
            family.set_field_type(MetricType::COUNTER);
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            sample.set_gauge(gauge);
            family.set_field_type(MetricType::GAUGE);
        }
        family.mut_metric().push(sample);
    }

    pub(super) fn into_families(self) -> impl Iterator<Item = MetricFamily> {
        self.0.into_values()
    }
}
