use super::*;
use crate::disk::faulty::Fault;

const ROW: usize = 17;

/// Each step writes a needle, or deletes it.
const HISTORY: [(u64, Option<&str>); 8] = [
    (5, Some("five")),
    (2, Some("two")),
    (3, Some("")),
    (2, Some("two again")),
    (5, None),
    (1, Some("one")),
    (3, Some("three")),
    (1, None),
];

fn after(steps: usize) -> Model {
    let mut model = Model::new();
    for &(id, data) in &HISTORY[..steps] {
        match data {
            Some(data) => model.insert(id, data.into()),
            None => model.remove(&id),
        };
    }
    model
}

/// Plays the history until a step fails, and returns the length of the `.dat` after each that did not.
async fn play(volume: &Arc<Volume>, durability: Durability) -> Vec<usize> {
    let mut ends = Vec::new();
    for (id, data) in HISTORY {
        let acknowledged = match data {
            Some(data) => volume.write(needle(id, data.as_bytes()), durability).await.is_ok(),
            None => volume.delete(tombstone(id), durability).await.is_ok(),
        };
        if !acknowledged {
            break;
        }
        ends.push(volume.status().dat_len as usize);
    }
    ends
}

async fn played() -> (FaultyDisk, Vec<usize>) {
    let (disk, volume) = create();
    let ends = play(&volume, Durability::Written).await;
    volume.close().unwrap();
    (disk, ends)
}

/// The volume holds `expected`, takes a write, and has both after a further restart that repairs nothing.
async fn assert_recovers_to(disk: &FaultyDisk, mut expected: Model, case: &str) {
    let volume = open(disk);
    assert_eq!(contents(&volume).await, expected, "{case}");
    put(&volume, 99, b"later").await;
    expected.insert(99, b"later".into());

    let disk = disk.after_kill();
    disk.inject(0, Fault::Stop);
    let volume = open(&disk);
    assert!(!volume.status().is_read_only(), "{case}: the first recovery left work undone");
    assert_eq!(contents(&volume).await, expected, "{case}");
}

#[tokio::test]
async fn nothing_acknowledged_is_lost_wherever_the_process_or_the_power_stops() {
    for (durability, restart) in [
        (Durability::Written, FaultyDisk::after_kill as fn(&FaultyDisk) -> FaultyDisk),
        (Durability::Synced, FaultyDisk::after_power_cut),
    ] {
        for step in 0..3 * HISTORY.len() + 2 {
            let (disk, volume) = create();
            disk.inject(step, Fault::Stop);
            let acknowledged = play(&volume, durability).await.len();
            let found = contents(&open(&restart(&disk))).await;
            let under_way = (acknowledged + 1).min(HISTORY.len());
            assert!(found == after(acknowledged) || found == after(under_way), "step {step}: {found:?}");
            assert_recovers_to(&restart(&disk), found, &format!("step {step}")).await;
        }
    }
}

#[tokio::test]
async fn an_index_that_is_cut_zeroed_or_missing_is_made_whole_from_the_data() {
    let (sound, _) = played().await;
    for len in 0..HISTORY.len() * ROW {
        for zeros in [0, HISTORY.len() * ROW + 40 - len] {
            let disk = sound.after_kill();
            disk.edit(IDX, |idx| drop(idx.splice(len.., vec![0; zeros])));
            drop(open(&disk));
            assert_eq!(
                (disk.content(DAT), disk.content(IDX)),
                (sound.content(DAT), sound.content(IDX)),
                "{len}"
            );
        }
    }
    let disk = sound.after_kill();
    disk.disk().remove(IDX.as_ref()).unwrap();
    assert_recovers_to(&disk, after(HISTORY.len()), "no index").await;
}

#[tokio::test]
async fn a_hole_in_the_middle_of_the_index_is_filled() {
    let (sound, _) = played().await;
    for start in 0..(HISTORY.len() - 3) * ROW {
        let disk = sound.after_kill();
        disk.edit(IDX, |idx| idx[start..start + 2 * ROW].fill(0));
        assert_recovers_to(&disk, after(HISTORY.len()), &format!("hole at {start}")).await;
    }
}

#[tokio::test]
async fn data_that_is_cut_off_takes_only_its_own_writes_along_and_undoes_no_delete() {
    let (sound, ends) = played().await;
    for len in 8..ends[ends.len() - 1] {
        let disk = sound.after_kill();
        disk.edit(DAT, |dat| dat.truncate(len));
        let mut expected = after(ends.partition_point(|&end| end <= len));
        expected.retain(|id, _| ![1, 5].contains(id));
        assert_recovers_to(&disk, expected, &format!("cut at {len}")).await;
    }
}

