//! Writes and deletes that are passed on to other replicas.

use std::sync::LazyLock;
use std::time::Duration;

use prometheus::{Histogram, HistogramVec, IntCounterVec};

use super::family::{counters, durations, histogram};

pub(super) static TARGETS: LazyLock<Histogram> = LazyLock::new(|| {
    histogram(
        "replication_targets",
        "Other replicas that each write or delete went to.",
        &[1.0, 2.0, 3.0, 4.0, 5.0],
    )
});
static SECONDS: LazyLock<HistogramVec> = LazyLock::new(|| {
    durations("replication_seconds", "Time taken by replicated operations.", &["operation"])
});
static OPERATIONS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters("replication_operations_total", "Replicated operations, by outcome.", &["operation", "result"])
});
static FAILURES: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters(
        "replication_failures_total",
        "Replicated operations that failed, by cause.",
        &["operation", "reason"],
    )
});

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    Write,
    Delete,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    Timeout,
    ConnectionRefused,
    ServerError,
}

/// Records how many other replicas a write or delete goes to, also when that is none.
pub(crate) fn record_targets(count: usize) {
    TARGETS.observe(count as f64);
}

/// Records an operation that went to at least one other replica.
pub(crate) fn record(operation: Operation, took: Duration, outcome: Result<(), Failure>) {
    let operation = match operation {
        Operation::Write => "write",
        Operation::Delete => "delete",
    };
    SECONDS.with_label_values(&[operation]).observe(took.as_secs_f64());
    OPERATIONS.with_label_values(&[operation, if outcome.is_ok() { "success" } else { "failure" }]).inc();
    if let Err(failure) = outcome {
        let reason = match failure {
            Failure::Timeout => "timeout",
            Failure::ConnectionRefused => "connection_refused",
            Failure::ServerError => "server_error",
        };
        FAILURES.with_label_values(&[operation, reason]).inc();
    }
}
