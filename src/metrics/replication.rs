//! Writes and deletes that are passed on to other replicas.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use prometheus::IntCounterVec;

use super::family::{Snapshot, counters, full_name};
use super::per_thread::{Counts, Durations, PerThread};

const TARGET_BOUNDS: [f64; 5] = [1.0, 2.0, 3.0, 4.0, 5.0];
const OPERATIONS: [&str; 2] = ["write", "delete"];
const RESULTS: [&str; 2] = ["success", "failure"];

#[derive(Default)]
struct Targets {
    buckets: Counts<{ TARGET_BOUNDS.len() + 1 }>,
    sum: AtomicU64,
}

#[derive(Default)]
struct Tally {
    durations: Durations,
    by_result: Counts<{ RESULTS.len() }>,
}

static TARGETS: PerThread<Targets> = PerThread::new();
static TALLIES: [PerThread<Tally>; OPERATIONS.len()] = [const { PerThread::new() }; OPERATIONS.len()];
static FAILURES: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters(
        "replication_failures_total",
        "Counter of replication failures by operation and reason (timeout, connection_refused, context_cancelled, server_error).",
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
    let targets = TARGETS.mine();
    targets.buckets.count(count.saturating_sub(1));
    targets.sum.fetch_add(count as u64, Relaxed);
}

/// Records an operation that went to at least one other replica.
pub(crate) fn record(operation: Operation, took: Duration, outcome: Result<(), Failure>) {
    let tally = TALLIES[operation as usize].mine();
    tally.durations.observe(took);
    tally.by_result.count(outcome.is_err().into());
    if let Err(failure) = outcome {
        let reason = match failure {
            Failure::Timeout => "timeout",
            Failure::ConnectionRefused => "connection_refused",
            Failure::ServerError => "server_error",
        };
        FAILURES.with_label_values(&[OPERATIONS[operation as usize], reason]).inc();
    }
}

pub(super) fn measure(snapshot: &mut Snapshot) {
    let counts = Counts::total(TARGETS.all().map(|targets| &targets.buckets));
    let sum: u64 = TARGETS.all().map(|targets| targets.sum.load(Relaxed)).sum();
    let help = "Histogram of replica targets count per replication operation.";
    snapshot.add_histogram(&full_name("replication_targets"), help, &[], &TARGET_BOUNDS, &counts, sum as f64);

    for (operation, tallies) in OPERATIONS.into_iter().zip(&TALLIES).filter(|(_, tallies)| tallies.is_used())
    {
        let durations = tallies.all().map(|tally| &tally.durations);
        let (name, help) = (
            full_name("replication_seconds"),
            "Bucketed histogram of replication operation duration in seconds.",
        );
        Durations::report(durations, snapshot, &name, help, &[("operation", operation)]);
        let counts = Counts::total(tallies.all().map(|tally| &tally.by_result));
        for (result, count) in RESULTS.into_iter().zip(counts).filter(|&(_, count)| count > 0) {
            let (name, help) = (
                full_name("replication_operations_total"),
                "Counter of replication operations by type (write, delete) and result (success, failure).",
            );
            snapshot.add(&name, help, &[("operation", operation), ("result", result)], count as f64);
        }
    }
}
