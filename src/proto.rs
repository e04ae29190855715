//! The gRPC messages, clients and service trait, generated from `proto/`.

// The generator writes a client and a server for every service, and we need one side of each.
#![allow(dead_code, clippy::all)]

pub(crate) mod filer_pb {
    tonic::include_proto!("filer_pb");
}

pub(crate) mod master_pb {
    tonic::include_proto!("master_pb");
}

pub(crate) mod remote_pb {
    tonic::include_proto!("remote_pb");
}

pub(crate) mod volume_server_pb {
    tonic::include_proto!("volume_server_pb");
}

/// The descriptors of the `VolumeServer` service, for reflection.
pub(crate) const SERVED_DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/served.descriptors"));
