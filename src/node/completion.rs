//! Work that must not stop half-way when its caller goes away.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures_util::future::{BoxFuture, FutureExt};

/// Runs `work` on the caller's task, but hands it to a task of its own if the caller goes away. A client
/// that hangs up must not leave a change on some replicas only.
pub(super) fn to_completion<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> impl Future<Output = T> {
    ToCompletion(Some(work.boxed()))
}

struct ToCompletion<T: Send + 'static>(Option<BoxFuture<'static, T>>);

impl<T: Send + 'static> Future for ToCompletion<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        let output = ready!(self.0.as_mut().expect("polled after completion").poll_unpin(cx));
        self.0 = None;
        Poll::Ready(output)
    }
}

impl<T: Send + 'static> Drop for ToCompletion<T> {
    fn drop(&mut self) {
        if let Some(unfinished) = self.0.take()
            && !std::thread::panicking()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(unfinished);
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn work_outlives_its_caller() {
        let ((resume, resumed), (finish, finished)) = (oneshot::channel(), oneshot::channel());
        let abandoned = to_completion(async { finish.send(resumed.await) }).now_or_never();
        assert!(abandoned.is_none());
        resume.send(7).unwrap();
        assert_eq!(finished.await, Ok(Ok(7)));
    }
}
