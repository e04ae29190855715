//! HTTP/2 on the HTTPS port.

use std::{convert::Infallible, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, future::join_all, stream};
use http_body::Frame;
use http_body_util::{BodyExt, Full, StreamBody, combinators::BoxBody};
use hyper::client::conn::http2::{self, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo};

use super::{pki::Authority, *};

type Body = BoxBody<Bytes, Infallible>;

#[derive(Clone)]
struct Http2(SendRequest<Body>);

impl Http2 {
    async fn open(ca: &Authority, server: &VolumeServer) -> Self {
        let mut config = ca.client_config(None);
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        let socket = tokio::net::TcpStream::connect(server.address()).await.unwrap();
        let connector = tokio_rustls::TlsConnector::from(Arc::new(config));
        let stream = connector.connect("127.0.0.1".try_into().unwrap(), socket).await.unwrap();
        assert_eq!(stream.get_ref().1.alpn_protocol(), Some(&b"h2"[..]), "{:?}", server.kind);
        let (sender, connection) =
            http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await.unwrap();
        tokio::spawn(connection);
        Self(sender)
    }

    async fn send(&self, method: &str, fid: Fid, body: Body) -> hyper::Result<(u16, Bytes)> {
        let request = ::http::Request::builder().method(method).uri(format!("https://127.0.0.1/{fid}"));
        let response = self.0.clone().send_request(request.body(body).unwrap()).await?;
        Ok((response.status().as_u16(), response.collect().await?.to_bytes()))
    }

    async fn ask(&self, method: &str, fid: Fid, data: &[u8]) -> (u16, Bytes) {
        self.send(method, fid, Full::from(data.to_vec()).boxed()).await.unwrap()
    }
}

fn https_cluster(ca: &Authority) -> Cluster {
    let cluster = Cluster::start();
    ca.issue("volume").install(&cluster.sandbox, "volume");
    cluster.sandbox.write("security.toml", "[https.volume]\ncert='volume.crt'\nkey='volume.key'");
    cluster
}

#[test]
fn files_are_written_read_and_deleted_side_by_side_on_one_connection() {
    let ca = Authority::new("ca");
    let cluster = https_cluster(&ca);
    for (volume, kind) in [(1, Go), (2, Ours)] {
        let mut server = cluster.volume_server(kind).start();
        server.allocate(volume);
        let client = block_on(Http2::open(&ca, &server));
        let life = async |(key, len)| {
            let (fid, data) = (Fid::new(volume, key), noise(key, len));
            assert_eq!(client.ask("PUT", fid, &data).await.0, 201);
            assert!(client.ask("GET", fid, b"").await == (200, data.into()), "{kind:?} {len}");
            assert_eq!(client.ask("HEAD", fid, b"").await, (200, Bytes::new()));
            assert_eq!(client.ask("DELETE", fid, b"").await.0, 202);
            assert_eq!(client.ask("GET", fid, b"").await.0, 404);
        };
        block_on(join_all((1..).zip([1, 5000, 70_000, 3 << 20]).map(life)));
        // A refusal has a body, which an answer to HEAD must not.
        let refused = block_on(client.ask("HEAD", Fid::new(volume, 0), b""));
        assert!(refused.0 >= 400 && refused.1.is_empty(), "{kind:?} {refused:?}");
        server.stop();
    }
}

#[test]
fn a_stalled_upload_is_refused_and_an_idle_connection_closed() {
    let ca = Authority::new("ca");
    let cluster = https_cluster(&ca);
    let server = cluster.volume_server(Ours).flags(["-idleTimeout=1"]).start();
    server.allocate(1);
    let client = block_on(Http2::open(&ca, &server));
    let half = stream::iter([Ok(Frame::data(Bytes::from("half")))]).chain(stream::pending());
    let (status, message) =
        block_on(client.send("PUT", Fid::new(1, 1), BodyExt::boxed(StreamBody::new(half)))).unwrap();
    assert!(status == 400 && String::from_utf8_lossy(&message).contains("stopped sending"), "{message:?}");
    assert_eq!(block_on(client.ask("GET", Fid::new(1, 1), b"")).0, 404);
    wait_until("the connection is closed", || client.0.is_closed());
}
