//! Declares metric families. Names are given without the `SeaweedFS_volumeServer_` that all of them share.
//!
//! A family that Go has too must have Go's help text, to the letter: a push gateway compares the texts of all its
//! senders, and complains of each difference at every push and scrape. `docs/metrics.md` says what they mean here.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::Duration;

use prometheus::core::Collector;
use prometheus::proto::{self, Bucket, Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};
use prometheus::{
    HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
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

pub(super) const SHORTEST_DURATION: Duration = Duration::from_micros(100);
pub(super) const DURATION_BOUNDS: usize = 24;

/// In seconds. They are the Go server's, so that a mixed cluster's histograms can be added up.
pub(super) fn duration_bounds() -> [f64; DURATION_BOUNDS] {
    std::array::from_fn(|doublings| SHORTEST_DURATION.as_secs_f64() * f64::from(1 << doublings))
}

pub(super) fn durations(name: &str, help: &str, labels: &[&str]) -> HistogramVec {
    let options = HistogramOpts::new(full_name(name), help).buckets(duration_bounds().into());
    register(HistogramVec::new(options, labels))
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
        if name.ends_with("_total") {
            let mut counter = Counter::default();
            counter.set_value(value);
            self.push(name, help, MetricType::COUNTER, labels, |sample| sample.set_counter(counter));
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            self.push(name, help, MetricType::GAUGE, labels, |sample| sample.set_gauge(gauge));
        }
    }

    /// `counts` has one entry for each of the `bounds`, and then those for what lay above them all.
    pub(super) fn add_histogram(
        &mut self,
        name: &str,
        help: &str,
        labels: &[(&str, &str)],
        bounds: &[f64],
        counts: &[u64],
        sum: f64,
    ) {
        let bucket = |(index, &bound): (usize, &f64)| {
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(bound);
            bucket.set_cumulative_count(counts[..=index].iter().sum());
            bucket
        };
        let mut histogram = proto::Histogram::default();
        histogram.set_bucket(bounds.iter().enumerate().map(bucket).collect());
        histogram.set_sample_count(counts.iter().sum());
        histogram.set_sample_sum(sum);
        self.push(name, help, MetricType::HISTOGRAM, labels, |sample| sample.set_histogram(histogram));
    }

    fn push(
        &mut self,
        name: &str,
        help: &str,
        kind: MetricType,
        labels: &[(&str, &str)],
        set_value: impl FnOnce(&mut Metric),
    ) {
        let pair = |(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.to_string());
            pair.set_value(value.to_string());
            pair
        };
        let mut sample = Metric::from_label(labels.iter().map(pair).collect());
        set_value(&mut sample);
        let family = self.0.entry(name.to_owned()).or_default();
        family.set_name(name.to_owned());
        family.set_help(help.to_owned());
        family.set_field_type(kind);
        family.mut_metric().push(sample);
    }

    pub(super) fn into_families(self) -> impl Iterator<Item = MetricFamily> {
        self.0.into_values()
    }
}
