//! gRPC reflection, and by way of it, that the whole service is Go's.

use std::collections::BTreeSet;

use bytes::BufMut;
use prost::{Message, encoding};
use prost_types::{DescriptorProto, EnumDescriptorProto, FileDescriptorProto};
use tonic::{
    Status,
    client::Grpc,
    codec::{Codec, EncodeBuf, Encoder},
};
use tonic_prost::{ProstCodec, ProstDecoder};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, ServerReflectionResponse, server_reflection_request::MessageRequest,
    server_reflection_response::MessageResponse,
};

use crate::harness::*;

const SERVICE: &str = "volume_server_pb.VolumeServer";

#[test]
fn both_versions_of_reflection_describe_what_go_describes() {
    let pair = Pair::start();
    for version in ["v1", "v1alpha"] {
        let MessageResponse::ListServicesResponse(list) =
            ask(&pair.ours, version, MessageRequest::ListServices(String::new()))
        else {
            panic!("no list of services from {version}");
        };
        assert!(list.service.iter().any(|service| service.name == SERVICE), "{list:?}");

        for symbol in [SERVICE, "remote_pb.RemoteConf"] {
            let [go, ours] = [&pair.go, &pair.ours].map(|server| facts(&file_of(server, version, symbol)));
            let differences: Vec<_> =
                go.symmetric_difference(&ours).map(|fact| (go.contains(fact), fact)).collect();
            assert!(differences.is_empty(), "true is Go's, false is ours: {differences:#?}");
        }
    }
    assert_eq!(file_of(&pair.ours, "v1", SERVICE).service[0].method.len(), 49);
}

/// Goes through the whole service, so that no call escapes by having no test of its own.
#[test]
fn every_call_meets_a_missing_volume_and_maintenance_mode_as_in_go() {
    let pair = Pair::start();
    let file = file_of(&pair.go, "v1", SERVICE);
    let mut differences = Vec::new();
    for maintenance in [false, true] {
        let state = Some(pb::VolumeServerState { maintenance, version: maintenance.into() });
        pair.call(Client::set_state, pb::SetStateRequest { state }).unwrap();
        for method in file.service[0].method.iter().filter(|method| method.name() != "VolumeServerLeave") {
            let input = file
                .message_type
                .iter()
                .find(|input| method.input_type().rsplit('.').next() == Some(input.name()));
            let [go, ours] = [&pair.go, &pair.ours].map(|server| {
                let request = Encoded::about_a_missing_volume(input.unwrap(), server);
                call_by_name(server, method.name(), request)
            });
            let gist = |status: &Status| (status.code(), status.message().contains("maintenance mode"));
            if gist(&go) != gist(&ours) {
                differences
                    .push(format!("{}, maintenance {maintenance}\n  Go: {go}\nours: {ours}", method.name()));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

/// A request of any type.
#[derive(Debug)]
struct Encoded(Vec<u8>);

impl Encoded {
    fn about_a_missing_volume(input: &DescriptorProto, server: &VolumeServer) -> Self {
        let mut bytes = Vec::new();
        for field in &input.field {
            let tag = field.number().cast_unsigned();
            match field.name() {
                "volume_id" | "volume_ids" => encoding::uint32::encode(tag, &99, &mut bytes),
                "ext" => encoding::string::encode(tag, &".dat".into(), &mut bytes),
                // An empty address would be dialled too, and reach who knows what.
                "source_data_node" | "source_volume_server" => {
                    encoding::string::encode(tag, &server.address(), &mut bytes)
                }
                _ => {}
            }
        }
        Self(bytes)
    }
}

impl Encoder for Encoded {
    type Item = ();
    type Error = Status;

    fn encode(&mut self, (): (), buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.put_slice(&self.0);
        Ok(())
    }
}

impl Codec for Encoded {
    type Encode = ();
    type Decode = ();
    type Encoder = Self;
    type Decoder = ProstDecoder<()>;

    fn encoder(&mut self) -> Self {
        Self(self.0.clone())
    }

    fn decoder(&mut self) -> ProstDecoder<()> {
        ProstCodec::<(), ()>::default().decoder()
    }
}

/// The status that ends the call.
fn call_by_name(server: &VolumeServer, method: &str, request: Encoded) -> Status {
    let path = format!("/{SERVICE}/{method}").parse().unwrap();
    let outcome = block_on(async {
        let mut client = Grpc::new(server.rpc().channel());
        client.ready().await.unwrap();
        let mut answers = client.server_streaming(tonic::Request::new(()), path, request).await?.into_inner();
        while answers.message().await?.is_some() {}
        Ok(())
    });
    outcome.err().unwrap_or(Status::ok(""))
}

/// The two versions differ only in their names.
fn ask(server: &VolumeServer, version: &str, question: MessageRequest) -> MessageResponse {
    let request = ServerReflectionRequest { host: String::new(), message_request: Some(question) };
    let path = format!("/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo").parse().unwrap();
    block_on(async {
        let mut client = Grpc::new(server.rpc().channel());
        client.ready().await.unwrap();
        let codec = ProstCodec::<_, ServerReflectionResponse>::default();
        let answers = client.server_streaming(tonic::Request::new(request), path, codec).await.unwrap();
        answers.into_inner().message().await.unwrap().unwrap().message_response.unwrap()
    })
}

fn file_of(server: &VolumeServer, version: &str, symbol: &str) -> FileDescriptorProto {
    match ask(server, version, MessageRequest::FileContainingSymbol(symbol.into())) {
        MessageResponse::FileDescriptorResponse(files) => {
            Message::decode(&*files.file_descriptor_proto[0]).unwrap()
        }
        other => panic!("{other:?}"),
    }
}

/// One line for each thing that matters on the wire or in JSON, in no particular order.
fn facts(file: &FileDescriptorProto) -> BTreeSet<String> {
    let mut facts =
        BTreeSet::from([format!("{} is {} and imports {:?}", file.name(), file.syntax(), file.dependency)]);
    for service in &file.service {
        facts.extend(service.method.iter().map(|method| {
            let (input, output) = (method.input_type(), method.output_type());
            let streams = (method.client_streaming(), method.server_streaming());
            format!("{}.{}({input}) -> {output}, streams {streams:?}", service.name(), method.name())
        }));
    }
    add_types(&mut facts, file.package(), &file.message_type, &file.enum_type);
    facts
}

fn add_types(
    facts: &mut BTreeSet<String>,
    scope: &str,
    messages: &[DescriptorProto],
    enums: &[EnumDescriptorProto],
) {
    for message in messages {
        let name = format!("{scope}.{}", message.name());
        facts.extend(message.field.iter().map(|field| {
            let oneof = field.oneof_index.map(|index| message.oneof_decl[index as usize].name());
            let shape = (field.label(), field.r#type(), field.type_name(), field.proto3_optional(), oneof);
            format!("{name}.{} = {} as {}: {shape:?}", field.name(), field.number(), field.json_name())
        }));
        add_types(facts, &name, &message.nested_type, &message.enum_type);
        facts.insert(name);
    }
    for choices in enums {
        let values = choices.value.iter();
        facts.extend(
            values.map(|value| format!("{scope}.{}.{} = {}", choices.name(), value.name(), value.number())),
        );
    }
}
