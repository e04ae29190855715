//! The calls that manage volumes and the server, good ones and bad, with Go's answers as the standard.

mod needles;
mod server;
mod volumes;

use std::fs;

use tonic::Code;

use crate::harness::{pb::*, *};

/// Volume 1 holds needles 1 to 8, of which 2 and 6 were overwritten and 4 and 8 deleted.
fn stocked() -> (Pair, Blobs) {
    let (mut pair, mut blobs) = (Pair::start(), Blobs::default());
    pair.each(|server| {
        blobs = Blobs::default();
        server.allocate(1);
        blobs.fill(server, 1, 8);
        blobs.churn(server);
    });
    (pair, blobs)
}

#[track_caller]
fn same_volume_files(pair: &Pair) -> String {
    let of_volumes =
        |name: &String| [".dat", ".idx", ".vif"].iter().any(|extension| name.ends_with(extension));
    pair.same("the files", |server| {
        file_names(server.dir()).into_iter().filter(of_volumes).collect::<Vec<_>>().join(" ")
    })
}

fn allocation(volume_id: u32) -> AllocateVolumeRequest {
    AllocateVolumeRequest { volume_id, version: 3, ..Default::default() }
}

fn deletion(volume_id: u32) -> VolumeDeleteRequest {
    VolumeDeleteRequest { volume_id, ..Default::default() }
}

fn status(pair: &Pair, volume_id: u32) -> Result<VolumeStatusResponse, Code> {
    pair.call(Client::volume_status, VolumeStatusRequest { volume_id })
}
