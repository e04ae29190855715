//! Vacuums and scrubs.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use prometheus::{HistogramVec, IntCounterVec, IntGaugeVec};

use super::family::{counters, durations, gauges};

static COMPACTIONS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters("vacuuming_compact_count", "Counter of volume vacuuming Compact counter", &["success"])
});
static COMMITS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters("vacuuming_commit_count", "Counter of volume vacuuming commit counter", &["success"])
});
static VACUUM_SECONDS: LazyLock<HistogramVec> = LazyLock::new(|| {
    durations(
        "vacuuming_seconds",
        "Bucketed histogram of volume server vacuuming processing time.",
        &["type"],
    )
});
static LAST_SCRUB: LazyLock<IntGaugeVec> = LazyLock::new(|| {
    gauges("scrub_last_time_seconds", "Last scrub execution time, as seconds since UNIX epoch.", &["mode"])
});
static BROKEN_VOLUMES: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters(
        "scrub_volume_failures",
        "Counter of overall volumes with issues detected during scrubbing.",
        &["mode"],
    )
});

#[derive(Clone, Copy)]
pub(crate) enum VacuumStep {
    Compact,
    Commit,
}

pub(crate) fn record_vacuum(step: VacuumStep, succeeded: bool, took: Duration) {
    let (outcomes, name) = match step {
        VacuumStep::Compact => (&COMPACTIONS, "compact"),
        VacuumStep::Commit => (&COMMITS, "commit"),
    };
    outcomes.with_label_values(&[succeeded.to_string()]).inc();
    VACUUM_SECONDS.with_label_values(&[name]).observe(took.as_secs_f64());
}

/// For plain and for encoded volumes. `mode` is its name in the contract, such as `FULL`.
pub(crate) fn record_scrub(mode: &str, broken_volumes: usize) {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    LAST_SCRUB.with_label_values(&[mode]).set(now.as_secs().cast_signed());
    BROKEN_VOLUMES.with_label_values(&[mode]).inc_by(broken_volumes as u64);
}
