//! The files of a vacuum or a copy that was never committed.

use super::{
    vacuum::{churned, names},
    *,
};

const CPD: &str = "/data/7.cpd";

async fn compacted() -> (FaultyDisk, Model) {
    let (disk, volume, expected) = churned().await;
    volume.compact(0, &mut |_| Ok(())).unwrap();
    (disk.after_kill(), expected)
}

#[tokio::test]
async fn they_are_deleted_beside_a_dat_that_has_all_that_they_have() {
    let (disk, expected) = compacted().await;
    assert_eq!(contents(&open(&disk)).await, expected);
    assert_eq!(names(&disk), "7.dat 7.idx 7.synced 7.vif");
}

#[tokio::test]
async fn they_are_kept_if_the_dat_is_damaged_cut_or_gone() {
    let damages: [fn(&FaultyDisk); 3] = [
        |disk| {
            let at = entries(disk)[4].offset as usize + 21;
            disk.edit(DAT, |dat| dat[at] ^= 1);
        },
        |disk| disk.edit(DAT, |dat| dat.truncate(200)),
        |disk| disk.disk().remove(DAT.as_ref()).unwrap(),
    ];
    for damage in damages {
        let (disk, _) = compacted().await;
        let cpd = disk.content(CPD);
        damage(&disk);
        drop(Volume::open(files(&disk), || OffsetWidth::Five));
        assert!(is_salvaged(&disk, &cpd) && !names(&disk).contains("7.cp"));
    }
}

#[tokio::test]
async fn the_index_of_a_vacuum_that_was_killed_between_its_renames_is_put_in_place() {
    let (disk, expected) = compacted().await;
    disk.disk().rename(CPD.as_ref(), DAT.as_ref()).unwrap();
    let volume = open(&disk);
    assert_eq!(contents(&volume).await, expected);
    put(&volume, 9, b"writable").await;

    // A clean-up that was killed leaves a lone one too.
    let (disk, expected) = compacted().await;
    disk.disk().remove(CPD.as_ref()).unwrap();
    edit_entries(&disk, |rows| rows.truncate(6));
    assert_eq!(contents(&open(&disk)).await, expected);
}

#[tokio::test]
async fn a_volume_that_go_marked_as_still_arriving_is_moved_aside() {
    let (disk, ..) = churned().await;
    let dat = disk.content(DAT);
    disk.disk().replace("/data/7.note".as_ref(), b"copying").unwrap();
    assert!(matches!(Volume::open(files(&disk), || OffsetWidth::Five), Err(OpenError::NoData)));
    assert!(is_salvaged(&disk, &dat) && !names(&disk).contains("7."));
}

#[tokio::test]
async fn a_decided_swap_is_called_off_if_a_go_that_ignores_the_marker_has_written_on() {
    for step in 0.. {
        let (disk, volume, mut expected) = churned().await;
        volume.compact(0, &mut |_| Ok(())).unwrap();
        disk.inject(step, crate::disk::faulty::Fault::Stop);
        assert!(volume.commit_compaction().is_err());
        let disk = disk.after_kill();
        if !names(&disk).split(' ').any(|name| name == "7.cpc") {
            continue;
        }
        let mut go = super::forms::Files::new(Version::V3);
        (go.dat, go.idx) = (disk.content(DAT), entries(&disk));
        go.put(9, "by Go");
        expected.insert(9, "by Go".into());
        disk.edit(DAT, |dat| *dat = go.dat);
        edit_entries(&disk, |rows| *rows = go.idx);
        return assert_eq!(contents(&open(&disk)).await, expected);
    }
}
