//! How many connections a listener holds, so that clients cannot take the descriptors that files need.
//!
//! Past its limit a listener still accepts, briefly and a few at a time: a probe gets its answer, and any other
//! client learns why it is refused.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use tokio::{
    net::{TcpListener, TcpStream},
    sync::{Notify, OwnedSemaphorePermit, Semaphore},
    time::{sleep, timeout},
};

/// How long a connection past the limit may stay.
const LONGEST_VISIT: Duration = Duration::from_secs(10);
/// The same while others wait for its place. Silent connections then delay the rest by a fraction of this each.
const SHORTEST_VISIT: Duration = Duration::from_millis(50);
/// Accepting fails when descriptors run out; trying again at once would only spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug)]
pub(crate) enum Listener {
    /// The main and the public port together.
    Http,
    Grpc,
    /// The port for metrics, or that for profiles.
    Side,
}

impl Listener {
    /// Files take up to half of the descriptors, and what is left here is for calls to other servers.
    fn limit(self, descriptors: u64) -> usize {
        let share = match self {
            Self::Http => descriptors / 3,
            Self::Grpc => descriptors / 16,
            Self::Side => descriptors / 128,
        };
        share.clamp(16, 1 << 24) as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[error("the server is at its limit of {0} connections, which follows its limit on open files")]
pub(crate) struct TooManyConnections(usize);

pub(crate) struct Gate {
    listener: Listener,
    limit: usize,
    places: Arc<Semaphore>,
    visits: Arc<Semaphore>,
    /// Ends the oldest visit.
    crowded: Arc<Notify>,
    warned_at: parking_lot::Mutex<Option<std::time::Instant>>,
}

/// A connection's place, until this is dropped.
pub(crate) struct Pass {
    _place: OwnedSemaphorePermit,
    visit: Option<(TooManyConnections, Arc<Notify>)>,
}

impl Gate {
    pub(crate) fn new(listener: Listener) -> Self {
        let descriptors = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
        let limit = listener.limit(descriptors.unwrap_or(u64::MAX));
        Self::sized(listener, limit, (limit / 16).clamp(4, 256))
    }

    fn sized(listener: Listener, limit: usize, visits: usize) -> Self {
        let (places, visits) = (Arc::new(Semaphore::new(limit)), Arc::new(Semaphore::new(visits)));
        Self { listener, limit, places, visits, crowded: Arc::default(), warned_at: None.into() }
    }

    /// A place for a connection that was just accepted. It waits for [`SHORTEST_VISIT`] at most.
    pub(crate) async fn admit(&self) -> Pass {
        if let Ok(place) = self.places.clone().try_acquire_owned() {
            return Pass { _place: place, visit: None };
        }
        let refusal = TooManyConnections(self.limit);
        self.warn(refusal);
        if self.visits.available_permits() == 0 {
            self.crowded.notify_one();
        }
        let place = self.visits.clone().acquire_owned().await.expect("the semaphore is never closed");
        Pass { _place: place, visit: Some((refusal, self.crowded.clone())) }
    }

    fn warn(&self, refusal: TooManyConnections) {
        let mut warned_at = self.warned_at.lock();
        if warned_at.is_none_or(|at| at.elapsed() > Duration::from_secs(60)) {
            *warned_at = Some(std::time::Instant::now());
            tracing::warn!("{:?} port: {refusal}", self.listener);
        }
    }
}

impl Pass {
    /// What to tell the client, if it is past the limit.
    pub(crate) fn refusal(&self) -> Option<TooManyConnections> {
        self.visit.as_ref().map(|&(refusal, _)| refusal)
    }

    /// Runs a connection to its end, or if it is past the limit, until its visit is over.
    pub(crate) async fn hold(self, connection: impl Future) {
        let over = async {
            let Some((_, crowded)) = &self.visit else { return std::future::pending().await };
            sleep(SHORTEST_VISIT).await;
            let _ = timeout(LONGEST_VISIT, crowded.notified()).await;
        };
        tokio::select! {
            biased;
            _ = connection => {}
            () = over => {}
        }
    }
}

/// The next connection. None is lost if the future is dropped.
pub(crate) async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok((socket, peer)) => {
                let _ = socket.set_nodelay(true);
                return (socket, peer);
            }
            Err(error) => tracing::warn!("cannot accept a connection: {error}"),
        }
        sleep(ACCEPT_PAUSE).await;
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use super::*;

    #[test]
    fn connections_leave_files_their_half() {
        for descriptors in [1024, 4096, 65_536, 1 << 20, 1 << 30, u64::MAX] {
            let listeners = [Listener::Http, Listener::Grpc, Listener::Side, Listener::Side];
            let places: usize = listeners.map(|listener| listener.limit(descriptors)).iter().sum();
            assert!((places + places / 16) as u64 <= descriptors / 2, "{places} of {descriptors}");
        }
    }

    #[tokio::test]
    async fn a_silent_visitor_makes_way_and_a_place_is_free_once_its_connection_ends() {
        let gate = Gate::sized(Listener::Http, 1, 1);
        let (first, second) = (gate.admit().await, gate.admit().await);
        assert_eq!((first.refusal(), second.refusal()), (None, Some(TooManyConnections(1))));
        let [first, second] = [first, second].map(|pass| tokio::spawn(pass.hold(pending::<()>())));

        assert!(gate.admit().await.refusal().is_some());
        second.await.unwrap();
        first.abort();
        assert!(first.await.unwrap_err().is_cancelled());
        assert_eq!(gate.admit().await.refusal(), None);
    }
}