#[tokio::test]
async fn an_overwrite_that_ends_in_zeros_gives_way_to_the_version_before_it() {
    let (disk, volume) = create();
    put(&volume, 1, b"old").await;
    put(&volume, 1, &[7; 1000]).await;
    disk.edit(DAT, |dat| dat[512..].fill(0));
    assert_recovers_to(&disk.after_kill(), model([(1, "old")]), "zeroed").await;
}

#[tokio::test]
async fn a_rotten_last_needle_is_kept_and_reads_as_damaged() {
    let (disk, volume) = create();
    put(&volume, 1, b"old").await;
    put(&volume, 1, &[7; 1000]).await;
    disk.edit(DAT, |dat| dat[512] ^= 1);
    assert!(matches!(get(&open(&disk.after_kill()), 1).await, Err(ReadError::Damaged { .. })));
}

#[tokio::test]
async fn a_last_record_with_another_id_in_its_header_keeps_its_row() {
    let (disk, volume) = create();
    put(&volume, 1, b"one").await;
    let mut refiled = needle(1, b"two");
    refiled.id = NeedleId(2);
    volume.replay(refiled).await.unwrap();

    let volume = open(&disk.after_kill());
    assert_eq!(get(&volume, 1).await.unwrap(), b"one");
    let record = volume.locate(NeedleId(2)).await.unwrap();
    assert_eq!(record.needle_under_any_id(Some(COOKIE)).await.unwrap().checksum, Crc::of(b"two"));
}

#[tokio::test]
async fn a_rebuild_steps_over_a_damaged_stretch_and_finds_the_delete_behind_it() {
    let (disk, ends) = played().await;
    disk.edit(IDX, Vec::clear);
    disk.edit(DAT, |dat| dat[ends[2]..ends[3]].fill(0xa5));
    assert_recovers_to(&disk, model([(2, "two"), (3, "three")]), "garbled").await;
}

#[tokio::test]
async fn records_inside_a_torn_upload_are_not_taken_for_real_ones() {
    let (inner, ends) = played().await;
    let (disk, volume) = create();
    let aligned_copy = [&[0; 4][..], &inner.content(DAT)[8..ends[1]], &[1; 100]].concat();
    put(&volume, 9, &aligned_copy).await;
    disk.edit(DAT, |dat| dat.truncate(dat.len() - 50));
    assert_recovers_to(&disk.after_kill(), Model::new(), "torn").await;
}

#[tokio::test]
async fn an_index_sorted_by_id_needs_no_repair() {
    let (disk, volume) = create();
    for id in [3, 1, 2] {
        put(&volume, id, b"data").await;
    }
    disk.edit(IDX, |idx| idx.as_chunks_mut::<ROW>().0.sort());
    let disk = disk.after_kill();
    disk.inject(0, Fault::Stop);
    let volume = open(&disk);
    assert!(!volume.status().is_read_only());
    assert_eq!(contents(&volume).await.len(), 3);
}

#[tokio::test]
async fn what_is_cut_off_is_set_aside_first_even_if_recovery_itself_is_interrupted() {
    let (torn, ends) = played().await;
    torn.edit(DAT, |dat| dat.truncate(ends[6] - 5));
    let cut_off = torn.content(DAT).split_off(ends[5]);
    for step in 0.. {
        let disk = torn.after_kill();
        disk.inject(step, Fault::Stop);
        let finished = !open(&disk).status().is_read_only();

        let disk = disk.after_power_cut();
        assert_recovers_to(&disk, model([(2, "two again"), (3, "")]), &format!("step {step}")).await;
        let salvaged = disk.disk().list("/data/salvage".as_ref()).unwrap();
        assert!(
            salvaged.iter().any(|name| disk.content(format!("/data/salvage/{name}")) == cut_off),
            "step {step}"
        );
        if finished {
            break;
        }
    }
}

#[test]
fn a_volume_is_created_whole_or_not_at_all() {
    for step in 0.. {
        let disk = FaultyDisk::default();
        disk.inject(step, Fault::Stop);
        let created = Volume::create(files(&disk), blueprint(Version::V3, OffsetWidth::Four)).is_ok();
        match Volume::open(files(&disk.after_power_cut()), || OffsetWidth::Five) {
            Ok(volume) => assert_eq!(volume.status().width, OffsetWidth::Four),
            Err(error) => assert!(matches!(error, OpenError::NoData) && !created, "step {step}: {error}"),
        }
        if created {
            break;
        }
    }
}
