use super::{forms::Files, *};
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
        // The note no longer holds, so no version that a later one has replaced may come back.
        let (mut expected, whole) = (after(HISTORY.len()), ends.partition_point(|&end| end <= len));
        expected.retain(|id, _| HISTORY[whole..].iter().all(|(lost, _)| lost != id));
        if len < 8 + 20 {
            assert_eq!(open(&disk).status().suspect, Some(Doubt::Emptied));
        } else {
            assert_recovers_to(&disk, expected, &format!("cut at {len}")).await;
        }
    }
}

#[tokio::test]
async fn an_overwrite_gives_way_to_the_version_before_it_only_if_a_power_cut_tore_it_before_it_was_synced() {
    let tears: [fn(&mut Vec<u8>); 4] = [
        |dat| dat[512..].fill(0),
        |dat| dat[512..1024].fill(0),
        |dat| dat[72..512].fill(0),
        |dat| dat.truncate(512),
    ];
    for (number, tear) in tears.into_iter().enumerate() {
        let (disk, volume) = create();
        put(&volume, 1, b"old").await;
        volume.note_synced().unwrap();
        put(&volume, 1, &[7; 1000]).await;
        let unsynced = disk.after_kill();
        volume.note_synced().unwrap();
        let (synced, by_go, killed) = (disk.after_kill(), disk.after_kill(), unsynced.after_kill());
        forget_note(&by_go);
        [&unsynced, &synced, &by_go, &killed].into_iter().for_each(|disk| disk.edit(DAT, tear));

        assert_eq!(contents(&open_after_power_cut(&unsynced)).await, model([(1, "old")]), "tear {number}");
        for volume in [open_after_power_cut(&synced), open_after_power_cut(&by_go), open(&killed)] {
            assert!(get(&volume, 1).await.is_err() && !volume.status().is_read_only(), "tear {number}");
        }
    }
}

#[tokio::test]
async fn a_sync_that_a_client_asks_for_advances_the_note_and_rot_before_it_is_kept() {
    let (disk, volume) = create();
    for id in 1..=3 {
        volume.write(needle(id, &[id as u8; 1000]), Durability::Synced).await.unwrap();
    }
    disk.edit(DAT, |dat| dat[1500] ^= 1);
    let (before, volume) = (disk.content(DAT), open_after_power_cut(&disk));
    assert!(matches!(get(&volume, 2).await, Err(ReadError::Damaged { .. })));
    assert!(get(&volume, 3).await.is_ok() && disk.content(DAT) == before);
}

#[tokio::test]
async fn only_a_volume_that_has_changed_is_synced_in_the_background_and_no_upload_waits_for_that() {
    let (disk, volume) = create();
    let before = disk.content(NOTE);
    assert!(!volume.status().is_note_behind);
    put(&volume, 1, b"one").await;
    assert!(volume.status().is_note_behind && disk.content(NOTE) == before);
    volume.note_synced().unwrap();
    assert_eq!(contents(&open(&disk.after_power_cut())).await, model([(1, "one")]));

    forget_note(&disk);
    disk.inject(0, Fault::Stop);
    let volume = open(&disk);
    assert!(!volume.status().is_note_behind && volume.note_synced().is_ok() && volume.close().is_err());
    assert!(!disk.disk().exists(NOTE.as_ref()).unwrap());
}

#[tokio::test]
async fn any_flipped_bit_in_the_last_record_changes_no_file_and_touches_no_other_needle() {
    for last in [Some("overwritten"), None] {
        let (sound, volume) = create();
        for id in 1..=8 {
            put(&volume, id, b"data").await;
        }
        let start = volume.status().dat_len as usize;
        match last {
            Some(data) => drop(put(&volume, 4, data.as_bytes()).await),
            None => drop(delete(&volume, 4).await),
        }
        volume.close().unwrap();
        for bit in start * 8..sound.content(DAT).len() * 8 {
            let disk = sound.after_kill();
            disk.edit(DAT, |dat| dat[bit / 8] ^= 1 << (bit % 8));
            let (before, volume) = ([DAT, IDX].map(|path| disk.content(path)), open(&disk));
            assert_eq!([DAT, IDX].map(|path| disk.content(path)), before, "bit {bit}");
            assert!(get(&volume, 4).await.ok().is_none_or(|data| Some(&*data) == last.map(str::as_bytes)));
            for id in [1, 2, 3, 5, 6, 7, 8] {
                assert_eq!(get(&volume, id).await.unwrap(), b"data", "bit {bit}");
            }
        }
    }
}

#[tokio::test]
async fn tombstones_that_a_fast_clock_has_dated_get_their_entries_back() {
    let (disk, volume) = create();
    disk.shift_clock(7 * 86_400);
    put(&volume, 1, b"one").await;
    disk.shift_clock(-7 * 86_400);
    put(&volume, 2, b"two").await;
    delete(&volume, 1).await;
    edit_entries(&disk, |rows| rows.truncate(2));
    assert_eq!(contents(&open_after_power_cut(&disk)).await, model([(2, "two")]));
}

