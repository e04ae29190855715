//! Rebuilds and scrubs of shards.

use std::sync::LazyLock;
use std::time::Duration;

use prometheus::{HistogramVec, IntCounterVec};

use super::family::{counters, durations};

static REBUILDS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters("ec_rebuild_total", "Counter of EC shard rebuild operations by result.", &["result"])
});
static REBUILD_SECONDS: LazyLock<HistogramVec> = LazyLock::new(|| {
    durations(
        "ec_rebuild_seconds",
        "Bucketed histogram of EC shard rebuild/reconstruct duration by result.",
        &["result"],
    )
});
static BROKEN_SHARDS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters(
        "scrub_shard_failures",
        "Counter of overall EC shards with issues detected during scrubbing.",
        &["mode"],
    )
});

pub(crate) fn count_broken_shards(mode: &str, count: usize) {
    BROKEN_SHARDS.with_label_values(&[mode]).inc_by(count as u64);
}

pub(crate) fn record_rebuild(succeeded: bool, duration: Duration) {
    let labels = [if succeeded { "success" } else { "failure" }];
    REBUILDS.with_label_values(&labels).inc();
    REBUILD_SECONDS.with_label_values(&labels).observe(duration.as_secs_f64());
}
