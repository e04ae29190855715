//! Jobs that fail or lose power at every step.

use std::io::ErrorKind;

use tokio_util::sync::CancellationToken;

use super::*;
use crate::{
    disk::{Open, faulty::Fault},
    format::{EcShardConfig, Encoding, NeedleId, OffsetWidth, Row, ShardSet, VolumeInfo},
};

const DAT: &str = "/disk0/7.dat";

fn with_dat() -> FaultyDisk {
    let disk = FaultyDisk::default();
    disk.disk().replace(DAT.as_ref(), &[0x5a; 4096]).unwrap();
    disk
}

/// With two shards, so that a test can afford hundreds of encodes.
fn encode_on(disk: &FaultyDisk, cancel: &CancellationToken) -> Result<()> {
    let dat = disk.disk().open(DAT.as_ref(), Open::Read)?;
    let rows = (1..=3).map(|id| Row { id: NeedleId(id), offset: 64 * id, size: 20 }).collect();
    let config = EcShardConfig { data_shards: 1, parity_shards: 1, encode_ts_ns: 1, block_size: 0 };
    let encoding = Encoding::of(&VolumeInfo { ec_shard_config: Some(config), ..VolumeInfo::default() });
    let original = Original { dat, dat_len: 4096, rows, width: OffsetWidth::Five };
    Ok(encode(&original, encoding, &files(disk, 0), cancel)?.commit(VolumeInfo::default())?)
}

fn survey(disk: &FaultyDisk) -> Inventory {
    Inventory::survey(&name(), [files(disk, 0), files(disk, 1)])
}

fn listing(disk: &FaultyDisk) -> String {
    let mut names = disk.disk().list("/disk0".as_ref()).unwrap();
    names.sort();
    names.join(" ")
}

#[test]
fn an_encode_that_is_cancelled_or_fills_the_disk_leaves_nothing() {
    let (disk, cancel) = (with_dat(), CancellationToken::new());
    cancel.cancel();
    assert!(matches!(encode_on(&disk, &cancel), Err(Error::Cancelled)));
    assert_eq!(listing(&disk), "7.dat");
    disk.inject(8, Fault::Once(ErrorKind::StorageFull));
    assert!(encode_on(&disk, &CancellationToken::new()).is_err());
    assert_eq!(listing(&disk), "7.dat");
}

#[test]
fn after_a_power_cut_an_encode_is_whole_or_is_discarded() {
    for step in 0.. {
        let disk = with_dat();
        disk.inject(step, Fault::Stop);
        let done = encode_on(&disk, &CancellationToken::new()).is_ok();
        let disk = disk.after_power_cut();
        let inventory = survey(&disk);
        assert_eq!(disk.content(DAT), [0x5a; 4096]);
        if inventory.index().is_ok() {
            assert_eq!(inventory.complete_in(&inventory.holdings[0]), ShardSet(0b11), "step {step}");
            assert_eq!(disk.content("/disk0/7.ec01")[4090..4100], [[0x5a; 6].as_slice(), &[0; 4]].concat());
        } else {
            assert!(
                !done && plan(&inventory, &[], std::time::UNIX_EPOCH)[0].discard == inventory.has_shards()
            );
        }
        if done {
            break;
        }
    }
}

#[test]
fn a_volume_that_has_outgrown_its_offsets_is_not_encoded() {
    let (disk, width) = (with_dat(), OffsetWidth::Four);
    let dat = disk.disk().open(DAT.as_ref(), Open::Read).unwrap();
    let original = Original { dat, dat_len: width.max_volume_len() + 8, rows: vec![], width };
    let encoding = Encoding::of(&VolumeInfo::default());
    let outcome = encode(&original, encoding, &files(&disk, 0), &CancellationToken::new());
    assert!(matches!(outcome, Err(Error::Outgrown(_))));
    assert_eq!(listing(&disk), "7.dat");
}

#[test]
fn a_failed_rebuild_leaves_no_shard() {
    let (disk, cancel) = (with_dat(), CancellationToken::new());
    encode_on(&disk, &cancel).unwrap();
    disk.disk().remove("/disk0/7.ec00".as_ref()).unwrap();
    let before = listing(&disk);
    disk.inject(3, Fault::Once(ErrorKind::StorageFull));
    assert!(survey(&disk).rebuild(true, &cancel).is_err());
    assert_eq!(listing(&disk), before);
    assert_eq!(survey(&disk).rebuild(true, &cancel).unwrap(), ShardSet(0b01));
}

#[test]
fn a_delete_outlasts_a_power_cut_a_torn_journal_and_either_disk() {
    let disk = with_dat();
    encode_on(&disk, &CancellationToken::new()).unwrap();
    disk.disk().replace("/disk0/7.ecj".as_ref(), &[0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0]).unwrap();
    let inventory = survey(&disk);
    inventory.copy_index_to(&inventory.holdings[1]).unwrap();
    Journal::open(&survey(&disk)).unwrap().record([NeedleId(3)]).unwrap();

    let disk = disk.after_power_cut();
    for survivor in [0, 1] {
        let journal = Journal::open(&Inventory::survey(&name(), [files(&disk, survivor)])).unwrap();
        assert_eq!([1, 2, 3].map(|id| journal.contains(NeedleId(id))), [true, false, true]);
    }
}
