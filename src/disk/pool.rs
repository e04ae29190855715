//! The threads that wait for a disk, so that those serving the network never do.

use std::{
    collections::VecDeque,
    panic::{self, AssertUnwindSafe},
    sync::Arc,
    thread,
    time::Duration,
};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::oneshot;

/// Enough to keep a device's queue full, and all that a hung one can tie up.
const MAX_THREADS: usize = 32;
const IDLE_LIFETIME: Duration = Duration::from_secs(30);

/// Runs a long blocking job, such as loading or compacting a volume, on a thread that no request waits for.
pub(crate) async fn background<T: Send + 'static>(job: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(job).await.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(value) => value,
        Err(Ok(cause)) => panic::resume_unwind(cause),
        // The runtime is shutting down, and this task with it.
        Err(Err(_)) => std::future::pending().await,
    }
}

/// Threads start when there is work for them, and end when there has been none for a while.
#[derive(Default)]
pub(super) struct Pool {
    state: Mutex<State>,
    work_arrived: Condvar,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    threads: usize,
}

impl Pool {
    pub(super) fn run<T, F>(self: &Arc<Self>, job: F) -> impl Future<Output = T> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> T + Send + 'static,
    {
        let (reply, outcome) = oneshot::channel();
        self.submit(Box::new(move || drop(reply.send(panic::catch_unwind(AssertUnwindSafe(job))))));
        async {
            outcome
                .await
                .expect("the pool runs every job")
                .unwrap_or_else(|cause| panic::resume_unwind(cause))
        }
    }

    fn submit(self: &Arc<Self>, job: Box<dyn FnOnce() + Send>) {
        self.state.lock().jobs.push_back(job);
        if self.work_arrived.notify_one() {
            return;
        }
        let mut state = self.state.lock();
        if state.threads < MAX_THREADS && !state.jobs.is_empty() {
            let pool = self.clone();
            match thread::Builder::new().name("disk".to_owned()).spawn(move || pool.work()) {
                Ok(_) => state.threads += 1,
                Err(error) => {
                    tracing::error!("cannot start a disk thread, so the job waits for another: {error}")
                }
            }
        }
    }

    fn work(&self) {
        let mut state = self.state.lock();
        loop {
            if let Some(job) = state.jobs.pop_front() {
                MutexGuard::unlocked(&mut state, job);
            } else if self.work_arrived.wait_for(&mut state, IDLE_LIFETIME).timed_out()
                && state.jobs.is_empty()
            {
                state.threads -= 1;
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Barrier, mpsc};

    use futures_util::future::join_all;

    use super::*;

    #[tokio::test]
    async fn a_hung_disk_ties_up_only_its_own_bounded_threads() {
        let (hung, healthy) = (Arc::<Pool>::default(), Arc::<Pool>::default());
        let (entered, entries) = mpsc::channel();
        let release = Arc::new(Barrier::new(MAX_THREADS + 1));
        let hang = |_| {
            let (entered, release) = (entered.clone(), release.clone());
            hung.run(move || drop((entered.send(()), release.wait())))
        };
        let stuck: Vec<_> = (0..MAX_THREADS).map(hang).collect();
        assert_eq!(entries.iter().take(MAX_THREADS).count(), MAX_THREADS);

        let queued = hung.run(|| "late");
        assert_eq!(hung.state.lock().threads, MAX_THREADS);
        assert_eq!(healthy.run(|| "prompt").await, "prompt");

        release.wait();
        join_all(stuck).await;
        assert_eq!(queued.await, "late");
    }
}
