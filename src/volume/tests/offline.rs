//! Checking and rebuilding the index of a volume that is not loaded.

use super::*;
use crate::{
    disk::faulty::Fault,
    format::{RemoteFile, VolumeInfo},
};

const ROW: usize = OffsetWidth::Five.row_len();

fn offline(disk: &FaultyDisk) -> Result<Offline, OpenError> {
    Offline::open(files(disk), None, || OffsetWidth::Five)
}

pub(super) fn fix(disk: &FaultyDisk, width: OffsetWidth) -> Result<Fixed, FixError> {
    Offline::settle(&files(disk))?;
    offline(disk)?.fix(width, &mut |_| ())
}

fn check(disk: &FaultyDisk) -> Survey {
    offline(disk).unwrap().check(&mut |_| ()).unwrap()
}

fn add_row(disk: &FaultyDisk, row: Row) {
    disk.edit(IDX, |bytes| row.encode(OffsetWidth::Five, bytes));
}

/// Has an overwrite, a delete, a needle that was overwritten with nothing, and one deleted while it was tiered.
async fn history(version: Version) -> (FaultyDisk, Model) {
    let (disk, volume) = create_as(blueprint(version, OffsetWidth::Five));
    for (id, data) in
        [(1, "old"), (2, "deleted"), (3, "emptied"), (4, "deleted in a tier"), (1, "new"), (3, "")]
    {
        put(&volume, id, data.as_bytes()).await;
    }
    delete(&volume, 2).await;
    put(&volume, 5, b"last").await;
    volume.close().unwrap();
    add_row(&disk, Row::delete(NeedleId(4), 0));
    (disk, model([(1, "new"), (3, ""), (5, "last")]))
}

#[tokio::test]
async fn a_sound_volume_is_left_alone() {
    for version in [Version::V1, Version::V2, Version::V3] {
        let (disk, _) = history(version).await;
        let Fixed { survey, wrote_index, wrote_info, set_aside } = fix(&disk, OffsetWidth::Five).unwrap();
        assert!(!wrote_index && !wrote_info && set_aside.is_empty(), "{version:?}");
        assert_eq!((survey.verdict, survey.totals.files - survey.totals.deleted), (Verdict::Sound, 3));
        assert!(check(&disk).unreadable.is_empty());
    }
}

#[tokio::test]
async fn any_damaged_offset_or_size_in_an_entry_is_corrected_from_the_records() {
    let (sound, expected) = history(Version::V3).await;
    // The size in entry 5 alone tells an empty file, and entry 8 a delete.
    for at in (0..8 * ROW).filter(|at| at % ROW >= 8 && (at / ROW != 5 || at % ROW < 13)) {
        for flip in [0x01, 0x80] {
            let disk = sound.after_kill();
            disk.edit(IDX, |bytes| bytes[at] ^= flip);
            let survey = fix(&disk, OffsetWidth::Five).unwrap().survey;
            assert!(survey.findings.lost.is_empty() && survey.unreadable.is_empty(), "byte {at}: {survey:?}");
            assert_eq!(contents(&open(&disk)).await, expected, "byte {at}");
            assert!(at / ROW == 6 || disk.content(IDX) == sound.content(IDX), "byte {at}");
        }
    }
}

#[tokio::test]
async fn an_id_that_is_far_from_its_neighbours_is_corrected_from_its_record() {
    let (sound, _) = history(Version::V3).await;
    for number in [0, 1, 4, 7] {
        let disk = sound.after_kill();
        disk.edit(IDX, |bytes| bytes[number * ROW + 3] ^= 1);
        fix(&disk, OffsetWidth::Five).unwrap();
        assert_eq!(disk.content(IDX), sound.content(IDX), "entry {number}");
    }
}

#[tokio::test]
async fn a_destroyed_record_brings_back_neither_an_old_version_nor_a_deleted_needle() {
    let (sound, _) = history(Version::V3).await;
    let destroy = |number: usize| {
        let (disk, extent) = (sound.after_kill(), entries(&sound)[number].record().unwrap());
        disk.edit(DAT, |bytes| bytes[extent.offset as usize..extent.end(Version::V3) as usize].fill(0));
        let survey = fix(&disk, OffsetWidth::Five).unwrap().survey;
        (open(&disk), survey)
    };

    let (volume, survey) = destroy(4);
    assert_eq!(Vec::from_iter(survey.unreadable.iter().map(|(id, _)| id.0)), [1]);
    assert!(matches!(get(&volume, 1).await, Err(ReadError::Damaged { .. })));

    for number in [0, 1, 3, 6] {
        let (volume, survey) = destroy(number);
        assert!(survey.findings.lost.is_empty() && survey.unreadable.is_empty(), "{survey:?}");
        assert_eq!(contents(&volume).await, model([(1, "new"), (3, ""), (5, "last")]), "record {number}");
    }
}

#[tokio::test]
async fn a_fix_that_is_cut_short_anywhere_loses_nothing_and_can_be_repeated() {
    let (damaged, expected) = history(Version::V3).await;
    damaged.edit(IDX, |bytes| bytes[ROW..3 * ROW].fill(0));
    damaged.edit(DAT, |bytes| bytes.extend(b"a torn append"));
    for step in 0.. {
        let disk = damaged.after_kill();
        disk.inject(step, Fault::Stop);
        let done = fix(&disk, OffsetWidth::Four).is_ok();
        for crashed in [disk.after_kill(), disk.after_power_cut()] {
            let wrote = fix(&crashed, OffsetWidth::Four).unwrap().wrote_index;
            assert!(!(done && wrote), "step {step}");
            assert_eq!(files(&crashed).read_info().unwrap().unwrap().bytes_offset, 4);
            assert_eq!(crashed.content(IDX).len(), 9 * 16);
            assert_eq!(contents(&open(&crashed)).await, expected, "step {step}");
        }
        if done {
            break;
        }
    }
}

#[tokio::test]
async fn a_tiered_volumes_rows_and_width_change_together() {
    let (tiered, _) = history(Version::V3).await;
    let (before, file_size) = (entries(&tiered), tiered.content(DAT).len() as u64);
    let remote = vec![RemoteFile { file_size, ..RemoteFile::default() }];
    files(&tiered).update_info(Default::default(), |info| info.files = remote).unwrap();
    tiered.disk().remove(DAT.as_ref()).unwrap();
    tiered.disk().sync_dir("/data".as_ref()).unwrap();
    for step in 0.. {
        let disk = tiered.after_kill();
        disk.inject(step, Fault::Stop);
        let done = fix(&disk, OffsetWidth::Four).is_ok();
        for crashed in [disk.after_kill(), disk.after_power_cut()] {
            files(&crashed).settle().unwrap();
            let width = VolumeInfo::parse(&crashed.content(VIF)).unwrap().unwrap().offset_width().unwrap();
            assert_eq!(Vec::from_iter(width.rows(&crashed.content(IDX))), before, "step {step}");
            assert!(width == OffsetWidth::Four || !done);
        }
        if done {
            break;
        }
    }

    // Rows that make no sense in the width that the `.vif` names are not converted.
    files(&tiered).update_info(Default::default(), |info| info.bytes_offset = 4).unwrap();
    assert!(matches!(fix(&tiered, OffsetWidth::Five), Err(FixError::TieredIndex)));
}
