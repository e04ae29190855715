//! Volumes on a faulty disk.

mod ages;
mod changes;
mod copies;
mod crashes;
mod forms;
mod leftovers;
mod offline;
mod outgrown;
mod replicas;
mod superblocks;
mod suspects;
mod tiers;
mod vacuum;
mod widths;

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use futures_util::TryStreamExt;

use super::*;
use crate::{
    disk::{Folder, faulty::FaultyDisk},
    format::{Cookie, Crc, Meta, NeedleId, NewNeedle, OffsetWidth, Row, Superblock, Version},
};

const COOKIE: Cookie = Cookie(0x6370_37d6);
const DAT: &str = "/data/7.dat";
const IDX: &str = "/data/7.idx";
const NOTE: &str = "/data/7.synced";
const VIF: &str = "/data/7.vif";

/// What a volume should hold, by needle id.
type Model = BTreeMap<u64, Vec<u8>>;

fn files(disk: &FaultyDisk) -> VolumeFiles {
    let folder = Arc::new(Folder::new(disk.disk(), "/data".into(), None));
    folder.set_compat(crate::format::Compat::of(crate::format::Release::new(4, 48)));
    VolumeFiles { folder, name: VolumeName::of_file("7.dat").unwrap().0 }
}

fn blueprint(version: Version, width: OffsetWidth) -> Blueprint {
    Blueprint {
        superblock: Superblock::new(version, Default::default(), Default::default()),
        width,
        preallocate: 0,
    }
}

fn create_as(blueprint: Blueprint) -> (FaultyDisk, Arc<Volume>) {
    let disk = FaultyDisk::default();
    let volume = Volume::create(files(&disk), blueprint).unwrap();
    (disk, Arc::new(volume))
}

fn create() -> (FaultyDisk, Arc<Volume>) {
    create_as(blueprint(Version::V3, OffsetWidth::Five))
}

fn open(disk: &FaultyDisk) -> Arc<Volume> {
    Arc::new(Volume::open(files(disk), || OffsetWidth::Five).unwrap())
}

/// As a server does that finds the machine to have gone down under the one before it.
fn open_after_power_cut(disk: &FaultyDisk) -> Arc<Volume> {
    let files = files(disk);
    disk.disk().replace("/data/seaweed-volume.running".as_ref(), b"an earlier boot").unwrap();
    files.folder.examine_last_run().unwrap();
    Arc::new(Volume::open(files, || OffsetWidth::Five).unwrap())
}

/// Makes it as if Go had written the volume.
fn forget_note(disk: &FaultyDisk) {
    disk.disk().remove(NOTE.as_ref()).unwrap();
}

fn vacuum(volume: &Volume) {
    volume.compact(0, &mut |_| Ok(())).and_then(|()| volume.commit_compaction()).unwrap();
}

fn entries(disk: &FaultyDisk) -> Vec<Row> {
    OffsetWidth::Five.rows(&disk.content(IDX)).collect()
}

fn edit_entries(disk: &FaultyDisk, edit: impl FnOnce(&mut Vec<Row>)) {
    let mut rows = entries(disk);
    edit(&mut rows);
    disk.edit(IDX, |bytes| *bytes = OffsetWidth::Five.encode(&rows));
}

/// Whether some file in `salvage/` has these bytes.
fn is_salvaged(disk: &FaultyDisk, bytes: &[u8]) -> bool {
    let names = disk.disk().list("/data/salvage".as_ref()).unwrap_or_default();
    let has_them = |content: Vec<u8>| content.windows(bytes.len()).any(|window| window == bytes);
    names.iter().any(|name| has_them(disk.content(format!("/data/salvage/{name}"))))
}

fn needle(id: u64, data: &[u8]) -> NewNeedle {
    let meta = Meta { name: Some("photo.jpg".into()), last_modified: Some(1_700_000_000), ..Meta::default() };
    NewNeedle::new(NeedleId(id), COOKIE, vec![Bytes::copy_from_slice(data)], meta).unwrap()
}

fn tombstone(id: u64) -> NewNeedle {
    NewNeedle::tombstone(NeedleId(id), COOKIE, Crc::of(b"what was deleted"))
}

async fn put(volume: &Arc<Volume>, id: u64, data: &[u8]) -> Written {
    volume.write(needle(id, data), Durability::Written).await.unwrap()
}

async fn delete(volume: &Arc<Volume>, id: u64) -> Option<u32> {
    volume.delete(tombstone(id), Durability::Written).await.unwrap()
}

async fn get(volume: &Volume, id: u64) -> Result<Vec<u8>, ReadError> {
    let data = volume.read(NeedleId(id), Some(COOKIE), ReadOptions::default()).await?.data;
    Ok(data.stream(0..data.len()).try_collect::<Vec<_>>().await?.concat())
}

/// All needles with an id below 100.
async fn contents(volume: &Volume) -> Model {
    let mut found = Model::new();
    for id in 0..100 {
        match get(volume, id).await {
            Ok(data) => drop(found.insert(id, data)),
            Err(ReadError::NotFound | ReadError::Deleted) => {}
            Err(error) => panic!("needle {id}: {error}"),
        }
    }
    found
}

fn model<const N: usize>(needles: [(u64, &str); N]) -> Model {
    needles.into_iter().map(|(id, data)| (id, data.into())).collect()
}
