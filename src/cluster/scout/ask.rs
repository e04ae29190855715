//! The ways to ask one server what it runs. Each may be closed, so the next is tried.

use std::{
    io,
    time::{Duration, Instant},
};

use bytes::Bytes;
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::rt::TokioIo;
use tonic::transport::Channel;

use super::{Program, reflection};
use crate::{
    cluster::{Dialer, MAX_MESSAGE_LEN},
    config::ServerAddress,
    proto::{
        master_pb::{GetMasterConfigurationRequest, VolumeListRequest, seaweed_client::SeaweedClient},
        volume_server_pb::{VolumeServerStatusRequest, volume_server_client::VolumeServerClient},
    },
    security::Stream,
};

const PATIENCE: Duration = Duration::from_secs(3);
/// An older master sends every volume along with the list of servers.
const LISTING_PATIENCE: Duration = Duration::from_secs(30);
const MAX_PAGE_LEN: usize = 16 << 20;

pub(super) struct Master {
    pub(super) address: ServerAddress,
    pub(super) program: Program,
    pub(super) leader: Option<ServerAddress>,
    /// For volumes, in bytes.
    pub(super) size_limit: u64,
    /// Only the leader gives one.
    pub(super) listing: Option<Listing>,
}

pub(super) struct Listing {
    pub(super) servers: Vec<ServerAddress>,
    pub(super) took: Duration,
}

/// `None` if it does not answer on its gRPC port, as one that is down or long gone.
pub(super) async fn master(dialer: &Dialer, address: &ServerAddress) -> Option<Master> {
    let channel = dialer.own_channel(address);
    let mut client = SeaweedClient::new(channel.clone()).max_decoding_message_size(MAX_MESSAGE_LEN);
    let configuration = client.get_master_configuration(GetMasterConfigurationRequest {});
    let configuration = in_time(PATIENCE, configuration).await?.into_inner();
    let program = async {
        // The page comes first: it is there under `-disableHttp` and outside the whitelist, and a follower
        // answers it for itself.
        let page = get(dialer, address, "/ui/index.html").await;
        if let Some(program) = page.and_then(|page| Program::named(title(&page)?)) {
            return program;
        }
        by_other_ways(dialer, address, "/dir/status", channel).await
    };
    let listing = async {
        let began = Instant::now();
        let list =
            in_time(LISTING_PATIENCE, client.volume_list(VolumeListRequest { volume_id: u32::MAX })).await?;
        let racks =
            list.into_inner().topology_info?.data_center_infos.into_iter().flat_map(|dc| dc.rack_infos);
        let servers = racks.flat_map(|rack| rack.data_node_infos).filter_map(|node| {
            let address = if node.address.is_empty() { node.id } else { node.address };
            Some(address.parse::<ServerAddress>().ok()?.with_grpc_port(node.grpc_port))
        });
        Some(Listing { servers: servers.collect(), took: began.elapsed() })
    };
    let (program, listing) = tokio::join!(program, listing);
    let size_limit = u64::from(configuration.volume_size_limit_m_b) << 20;
    Some(Master {
        address: address.clone(),
        program,
        leader: configuration.leader.parse().ok(),
        size_limit,
        listing,
    })
}

/// The connection is not kept, or every server would hold one to every other.
pub(super) async fn volume_server(dialer: &Dialer, address: &ServerAddress) -> Program {
    let channel = dialer.own_channel(address);
    let mut client = VolumeServerClient::new(channel.clone());
    let reply = in_time(PATIENCE, client.volume_server_status(VolumeServerStatusRequest {})).await;
    match reply.and_then(|reply| Program::named(&reply.into_inner().version)) {
        Some(program) => program,
        None => by_other_ways(dialer, address, "/status", channel).await,
    }
}

async fn by_other_ways(
    dialer: &Dialer,
    server: &ServerAddress,
    status_path: &str,
    channel: Channel,
) -> Program {
    match status(dialer, server, status_path).await {
        Some(program) => program,
        None => in_time(PATIENCE, reflection::build(channel)).await.map_or(Program::Silent, Program::Go),
    }
}

async fn status(dialer: &Dialer, server: &ServerAddress, path: &str) -> Option<Program> {
    #[derive(serde::Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Status {
        version: String,
    }

    Program::named(&serde_json::from_slice::<Status>(&get(dialer, server, path).await?).ok()?.version)
}

fn title(page: &[u8]) -> Option<&str> {
    Some(page.utf8_chunks().next()?.valid().split_once("<title>")?.1.split_once('<')?.0)
}

/// `https.client` is about volume servers, so a master may well speak plain HTTP in spite of it. Nothing secret
/// goes either way.
async fn get(dialer: &Dialer, server: &ServerAddress, path: &str) -> Option<Bytes> {
    let page = async {
        let stream = match dialer.http(server).await {
            Ok(stream) => stream,
            Err(_) => dialer.plain_http(server).await?,
        };
        get_over(stream, server, path).await.map_err(io::Error::other)
    };
    in_time(PATIENCE, page).await
}

async fn get_over(
    stream: Stream,
    server: &ServerAddress,
    path: &str,
) -> Result<Bytes, Box<dyn std::error::Error + Send + Sync>> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let request = http::Request::get(path).header("host", server.http()).body(Empty::<Bytes>::new())?;
    let body = sender.send_request(request).await?.into_body();
    Ok(Limited::new(body, MAX_PAGE_LEN).collect().await?.to_bytes())
}

async fn in_time<T, E: std::fmt::Display>(
    patience: Duration,
    question: impl Future<Output = Result<T, E>>,
) -> Option<T> {
    let answer = tokio::time::timeout(patience, question).await.ok()?;
    answer.inspect_err(|error| tracing::debug!("no answer about a server's release: {error}")).ok()
}
