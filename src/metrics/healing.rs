//! Damage, what became of it, and the background scrubber's work.

use std::sync::LazyLock;
use std::time::SystemTime;

use prometheus::{IntCounter, IntCounterVec, IntGaugeVec};

use super::family::{counter, counters, gauges};

static DAMAGE: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters("damage_total", "Damaged needles and shard blocks, by what became of them.", &["event"])
});
pub(crate) static SCRUBBED_BYTES: LazyLock<IntCounter> =
    LazyLock::new(|| counter("scrubber_bytes_total", "Bytes that the background scrubber has checked."));
static LAST_PASS: LazyLock<IntGaugeVec> = LazyLock::new(|| {
    gauges("scrubber_last_pass_seconds", "When a folder's last pass ended, in seconds since 1970.", &["name"])
});

#[derive(Clone, Copy)]
pub(crate) enum Damage {
    Found,
    Mended,
    BeyondRepair,
}

impl Damage {
    pub(crate) fn count(self) {
        self.counter().inc();
    }

    pub(crate) fn total(self) -> u64 {
        self.counter().get()
    }

    fn counter(self) -> IntCounter {
        DAMAGE.with_label_values(&[match self {
            Self::Found => "found",
            Self::Mended => "mended",
            Self::BeyondRepair => "beyond_repair",
        }])
    }
}

pub(crate) fn record_pass(folder: &str) {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    LAST_PASS.with_label_values(&[folder]).set(now.as_secs().cast_signed());
}
