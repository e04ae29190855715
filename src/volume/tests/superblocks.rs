//! Damage to the first bytes of a `.dat`.

use super::*;
use crate::{disk::faulty::Fault, format::ReplicaPlacement};

#[tokio::test]
async fn the_records_give_the_version_back_whatever_the_damage() {
    let damages: [fn(&mut Vec<u8>); 5] = [
        |dat| dat[..8].fill(0),
        |dat| dat[..8].fill(0xa5),
        |dat| dat[0] = dat[0] % 3 + 1,
        |dat| dat[7] = 64,
        |dat| dat[..30].fill(0),
    ];
    for version in [Version::V1, Version::V2, Version::V3] {
        for (number, damage) in damages.iter().enumerate() {
            let (disk, volume) = create_as(blueprint(version, OffsetWidth::Four));
            for (id, data) in [(1, "first"), (2, "second"), (3, "third")] {
                put(&volume, id, data.as_bytes()).await;
            }
            let sound = disk.content(DAT);
            disk.edit(DAT, damage);
            let volume = open(&disk);
            assert_eq!(disk.content(DAT)[..8], sound[..8], "damage {number} to {version:?}");
            assert_eq!(get(&volume, 3).await.unwrap(), b"third");
            put(&volume, 4, b"fourth").await;
        }
    }
}

#[tokio::test]
async fn an_extra_length_is_not_believed_over_an_empty_first_file() {
    let (disk, volume) = create();
    put(&volume, 1, b"").await;
    let sound = disk.content(DAT);
    for extra_len in [2, 128] {
        let disk = disk.after_kill();
        disk.edit(DAT, |dat| dat[7] = extra_len);
        assert_eq!((contents(&open(&disk)).await, disk.content(DAT)), (model([(1, "")]), sound.clone()));
    }
}

#[tokio::test]
async fn a_ttl_is_kept_only_if_the_vif_bears_it_out() {
    let mut blueprint = blueprint(Version::V3, OffsetWidth::Five);
    (blueprint.superblock.ttl, blueprint.superblock.placement) =
        ("1h".parse().unwrap(), ReplicaPlacement(10));
    let (disk, volume) = create_as(blueprint);
    put(&volume, 1, b"data").await;
    disk.edit(DAT, |dat| dat[0] = 0x83);
    let status = open(&disk).status();
    assert_eq!((status.superblock, status.guessed), (blueprint.superblock, false));

    let (disk, volume) = create();
    put(&volume, 1, b"data").await;
    disk.edit(DAT, |dat| dat[..4].copy_from_slice(&[0x83, 1, 1, 1]));
    let status = open(&disk).status();
    assert_eq!((status.superblock.ttl.duration(), status.guessed), (None, true));
}

#[tokio::test]
async fn a_guess_stays_one_through_power_cuts_until_a_replica_has_answered() {
    let known = (ReplicaPlacement(10), "1h".parse().unwrap());
    for step in 0.. {
        let (disk, volume) = create();
        put(&volume, 1, b"data").await;
        volume.close().unwrap();
        disk.edit(DAT, |dat| dat[..8].fill(0xa5));
        disk.inject(step, Fault::Stop);
        let done = Volume::open(files(&disk), || OffsetWidth::Five).is_ok_and(|v| !v.status().is_read_only());

        let disk = disk.after_power_cut();
        let volume = open(&disk);
        assert!(volume.status().guessed, "step {step}");
        volume.end_guess(Some(known)).unwrap();
        let status = open(&disk).status();
        assert_eq!(((status.superblock.placement, status.superblock.ttl), status.guessed), (known, false));
        if done {
            break;
        }
    }
}

#[tokio::test]
async fn a_dat_that_shows_no_record_is_left_alone() {
    let (disk, volume) = create();
    put(&volume, 1, b"data").await;
    disk.edit(DAT, |dat| dat.fill(0xa5));
    let before = disk.content(DAT);
    assert!(matches!(Volume::open(files(&disk), || OffsetWidth::Five), Err(OpenError::Superblock(_))));
    assert_eq!(disk.content(DAT), before);
}
