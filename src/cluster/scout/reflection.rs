//! Dating a Go program by the fields that its gRPC reflection describes. That does not tell its offset width.

use prost::Message;
use prost_types::FileDescriptorProto;
use tonic::{Status, transport::Channel};
use tonic_reflection::pb::v1alpha::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
};

use super::GoBuild;
use crate::format::Feature;

/// A message, and a field that it gained with a feature.
const SIGNS: [(&str, &str, Feature); 8] = [
    ("VolumeInfo", "BytesOffset", Feature::RecordedWidth),
    ("VolumeInfo", "dat_file_size", Feature::RecordedLength),
    ("VolumeInfo", "read_only", Feature::ReadOnlyMark),
    ("VolumeInfo", "expire_at_sec", Feature::RenamedKeys),
    ("VolumeInfo", "ec_shard_config", Feature::ShardRatio),
    ("EcShardConfig", "encode_ts_ns", Feature::EncodeTime),
    ("VolumeInfo", "read_only_can_delete", Feature::DeleteOnlyMark),
    ("EcShardConfig", "block_size", Feature::ContiguousShards),
];

/// `weed` is one binary, so a master describes the messages of volume servers too.
pub(super) async fn build(channel: Channel) -> Result<GoBuild, Status> {
    let question = MessageRequest::FileContainingSymbol("volume_server_pb.VolumeInfo".into());
    let request = ServerReflectionRequest { host: String::new(), message_request: Some(question) };
    let mut client = ServerReflectionClient::new(channel);
    let reply =
        client.server_reflection_info(tokio_stream::once(request)).await?.into_inner().message().await?;
    let files = match reply.and_then(|reply| reply.message_response) {
        Some(MessageResponse::FileDescriptorResponse(reply)) => reply.file_descriptor_proto,
        _ => Vec::new(),
    };
    let files = files.iter().filter_map(|bytes| FileDescriptorProto::decode(&bytes[..]).ok());
    let messages: Vec<_> = files.flat_map(|file| file.message_type).collect();
    let has = |message: &str, field: &str| {
        messages.iter().any(|known| known.name() == message && known.field.iter().any(|f| f.name() == field))
    };
    let seen = SIGNS.into_iter().filter(|(message, field, _)| has(message, field));
    let release = seen.map(|(.., feature)| feature.since()).max();
    release.map(|release| GoBuild { release, width: None }).ok_or_else(|| Status::not_found("no known field"))
}
