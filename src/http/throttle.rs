//! `-concurrentUploadLimitMB` and `-concurrentDownloadLimitMB`.
//!
//! A transfer may start whenever the bytes in flight are within the limit, whatever its own size,
//! so a file larger than the limit is still served.

use std::sync::Arc;

use prometheus::IntGauge;
use tokio::sync::Notify;

use crate::config::InFlightLimit;

const ALWAYS_COUNTED: u64 = 64 * 1024;

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("reject because inflight {direction} data {in_flight} > {limit}, and wait timeout")]
pub(super) struct Overloaded {
    direction: &'static str,
    in_flight: u64,
    limit: u64,
}

pub(super) struct Throttle {
    direction: &'static str,
    limit: InFlightLimit,
    in_flight: IntGauge,
    released: Notify,
}

/// Bytes in flight, until it is dropped.
pub(super) struct Share {
    throttle: Arc<Throttle>,
    bytes: u64,
}

impl Throttle {
    pub(super) fn new(direction: &'static str, limit: InFlightLimit, in_flight: IntGauge) -> Arc<Self> {
        Arc::new(Self { direction, limit, in_flight, released: Notify::new() })
    }

    pub(super) fn is_full(&self) -> bool {
        self.limit.bytes.is_some_and(|limit| self.in_flight.get().cast_unsigned() > limit)
    }

    pub(super) async fn wait_for_room(&self) -> Result<(), Overloaded> {
        let room = async {
            loop {
                let released = self.released.notified();
                if !self.is_full() {
                    break;
                }
                released.await;
            }
        };
        tokio::time::timeout(self.limit.timeout, room).await.map_err(|_| Overloaded {
            direction: self.direction,
            in_flight: self.in_flight.get().cast_unsigned(),
            limit: self.limit.bytes.unwrap_or_default(),
        })
    }

    /// With no limit only large transfers are counted, which keeps a shared counter off the fast path.
    pub(super) fn take(self: &Arc<Self>, bytes: u64) -> Option<Share> {
        let counts = self.limit.bytes.is_some() || bytes > ALWAYS_COUNTED;
        let mut share = counts.then(|| Share { throttle: self.clone(), bytes: 0 })?;
        share.grow_to(bytes);
        Some(share)
    }
}

impl Share {
    /// For a body that did not say how long it is.
    pub(super) fn grow_to(&mut self, bytes: u64) {
        let more = bytes.saturating_sub(self.bytes);
        self.bytes += more;
        self.throttle.in_flight.add(more.cast_signed());
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.throttle.in_flight.sub(self.bytes.cast_signed());
        self.throttle.released.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test]
    async fn a_full_throttle_refuses_after_its_timeout_and_admits_once_released() {
        let limit = InFlightLimit { bytes: Some(10), timeout: Duration::from_millis(5) };
        let throttle = Throttle::new("upload", limit, IntGauge::new("bytes", "In flight.").unwrap());
        let mut share = throttle.take(10).unwrap();
        assert!(!throttle.is_full());
        share.grow_to(11);
        let refusal = throttle.wait_for_room().await.unwrap_err();
        assert_eq!(refusal, Overloaded { direction: "upload", in_flight: 11, limit: 10 });
        assert_eq!(tokio::join!(throttle.wait_for_room(), async { drop(share) }).0, Ok(()));
    }
}
