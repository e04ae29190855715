//! Holds a long job to a number of bytes a second, so that it leaves the disk and the network to requests.

use std::{
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// Time that a job spent on other things counts as its pause, but only so much: a stall earns no burst.
const MAX_CREDIT: Duration = Duration::from_millis(100);

/// One job's budget. Clones share it, and the default has no limit.
#[derive(Clone, Default)]
pub(crate) struct Throttle(Option<Arc<Budget>>);

struct Budget {
    bytes_per_second: u64,
    /// When all bytes so far would have been moved at that rate.
    due: Mutex<Instant>,
}

impl Throttle {
    pub(crate) fn new(bytes_per_second: Option<u64>) -> Self {
        let budget = |bytes_per_second| Budget { bytes_per_second, due: Mutex::new(Instant::now()) };
        Self(bytes_per_second.filter(|&rate| rate > 0).map(budget).map(Arc::new))
    }

    /// Accounts for `bytes` that were just moved, and waits if that was too soon.
    pub(crate) async fn pace(&self, bytes: usize) {
        if let Some(pause) = self.pause_after(bytes, Instant::now()) {
            tokio::time::sleep(pause).await;
        }
    }

    /// [`Throttle::pace`] for a job on a thread of its own.
    pub(crate) fn pace_blocking(&self, bytes: usize) {
        if let Some(pause) = self.pause_after(bytes, Instant::now()) {
            thread::sleep(pause);
        }
    }

    fn pause_after(&self, bytes: usize, now: Instant) -> Option<Duration> {
        let budget = self.0.as_ref()?;
        let mut due = budget.due.lock();
        let cost = Duration::from_secs_f64(bytes as f64 / budget.bytes_per_second as f64);
        *due = (*due).max(now.checked_sub(MAX_CREDIT).unwrap_or(now)) + cost;
        due.checked_duration_since(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_add_up_to_the_rate_and_idle_time_is_not_saved_up() {
        let throttle = Throttle::new(Some(1000));
        let later = Instant::now() + Duration::from_secs(60);
        assert_eq!(throttle.pause_after(50, later), None);
        assert_eq!(throttle.pause_after(550, later), Some(Duration::from_millis(500)));
        assert_eq!(throttle.clone().pause_after(1000, later), Some(Duration::from_millis(1500)));
        assert_eq!(Throttle::new(Some(0)).pause_after(usize::MAX, later), None);
    }
}
