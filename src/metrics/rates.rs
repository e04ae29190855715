//! The last few minutes of request rates, for the status page.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::requests::Work;

pub(crate) const INTERVAL: Duration = Duration::from_secs(2);
const SAMPLES: usize = 150;

static HISTORY: Mutex<VecDeque<Rates>> = Mutex::new(VecDeque::new());

/// Requests a second. Errors are answers of 500 and above.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rates {
    pub reads: f64,
    pub writes: f64,
    pub errors: f64,
}

/// Oldest first.
pub(crate) fn history() -> Vec<Rates> {
    HISTORY.lock().iter().copied().collect()
}

/// Keeps the history for as long as it is polled.
pub(crate) async fn keep_history() {
    let mut earlier = (Instant::now(), totals());
    loop {
        tokio::time::sleep(INTERVAL).await;
        let now = (Instant::now(), totals());
        let seconds = (now.0 - earlier.0).as_secs_f64();
        let [reads, writes, errors] =
            std::array::from_fn(|kind| (now.1[kind] - earlier.1[kind]) as f64 / seconds);
        let mut history = HISTORY.lock();
        if history.len() == SAMPLES {
            history.pop_front();
        }
        history.push_back(Rates { reads, writes, errors });
        earlier = now;
    }
}

fn totals() -> [u64; 3] {
    const READS: &[Work] = &[Work::Get, Work::Head];
    const WRITES: &[Work] = &[Work::Post, Work::Put, Work::Delete];
    let answered =
        |kinds: &[Work], least| kinds.iter().map(|kind| kind.answered(|status| status >= least)).sum::<u64>();
    [answered(READS, 0), answered(WRITES, 0), answered(READS, 500) + answered(WRITES, 500)]
}
