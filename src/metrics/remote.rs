//! Traffic with object stores, which their providers bill for, and moves between tiers.

use std::sync::LazyLock;

use http::{Method, StatusCode};
use prometheus::IntCounterVec;

use super::family::counters;

static REQUESTS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters("remote_requests_total", "Requests to object stores, retries included.", &["type", "code"])
});
static BYTES: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters("remote_bytes_total", "Bytes sent to object stores, and received.", &["direction"])
});
static MOVES: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters(
        "tier_moves_total",
        "Moves of a volume to a tier and back, by outcome.",
        &["operation", "result"],
    )
});

#[derive(Clone, Copy)]
pub(crate) enum Move {
    Upload,
    Download,
}

impl Move {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Upload => "upload",
            Self::Download => "download",
        }
    }
}

/// There is no `status` if no answer came.
pub(crate) fn count_request(method: &Method, status: Option<StatusCode>) {
    REQUESTS.with_label_values(&[method.as_str(), status.as_ref().map_or("none", StatusCode::as_str)]).inc();
}

pub(crate) fn count_sent(bytes: u64) {
    BYTES.with_label_values(&["sent"]).inc_by(bytes);
}

pub(crate) fn count_received(bytes: u64) {
    BYTES.with_label_values(&["received"]).inc_by(bytes);
}

pub(crate) fn count_move(kind: Move, succeeded: bool) {
    MOVES.with_label_values(&[kind.name(), if succeeded { "success" } else { "failure" }]).inc();
}
