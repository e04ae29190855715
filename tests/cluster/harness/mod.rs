//! A SeaweedFS cluster on 127.0.0.1, for tests and benchmarks.
//!
//! ```ignore
//! let cluster = Cluster::start();
//! let mut server = cluster.volume_server(Ours).flags(["-max=3"]).start();
//! let mut blobs = Blobs::default();
//! blobs.put(&server, cluster.assign("").fid, b"hello");
//! server.swap(Go);
//! blobs.verify(&server);
//! ```
//!
//! Everything blocks, and panics with the reason when it fails. A process ends when its value is dropped,
//! and shows the end of its log if that happens in a panic.
//!
//! With `GO_STANDS_IN=1`, Go's server runs wherever ours is asked for. That tests the tests.
//! `SEAWEED_VOLUME_BINARY` names another build of ours to run there.

// The tests and the benchmark each use a part of this.
#![allow(dead_code, unused_imports)]

mod binaries;
mod blobs;
mod cluster;
mod files;
mod grpc;
mod http;
mod pair;
mod ports;
mod process;
mod sandbox;
mod server;
mod wait;

pub use binaries::{Release, our_binary, weed_binary};
pub use blobs::{Blobs, Fid, noise};
pub use cluster::{Assignment, Cluster, ClusterBuilder, Filer, Master};
pub use files::{IndexRow, file_len, flip_byte, overwrite, read_json, set_file_len};
pub use grpc::{Client, Rpc, block_on, master_pb, pb, remote_pb};
pub use http::{Connection, Endpoint, Part, Request, Response};
pub use pair::Pair;
pub use ports::Port;
pub use process::{Finished, Process, Signal};
pub use sandbox::{Sandbox, all_file_names, copy_files, file_names};
pub use server::{
    Kind,
    Kind::{Go, Ours},
    VolumeServer, VolumeServerBuilder,
};
pub use wait::{PATIENCE, wait_for, wait_until};
