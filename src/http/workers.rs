//! Moves long computations off the I/O threads.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::limits;

pub(super) async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> std::io::Result<T> {
    Ok(tokio::task::spawn_blocking(work).await?)
}

/// Bounds the memory of all image work together.
pub(super) struct ImageBudget {
    memory: Arc<Semaphore>,
    /// An encoded image is loaded whole before its pixels can be counted.
    bytes: Arc<Semaphore>,
}

impl ImageBudget {
    pub(super) fn new() -> Self {
        let budget = |size: u64| Arc::new(Semaphore::new(size as usize));
        Self { memory: budget(limits::IMAGE_MEMORY), bytes: budget(limits::IMAGE_BYTES) }
    }

    /// Room for an encoded image, unless it is over the limit.
    pub(super) async fn admit(&self, len: u64) -> Option<OwnedSemaphorePermit> {
        let len = (len <= limits::IMAGE_BYTES).then_some(len as u32)?;
        self.bytes.clone().acquire_many_owned(len).await.ok()
    }

    /// Waits until there is room for work that takes `memory` bytes.
    pub(super) async fn run<T: Send + 'static>(
        &self,
        memory: u64,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> std::io::Result<T> {
        let room = self.memory.clone().acquire_many_owned(memory.min(limits::IMAGE_MEMORY) as u32).await;
        off_thread(move || (work(), room).0).await
    }
}
