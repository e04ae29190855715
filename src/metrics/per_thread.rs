//! Counts that every request adds to. Each thread keeps its own, so that cores never pass a cache line between
//! them, and a scrape adds them up.

use std::{
    array,
    sync::{
        OnceLock,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use super::family::{DURATION_BOUNDS, SHORTEST_DURATION, Snapshot, duration_bounds};

/// Threads beyond this many share.
const SLOTS: usize = 64;

pub(super) struct PerThread<T>([OnceLock<Box<Apart<T>>>; SLOTS]);

/// Processors fetch cache lines in pairs.
#[derive(Default)]
#[repr(align(128))]
struct Apart<T>(T);

impl<T: Default> PerThread<T> {
    pub(super) const fn new() -> Self {
        Self([const { OnceLock::new() }; SLOTS])
    }

    pub(super) fn mine(&self) -> &T {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static SLOT: usize = THREADS.fetch_add(1, Relaxed) % SLOTS);
        &self.0[SLOT.with(|slot| *slot)].get_or_init(Box::default).0
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &T> + Clone {
        self.0.iter().filter_map(|slot| Some(&slot.get()?.0))
    }

    pub(super) fn is_used(&self) -> bool {
        self.all().next().is_some()
    }
}

pub(super) struct Counts<const N: usize>([AtomicU64; N]);

impl<const N: usize> Default for Counts<N> {
    fn default() -> Self {
        Self([const { AtomicU64::new(0) }; N])
    }
}

impl<const N: usize> Counts<N> {
    /// The last count also takes all beyond it.
    pub(super) fn count(&self, index: usize) {
        self.0[index.min(N - 1)].fetch_add(1, Relaxed);
    }

    pub(super) fn total<'a>(parts: impl Iterator<Item = &'a Self> + Clone) -> [u64; N] {
        array::from_fn(|index| parts.clone().map(|part| part.0[index].load(Relaxed)).sum())
    }
}

/// A histogram with the bounds of [`duration_bounds`].
#[derive(Default)]
pub(super) struct Durations {
    buckets: Counts<{ DURATION_BOUNDS + 1 }>,
    microseconds: AtomicU64,
}

impl Durations {
    pub(super) fn observe(&self, took: Duration) {
        let nanoseconds = took.as_nanos() as u64;
        let doublings = nanoseconds.div_ceil(SHORTEST_DURATION.as_nanos() as u64).next_power_of_two().ilog2();
        self.buckets.count(doublings as usize);
        self.microseconds.fetch_add((nanoseconds + 500) / 1000, Relaxed);
    }

    pub(super) fn report<'a>(
        parts: impl Iterator<Item = &'a Self> + Clone,
        snapshot: &mut Snapshot,
        name: &str,
        help: &str,
        labels: &[(&str, &str)],
    ) {
        let counts = Counts::total(parts.clone().map(|part| &part.buckets));
        let seconds = parts.map(|part| part.microseconds.load(Relaxed) as f64 / 1e6).sum();
        snapshot.add_histogram(name, help, labels, &duration_bounds(), &counts, seconds);
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    #[test]
    fn the_threads_add_up_and_a_bound_belongs_to_its_bucket() {
        let durations = PerThread::<Durations>::new();
        let observe = || {
            for microseconds in [0, 100, 101, 200, 201, 1_000_000_000] {
                durations.mine().observe(Duration::from_micros(microseconds));
            }
        };
        thread::scope(|scope| (0..3).for_each(|_| drop(scope.spawn(observe))));
        let counts = Counts::total(durations.all().map(|part| &part.buckets));
        assert_eq!((&counts[..4], counts[DURATION_BOUNDS]), (&[6, 6, 3, 0][..], 3));
    }
}
