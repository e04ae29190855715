//! Answers that come as a stream of messages.

use futures_util::{FutureExt, StreamExt, future, stream};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use super::Result;

pub(super) type Answers<T> = tonic::codegen::BoxStream<T>;

/// Where a job puts its messages.
pub(super) struct Outlet<T>(mpsc::Sender<Result<T>>);

impl<T> Outlet<T> {
    /// Waits while the caller is behind, which is what bounds the memory of a stream.
    pub(super) async fn send(&self, message: T) {
        // The receiver goes only together with the job itself.
        let _ = self.0.send(Ok(message)).await;
    }

    /// For a job to tell how many bytes it has done. Now and then that becomes a message, which is left out
    /// rather than waited for if the caller is behind.
    pub(super) fn progress(&self, render: fn(i64) -> T) -> impl FnMut(u64) + use<T> {
        const REPORT_EVERY: u64 = 128 << 20;
        let (sender, mut reported) = (self.0.clone(), 0);
        move |done| {
            if done > reported + REPORT_EVERY {
                reported = done;
                let _ = sender.try_send(Ok(render(done.cast_signed())));
            }
        }
    }
}

/// The messages that `job` sends, and then its error if it fails. It is dropped when the caller goes away.
pub(super) fn produce<T, F>(job: impl FnOnce(Outlet<T>) -> F) -> Answers<T>
where
    T: Send + 'static,
    F: Future<Output = Result<()>> + Send + 'static,
{
    let (sender, receiver) = mpsc::channel(1);
    let job = job(Outlet(sender.clone()));
    let work = async move {
        if let Err(status) = job.await {
            let _ = sender.send(Err(status)).await;
        }
    };
    let work = work.into_stream().filter_map(|()| future::ready(None));
    Box::pin(stream::select(ReceiverStream::new(receiver), work))
}