#[tokio::test]
async fn an_empty_file_outlives_its_record() {
    let (disk, volume) = create();
    put(&volume, 1, b"one").await;
    put(&volume, 2, b"").await;
    disk.edit(DAT, |dat| dat.truncate(dat.len() - 20));
    assert_recovers_to(&disk, model([(1, "one"), (2, "")]), "cut").await;
    put(&open(&disk), 2, b"filled").await;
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
async fn records_inside_a_torn_upload_are_not_taken_for_real_ones() {
    for (loses_its_start, loses_its_entry) in [(false, false), (false, true), (true, false), (true, true)] {
        let (disk, volume) = create();
        put(&volume, 1, b"old").await;
        put(&volume, 2, b"deleted").await;
        let backup = [&[0; 4][..], &disk.content(DAT), &[1; 100]].concat();
        put(&volume, 1, b"new").await;
        delete(&volume, 2).await;
        volume.note_synced().unwrap();
        let start = volume.status().dat_len as usize;
        put(&volume, 9, &backup).await;

        disk.edit(DAT, |dat| {
            if loses_its_start { dat[start..start + 24].fill(0) } else { dat.truncate(dat.len() - 50) }
        });
        edit_entries(&disk, |rows| rows.truncate(5 - usize::from(loses_its_entry)));
        drop(if loses_its_start { open_after_power_cut(&disk) } else { open(&disk) });
        assert_recovers_to(&disk, model([(1, "new")]), &format!("{loses_its_start} {loses_its_entry}")).await;
    }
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
        assert_recovers_to(&disk, model([(2, "two again")]), &format!("step {step}")).await;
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

#[tokio::test]
async fn a_power_cut_under_go_leaves_the_volume_writable_with_what_go_would_serve() {
    type Tear = fn(&mut Files);
    let tears: [Tear; 3] = [
        // An overwrite that has lost a page, and its entry.
        |files| {
            let torn = files.record(&needle(1, &[7; 9000]));
            files.dat[torn.offset as usize + 4096..][..4096].fill(0);
        },
        // A hole, and behind it a record whose entry is lost too.
        |files| {
            let torn = files.record(&needle(2, &[7; 9000]));
            files.record(&needle(3, b"three"));
            files.dat[torn.offset as usize..][..4096].fill(0);
        },
        |files| {
            let torn = files.put(2, "cut off");
            files.dat.truncate(torn.offset as usize);
        },
    ];
    for (number, tear) in tears.into_iter().enumerate() {
        let mut files = Files::new(Version::V3);
        files.put(1, "synced");
        tear(&mut files);
        assert_recovers_to(&files.disk(), model([(1, "synced")]), &format!("tear {number}")).await;
    }
    let mut new = Files::new(Version::V3);
    new.put(1, "never stored");
    new.dat.truncate(8);
    assert_recovers_to(&new.disk(), Model::new(), "a new volume").await;
}

#[tokio::test]
async fn a_lost_index_is_rebuilt_past_a_rotten_record_whose_size_is_right() {
    for rots_at in [19, 60] {
        let mut files = Files::new(Version::V3);
        files.put(1, "old");
        let backup = [&[0; 4][..], &files.dat].concat();
        let rotten = files.record(&needle(2, if rots_at == 19 { b"plain data" } else { &backup }));
        files.put(1, "new");
        files.dat[rotten.offset as usize + rots_at] ^= 0x40;
        files.idx.clear();
        let volume = open(&files.disk());
        assert_eq!((get(&volume, 1).await.unwrap(), volume.status().suspect), (b"new".into(), None));
        assert!(matches!(get(&volume, 2).await, Err(ReadError::Damaged { .. })));
    }
}

#[tokio::test]
async fn rot_past_the_note_is_no_torn_write_even_after_a_power_cut() {
    let (disk, volume) = create();
    put(&volume, 1, b"old").await;
    put(&volume, 1, &[7; 1000]).await;
    disk.edit(DAT, |dat| dat[512] ^= 1);
    assert!(matches!(get(&open_after_power_cut(&disk), 1).await, Err(ReadError::Damaged { .. })));
}

#[tokio::test]
async fn a_record_of_size_zero_without_an_entry_undoes_no_delete_and_takes_no_empty_file_that_go_serves() {
    let mut files = Files::new(Version::V3);
    files.put(1, "");
    files.put(2, "data");
    // The first is overwritten twice. The second is emptied, and then deleted with the checksum of no data.
    for (id, data) in [(1, "data"), (1, ""), (2, ""), (2, "")] {
        files.record(&needle(id, data.as_bytes()));
    }
    files.record(&NewNeedle::tombstone(NeedleId(3), dat::VACUUM_COOKIE, Crc(0)));
    files.dat[5] = 1;
    assert_recovers_to(&files.disk(), model([(1, "")]), "").await;
}
