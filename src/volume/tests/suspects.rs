//! Files that disagree in a way that nothing in them settles.

use super::{forms::Files, offline::fix, *};
use crate::disk::faulty::Fault;

/// Opens a volume that must be suspect, and fails if that or its verification writes anything.
pub(super) fn open_suspect(disk: &FaultyDisk) -> (Arc<Volume>, Doubt) {
    let disk = disk.after_kill();
    disk.inject(0, Fault::Stop);
    let volume = open(&disk);
    let doubt = verify(&volume, Witnesses::None).unwrap().expect("it is suspect");
    assert!(volume.status().is_read_only() && volume.mark(Access::Writable, true).is_err());
    assert!(
        volume.compact(0, &mut |_| Ok(())).is_err()
            && volume.census().is_err()
            && volume.export("dat").is_err()
    );
    assert!(!disk.has_stopped(), "a file was changed");
    (volume, doubt)
}

async fn served(volume: &Volume) -> Model {
    let mut found = Model::new();
    for id in 0..100 {
        found.extend(get(volume, id).await.ok().map(|data| (id, data)));
    }
    found
}

/// Needles 1 to 10 of one size, of which 3 to 6 are deleted: the `.dat` and the `.idx` before and after a vacuum.
pub(super) async fn vacuumed(disk: &FaultyDisk, volume: &Arc<Volume>) -> ([Vec<u8>; 2], Model) {
    let mut expected = Model::new();
    for id in 1..=10 {
        expected.insert(id, vec![id as u8; 100]);
        put(volume, id, &expected[&id]).await;
    }
    let old = [DAT, IDX].map(|path| disk.content(path));
    for id in 3..=6 {
        delete(volume, id).await;
        expected.remove(&id);
    }
    vacuum(volume);
    (old, expected)
}

#[tokio::test]
async fn an_index_from_before_a_vacuum_serves_only_what_verifies_until_fix_replaces_it() {
    let (disk, volume) = create();
    let ([_, old], expected) = vacuumed(&disk, &volume).await;
    for count in 3..=10 {
        let disk = disk.after_kill();
        disk.edit(IDX, |idx| *idx = old[..count * 17].to_vec());
        let (volume, _) = open_suspect(&disk);
        assert_eq!(served(&volume).await, Model::from_iter(expected.clone().into_iter().take(2)), "{count}");
        assert!(!volume.may_have_rotted_to(NeedleId(7)).await);
        fix(&disk, OffsetWidth::Five).unwrap();
        assert_eq!(contents(&open(&disk)).await, expected);
    }
}

#[tokio::test]
async fn an_index_that_went_missing_and_comes_back_is_replaced() {
    let (disk, _) = create();
    disk.disk().remove(IDX.as_ref()).unwrap();
    let ([_, old], expected) = vacuumed(&disk, &open(&disk)).await;
    disk.edit(IDX, |idx| idx.clone_from(&old));
    let volume = open(&disk);
    assert!(!volume.status().is_read_only() && is_salvaged(&disk, &old));
    assert_eq!(contents(&volume).await, expected);
}

#[tokio::test]
async fn a_dat_from_before_a_vacuum_undoes_no_delete() {
    for by_go in [false, true] {
        let (disk, volume) = create();
        let ([old, _], expected) = vacuumed(&disk, &volume).await;
        disk.edit(DAT, |dat| *dat = old);
        if by_go {
            forget_note(&disk);
        }
        let (volume, doubt) = open_suspect(&disk);
        assert_eq!(doubt, if by_go { Doubt::ForeignIndex } else { Doubt::OlderData });
        assert_eq!(served(&volume).await, Model::from_iter(expected.into_iter().take(2)));
    }
}

#[tokio::test]
async fn an_emptied_dat_does_not_pass_for_an_empty_volume() {
    for len in [0, 8] {
        let (disk, volume) = create();
        put(&volume, 1, b"one").await;
        volume.close().unwrap();
        disk.edit(DAT, |dat| dat.truncate(len));
        let (volume, doubt) = open_suspect(&disk);
        assert!(doubt == Doubt::Emptied && !volume.status().is_empty());
        assert!(matches!(get(&volume, 1).await, Err(ReadError::Disk(_))));
    }
}

