//! The HTTP API, as its clients and its peers see it.

mod access;
mod differences;
mod differential;
mod elsewhere;
mod forms;
mod images;
mod limits;
mod manifests;
mod protocol;
mod replication;

use std::io::{Read, Write};

use flate2::{Compression, read::MultiGzDecoder, write::GzEncoder};
use serde_json::json;

use crate::harness::*;

/// Our server with volume 1.
fn serving(flags: &[&str]) -> (Cluster, VolumeServer) {
    let cluster = Cluster::start();
    let server = cluster.volume_server(Ours).flags(flags).start();
    server.allocate(1);
    (cluster, server)
}

/// A file id in volume 1.
const fn fid(key: u64) -> Fid {
    Fid::new(1, key)
}

fn gzip(data: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(data.as_ref()).unwrap();
    encoder.finish().unwrap()
}

fn gunzip(data: &[u8]) -> Option<Vec<u8>> {
    let mut inflated = Vec::new();
    MultiGzDecoder::new(data).read_to_end(&mut inflated).ok().map(|_| inflated)
}

/// Text that compresses well, and in which every stretch differs from the others.
fn prose(length: usize) -> Vec<u8> {
    (0..).flat_map(|line| format!("this is line {line}\n").into_bytes()).take(length).collect()
}

/// A manifest of chunks with these ids and sizes.
fn manifest(chunks: &[(Fid, usize)]) -> String {
    let mut size = 0;
    let chunk = |&(fid, len): &(Fid, usize)| {
        size += len;
        json!({ "fid": fid.to_string(), "offset": size - len, "size": len })
    };
    let chunks: Vec<_> = chunks.iter().map(chunk).collect();
    json!({ "name": "whole.txt", "size": size, "chunks": chunks }).to_string()
}

/// Asserts a refusal whose JSON message mentions `cause`.
#[track_caller]
fn assert_refused(response: Response, status: u16, cause: &str) {
    let response = response.expect(status);
    assert!(response.json()["error"].as_str().unwrap().contains(cause), "no {cause:?} in {response:?}");
}

#[track_caller]
fn wait_for_holders(cluster: &Cluster, volume: u32, count: usize) {
    wait_until("the master lists the volume's holders", || cluster.lookup(volume).len() == count);
}
