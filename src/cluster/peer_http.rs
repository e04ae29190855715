//! HTTP to other volume servers, over connections that are kept alive.

use std::collections::{HashMap, VecDeque};
use std::convert::Infallible;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, stream};
use http::header::HOST;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri};
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use parking_lot::{Mutex, RwLock};
use tokio::time::timeout;

use super::Dialer;
use crate::config::ServerAddress;
use crate::security::Sources;

/// How long a peer may take to answer, or to send the next piece of its answer.
const PATIENCE: Duration = Duration::from_secs(30);
/// A request with a body is given the time to send it at this rate too.
const SLOWEST_BYTES_PER_SECOND: u64 = 1 << 20;
const IDLE_CONNECTIONS_PER_PEER: usize = 256;
/// A needle's pairs come back as headers, and may be many.
const MAX_HEADERS_OF_A_FILE: usize = 1024;

/// A request that can be sent to several peers, or to one again. It must be safe to repeat.
pub(crate) struct PeerRequest {
    pub method: Method,
    /// The path and query.
    pub uri: Uri,
    pub headers: HeaderMap,
    pub body: Vec<Bytes>,
}

pub(crate) struct PeerResponse {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: PeerBody,
}

pub(crate) struct PeerHttp {
    dialer: Arc<Dialer>,
    allowed: Sources,
    protocol: http1::Builder,
    pools: RwLock<HashMap<ServerAddress, Arc<Pool>>>,
}

struct Pool {
    host: HeaderValue,
    idle: Mutex<Vec<SendRequest<Outgoing>>>,
}

impl PeerHttp {
    pub(crate) fn for_changes(dialer: Arc<Dialer>, allowed: Sources) -> Self {
        Self { dialer, allowed, protocol: http1::Builder::new(), pools: RwLock::default() }
    }

    /// The parser clears room for all the headers that it allows before each answer, so changes go without.
    pub(crate) fn for_reads(dialer: Arc<Dialer>) -> Self {
        let mut client = Self::for_changes(dialer, Sources::Any);
        client.protocol.max_headers(MAX_HEADERS_OF_A_FILE);
        client
    }

    /// Returns once the head of the answer is in, or the peer has had its time.
    pub(crate) async fn send(&self, peer: &ServerAddress, request: &PeerRequest) -> io::Result<PeerResponse> {
        let len: u64 = request.body.iter().map(|piece| piece.len() as u64).sum();
        let patience = PATIENCE + Duration::from_secs(len / SLOWEST_BYTES_PER_SECOND);
        timeout(patience, self.send_on_any_connection(peer, request)).await?
    }

    async fn send_on_any_connection(
        &self,
        peer: &ServerAddress,
        request: &PeerRequest,
    ) -> io::Result<PeerResponse> {
        let pool = self.pool(peer)?;
        // The peer may close an idle connection just as it is used, which says nothing of its health.
        if let Some(kept) = pool.take()
            && let Ok(response) = exchange(&pool, kept, request).await
        {
            return Ok(response);
        }
        let fresh = Box::pin(self.connect(peer)).await?;
        exchange(&pool, fresh, request).await.map_err(io::Error::other)
    }

    async fn connect(&self, peer: &ServerAddress) -> io::Result<SendRequest<Outgoing>> {
        let stream = TokioIo::new(self.dialer.http_within(peer, self.allowed).await?);
        let (sender, connection) = self.protocol.handshake(stream).await.map_err(io::Error::other)?;
        tokio::spawn(connection);
        Ok(sender)
    }

    fn pool(&self, peer: &ServerAddress) -> io::Result<Arc<Pool>> {
        if let Some(pool) = self.pools.read().get(peer) {
            return Ok(pool.clone());
        }
        let host = HeaderValue::try_from(peer.http()).map_err(io::Error::other)?;
        let mut pools = self.pools.write();
        // Where servers come and go under new addresses, the pools of those that went would pile up.
        pools.retain(|_, pool| {
            Arc::strong_count(pool) > 1 || pool.idle.lock().iter().any(|kept| !kept.is_closed())
        });
        Ok(pools
            .entry(peer.clone())
            .or_insert_with(|| Arc::new(Pool { host, idle: Mutex::default() }))
            .clone())
    }
}

impl Pool {
    /// The connection used last, so that those that a burst opened can time out.
    fn take(&self) -> Option<SendRequest<Outgoing>> {
        let mut idle = self.idle.lock();
        std::iter::from_fn(|| idle.pop()).find(|kept| !kept.is_closed())
    }
}

async fn exchange(
    pool: &Arc<Pool>,
    mut connection: SendRequest<Outgoing>,
    request: &PeerRequest,
) -> hyper::Result<PeerResponse> {
    let mut outgoing = http::Request::new(Outgoing(request.body.clone().into()));
    *outgoing.method_mut() = request.method.clone();
    *outgoing.uri_mut() = request.uri.clone();
    *outgoing.headers_mut() = request.headers.clone();
    outgoing.headers_mut().insert(HOST, pool.host.clone());
    connection.ready().await?;
    let (head, incoming) = connection.send_request(outgoing).await?.into_parts();
    let body = PeerBody { incoming, ended: false, connection: Some(connection), pool: pool.clone() };
    Ok(PeerResponse { status: head.status, headers: head.headers, body })
}

/// Its connection is kept for the next request if it is read to the end.
pub(crate) struct PeerBody {
    incoming: Incoming,
    ended: bool,
    connection: Option<SendRequest<Outgoing>>,
    pool: Arc<Pool>,
}

impl PeerBody {
    pub(crate) fn is_finished(&self) -> bool {
        self.ended || self.incoming.is_end_stream()
    }

    /// The next piece. A body that ends early is an error.
    pub(crate) async fn next(&mut self) -> io::Result<Option<Bytes>> {
        while !self.is_finished() {
            match timeout(PATIENCE, self.incoming.frame()).await? {
                None => self.ended = true,
                Some(frame) => {
                    if let Ok(piece) = frame.map_err(io::Error::other)?.into_data() {
                        return Ok(Some(piece));
                    }
                }
            }
        }
        Ok(None)
    }

    /// The whole body, which must be no longer than `limit`.
    pub(crate) async fn collect(mut self, limit: u64) -> io::Result<Vec<u8>> {
        let mut all = Vec::new();
        while let Some(piece) = self.next().await? {
            if (all.len() + piece.len()) as u64 > limit {
                return Err(io::Error::other(format!("the answer is over the limit of {limit} bytes")));
            }
            all.extend_from_slice(&piece);
        }
        Ok(all)
    }

    pub(crate) fn into_stream(self) -> impl Stream<Item = io::Result<Bytes>> {
        stream::try_unfold(self, |mut body| async move { Ok(body.next().await?.map(|piece| (piece, body))) })
    }
}

impl Drop for PeerBody {
    fn drop(&mut self) {
        if self.is_finished() {
            let mut idle = self.pool.idle.lock();
            if idle.len() < IDLE_CONNECTIONS_PER_PEER {
                idle.extend(self.connection.take());
            }
        }
    }
}

/// A request body, sent from the buffers it is in.
struct Outgoing(VecDeque<Bytes>);

impl Body for Outgoing {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        Poll::Ready(self.0.pop_front().map(|piece| Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.0.iter().map(|piece| piece.len() as u64).sum())
    }
}