/// No index, and the header of the upload of a backup is gone. Later come an overwrite, a delete and a new file.
pub(super) async fn with_a_gap() -> (FaultyDisk, FaultyDisk) {
    let (disk, volume) = create();
    for (id, data) in [(1, "old"), (2, "deleted later"), (3, "deleted early"), (4, "overwritten early")] {
        put(&volume, id, data.as_bytes()).await;
    }
    let backup = [&[0; 4][..], &disk.content(DAT)].concat();
    delete(&volume, 3).await;
    put(&volume, 4, b"four").await;
    let start = volume.status().dat_len as usize;
    put(&volume, 9, &backup).await;
    put(&volume, 1, b"new").await;
    delete(&volume, 2).await;
    put(&volume, 5, b"five").await;
    volume.close().unwrap();

    let damaged = disk.after_kill();
    damaged.edit(DAT, |dat| dat[start..start + 16].fill(0xa5));
    damaged.disk().remove(IDX.as_ref()).unwrap();
    damaged.disk().sync_dir("/data".as_ref()).unwrap();
    (damaged, disk)
}

#[tokio::test]
async fn records_found_past_a_gap_override_nothing_until_an_operator_says_so() {
    let (disk, _) = with_a_gap().await;
    let (volume, doubt) = open_suspect(&disk);
    assert!(matches!(doubt, Doubt::Gap(_)));
    assert_eq!(served(&volume).await, model([(4, "four"), (5, "five")]));

    assert!(!fix(&disk, OffsetWidth::Five).unwrap().survey.findings.stretches.is_empty());
    let volume = open(&disk);
    vacuum(&volume);
    assert_eq!(contents(&volume).await, model([(1, "new"), (4, "four"), (5, "five")]));
    assert!(is_salvaged(&disk, b"deleted later") && is_salvaged(&disk, b"overwritten early"));
}

#[tokio::test]
async fn a_lost_index_is_not_rebuilt_short_of_what_go_wrote_behind_half_a_record() {
    let mut files = Files::new(Version::V3);
    files.put(1, "one");
    files.record(&needle(2, &[2; 1 << 20]));
    files.dat.truncate(4096);
    files.put(3, "three");
    files.idx.clear();
    let (volume, doubt) = open_suspect(&files.disk());
    assert!(matches!(doubt, Doubt::Gap(_)));
    assert_eq!(served(&volume).await, model([(1, "one"), (3, "three")]));
}

#[tokio::test]
async fn no_job_goes_on_past_an_entry_that_samples_have_missed() {
    type Job = fn(&Volume) -> Result<(), JobError>;
    let jobs: [Job; 2] =
        [|volume| volume.compact(0, &mut |_| Ok(())), |volume| volume.audit(&mut |_| Ok(()))];
    let damages: [fn(&mut Vec<Row>); 3] = [
        |rows| rows[33].id.0 ^= 1,
        |rows| rows[34].id.0 ^= 1,
        |rows| {
            rows.remove(33);
        },
    ];
    for (job, damage) in jobs.into_iter().flat_map(|job| damages.map(|damage| (job, damage))) {
        let mut files = Files::new(Version::V3);
        for id in (0..80).rev() {
            files.put(id + 2, "of one size");
        }
        damage(&mut files.idx);
        let disk = files.disk();
        let volume = open(&disk);
        assert_eq!(volume.status().suspect, None);
        assert!(matches!(job(&volume), Err(JobError::Suspect(..))));
        assert!(volume.write(needle(1, b"one"), Durability::Written).await.is_err());
        assert!(verify(&volume, Witnesses::None).unwrap().is_some());
        assert_eq!((disk.content(DAT), entries(&disk)), (files.dat, files.idx));
    }
}

#[tokio::test]
async fn a_tombstone_and_its_entry_that_name_different_live_needles_delete_no_bystander() {
    let (disk, volume) = create();
    put(&volume, 4, b"four").await;
    put(&volume, 5, b"five").await;
    delete(&volume, 4).await;
    let at = entries(&disk)[2].offset as usize + 11;
    disk.edit(DAT, |dat| dat[at] ^= 1);
    let (volume, doubt) = open_suspect(&disk);
    assert!(matches!(doubt, Doubt::Disputed(_)));
    assert_eq!(contents(&volume).await, model([(5, "five")]));

    fix(&disk, OffsetWidth::Five).unwrap();
    vacuum(&open(&disk));
    assert!(contents(&open(&disk)).await == model([(5, "five")]) && is_salvaged(&disk, b"four"));
}

#[tokio::test]
async fn a_long_volume_is_verified_in_the_background_and_a_sound_one_in_few_reads() {
    let mut files = Files::new(Version::V3);
    let data = "x".repeat(1 << 16);
    let rows = Vec::from_iter((1..=300).map(|id| files.put(id, &data)));
    let disk = files.disk();
    // All but eight samples and the last record cannot be read.
    let sampled = |number: usize| number.is_multiple_of(38) || number == 299;
    for (_, row) in rows.iter().enumerate().filter(|&(number, _)| !sampled(number)) {
        disk.spoil(DAT, row.offset..row.live().unwrap().end(Version::V3));
    }
    assert!(!open(&disk).status().is_read_only());

    disk.mend();
    edit_entries(&disk, |rows| rows[150].size ^= 8);
    let volume = open(&disk);
    assert_eq!((volume.status().suspect, get(&volume, 1).await.is_ok()), (Some(Doubt::Unverified), true));
    assert_eq!((verify(&volume, Witnesses::None).unwrap(), entries(&disk)), (None, rows));
    put(&volume, 301, b"writable").await;
}

