//! When a volume with a TTL expires.

use super::*;

const MINUTE: i64 = 60;

fn create_with_ttl(version: Version) -> (FaultyDisk, Arc<Volume>) {
    let mut blueprint = blueprint(version, OffsetWidth::Five);
    blueprint.superblock.ttl = "1h".parse().unwrap();
    create_as(blueprint)
}

fn age(disk: &FaultyDisk, volume: &Volume) -> Age {
    volume.confirm_age().unwrap();
    volume.status().age(disk.disk().now())
}

#[tokio::test]
async fn a_volume_ages_only_once_it_has_a_write_and_its_needles_inherit_the_ttl() {
    let (disk, _) = create_with_ttl(Version::V3);
    disk.shift_clock(1000 * MINUTE);
    let volume = open(&disk);
    assert_eq!(age(&disk, &volume), Age::Alive);
    put(&volume, 1, b"one").await;
    let stored = volume.read(NeedleId(1), None, ReadOptions::default()).await.unwrap();
    assert_eq!(stored.meta.ttl, Some(volume.status().superblock.ttl));
}

#[tokio::test]
async fn a_clock_that_is_wrong_for_a_while_expires_nothing() {
    for wrong_by in [-120 * MINUTE, 120 * MINUTE] {
        let (disk, volume) = create_with_ttl(Version::V3);
        put(&volume, 1, b"one").await;
        disk.shift_clock(wrong_by);
        assert_eq!(age(&disk, &volume), Age::Alive);
        vacuum(&volume);
        put(&volume, 2, b"two").await;
        disk.shift_clock(-wrong_by);
        assert_eq!([age(&disk, &volume), age(&disk, &open(&disk))], [Age::Alive; 2]);
        assert_eq!(contents(&volume).await.len(), 2);
    }
}

#[tokio::test]
async fn a_delete_a_vacuum_and_a_restart_prolong_no_life_and_shorten_none() {
    for version in [Version::V2, Version::V3] {
        let (disk, volume) = create_with_ttl(version);
        put(&volume, 1, b"early").await;
        volume.close().unwrap();
        disk.shift_clock(20 * MINUTE);
        let volume = open(&disk);
        put(&volume, 2, b"newest").await;
        volume.close().unwrap();
        disk.shift_clock(30 * MINUTE);
        let volume = open(&disk);
        delete(&volume, 2).await;
        if version == Version::V3 {
            vacuum(&volume);
        }
        volume.close().unwrap();

        disk.shift_clock(25 * MINUTE);
        assert_eq!(age(&disk, &open(&disk)), Age::Alive, "{version:?}");
        disk.shift_clock(15 * MINUTE);
        assert_eq!(age(&disk, &open(&disk)), Age::Removable, "{version:?}");
    }
}

#[tokio::test]
async fn the_newest_write_need_not_be_the_last_record() {
    let (disk, volume) = create_with_ttl(Version::V3);
    put(&volume, 1, b"newer").await;
    put(&volume, 2, b"older").await;
    let last = entries(&disk)[1];
    let long_ago = 1_600_000_000_000_000_000u64.to_be_bytes();
    disk.edit(DAT, |dat| {
        dat[last.offset as usize + 20 + last.size as usize..][..8].copy_from_slice(&long_ago)
    });
    forget_note(&disk);
    let volume = open(&disk);
    assert_eq!(volume.status().age(disk.disk().now()), Age::Unknown);
    assert_eq!(age(&disk, &volume), Age::Alive);
}

#[tokio::test]
async fn a_write_under_a_fast_clock_lets_no_vacuum_drop_the_others() {
    let (disk, volume) = create_with_ttl(Version::V3);
    put(&volume, 1, b"one").await;
    disk.shift_clock(120 * MINUTE);
    put(&volume, 2, b"two").await;
    vacuum(&volume);
    assert_eq!(contents(&volume).await.len(), 2);
}

#[tokio::test]
async fn a_volume_whose_index_cannot_be_repaired_does_not_expire() {
    let (disk, volume) = create_with_ttl(Version::V3);
    put(&volume, 1, b"one").await;
    disk.edit(IDX, Vec::clear);
    disk.inject(0, crate::disk::faulty::Fault::Stop);
    assert_eq!(age(&disk, &open(&disk)), Age::Alive);
}
