//! The wall clock of a machine with a faulty disk.

use std::time::{Duration, SystemTime};

/// It runs with the real one until it is stopped.
#[derive(Clone, Copy, Default)]
pub(super) struct Clock {
    stopped_at: Option<SystemTime>,
    shift_seconds: i64,
}

impl Clock {
    pub(super) fn stopped_at(time: SystemTime) -> Self {
        Self { stopped_at: Some(time), shift_seconds: 0 }
    }

    pub(super) fn shift(&mut self, seconds: i64) {
        self.shift_seconds += seconds;
    }

    pub(super) fn now(self) -> SystemTime {
        let base = self.stopped_at.unwrap_or_else(SystemTime::now);
        let shift = Duration::from_secs(self.shift_seconds.unsigned_abs());
        if self.shift_seconds < 0 { base - shift } else { base + shift }
    }
}