#[tokio::test]
async fn a_dat_from_before_a_vacuum_that_only_cut_its_end_serves_no_deleted_needle() {
    let (disk, volume) = create();
    for id in 1..=3 {
        put(&volume, id, b"data").await;
    }
    let old = disk.content(DAT);
    delete(&volume, 3).await;
    vacuum(&volume);
    disk.edit(DAT, |dat| *dat = old);
    let (volume, doubt) = open_suspect(&disk);
    assert_eq!((doubt, served(&volume).await), (Doubt::OlderData, model([(1, "data"), (2, "data")])));
}

#[tokio::test]
async fn a_backup_in_a_damaged_upload_brings_no_vacuumed_needle_back() {
    let (disk, volume) = create();
    put(&volume, 1, b"kept").await;
    put(&volume, 2, b"deleted").await;
    let backup = [&[0; 4][..], &disk.content(DAT)].concat();
    delete(&volume, 2).await;
    vacuum(&volume);
    let start = volume.status().dat_len as usize;
    put(&volume, 9, &backup).await;
    volume.close().unwrap();
    disk.edit(DAT, |dat| dat[start..start + 16].fill(0xa5));
    disk.disk().remove(IDX.as_ref()).unwrap();
    assert_eq!(served(&open_suspect(&disk).0).await, model([(1, "kept")]));
    fix(&disk, OffsetWidth::Five).unwrap();
    assert_eq!(contents(&open(&disk)).await, model([(1, "kept")]));
}

#[tokio::test]
async fn with_the_index_lost_what_the_note_shows_as_synced_is_not_cut_off() {
    let damages: [fn(&mut Vec<u8>); 2] = [|dat| dat[64 + 14] ^= 1, |dat| dat.truncate(8)];
    for damage in damages {
        let (disk, volume) = create();
        put(&volume, 1, b"old").await;
        put(&volume, 1, b"new").await;
        volume.close().unwrap();
        disk.edit(DAT, damage);
        disk.disk().remove(IDX.as_ref()).unwrap();
        assert!(served(&open_suspect(&disk).0).await.is_empty());
    }
}

#[tokio::test]
async fn an_old_index_whose_last_entries_a_vacuum_has_cut_off_destroys_nothing() {
    for (deletes, by_go) in [(true, false), (false, false), (true, true), (false, true)] {
        let (disk, volume) = create();
        put(&volume, 1, b"kept").await;
        put(&volume, 2, b"first").await;
        match deletes {
            true => drop(delete(&volume, 2).await),
            false => drop(put(&volume, 2, b"final").await),
        }
        let old = disk.content(IDX);
        vacuum(&volume);
        put(&volume, 2, b"final").await;
        volume.close().unwrap();
        disk.edit(IDX, |idx| *idx = old);
        if by_go {
            forget_note(&disk);
            vacuum(&open(&disk));
            assert!(is_salvaged(&disk, b"final"));
        } else {
            assert_eq!(open_suspect(&disk).1, Doubt::ForeignIndex);
        }
    }
}

/// As a decode by Go leaves it, with a version of needle 1 that no entry names.
fn decoded() -> Files {
    let mut files = Files::new(Version::V3);
    files.record(&needle(1, b"old"));
    for id in (1..=90).rev() {
        files.put(id, "new");
    }
    files.idx.reverse();
    files
}

#[tokio::test]
async fn what_go_would_serve_from_its_sorted_copy_of_a_damaged_index_is_served() {
    let damages: [fn(&mut Vec<Row>); 3] = [
        |rows| rows[85].id.0 ^= 1 << 20,
        |rows| rows[85].offset ^= 1 << 9,
        |rows| rows[85] = Row::delete(NeedleId(0), 0),
    ];
    for damage in damages {
        let mut files = decoded();
        let sdx = OffsetWidth::Five.encode(&files.idx);
        damage(&mut files.idx);
        let disk = files.disk();
        disk.shift_clock(1);
        disk.disk().replace("/data/7.sdx".as_ref(), &sdx).unwrap();
        let volume = open(&disk);
        assert_eq!((served(&volume).await.len(), volume.status().suspect), (90, None));
    }
}

#[tokio::test]
async fn a_decoded_volume_that_is_cut_serves_no_version_that_its_index_left_out() {
    let mut files = decoded();
    files.dat.truncate(64);
    assert!(served(&open(&files.disk())).await.is_empty());
}
