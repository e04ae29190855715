//! Shards on a faulty disk, and plans for shards that exist only as figures.

mod jobs;
mod plans;

use std::sync::Arc;

use super::*;
use crate::{
    disk::{Folder, faulty::FaultyDisk},
    format::VolumeName,
};

const MIB: u64 = 1 << 20;

fn name() -> VolumeName {
    VolumeName::of_file("7.dat").unwrap().0
}

fn files(disk: &FaultyDisk, disk_id: u32) -> ShardFiles {
    let folder = Arc::new(Folder::new(disk.disk(), format!("/disk{disk_id}").into(), None));
    ShardFiles { disk_id, folder, name: name() }
}
