//! What is done to a tiered volume's local files. Moves through a real store are among the cluster tests.

use super::*;
use crate::{disk::faulty::Fault, format::RemoteFile};

/// Needles 1 to 4, of which 2 is deleted, and the `.dat`, which is no longer on the disk.
async fn tiered(width: OffsetWidth, declared: bool) -> (FaultyDisk, Vec<u8>) {
    let (disk, volume) = create_as(blueprint(Version::V3, width));
    for id in 1..=4 {
        put(&volume, id, b"data").await;
    }
    volume.close().unwrap();
    let dat = disk.content(DAT);
    let file = RemoteFile { key: "key".into(), file_size: dat.len() as u64, ..RemoteFile::default() };
    let change = |info: &mut crate::format::VolumeInfo| {
        (info.files, info.bytes_offset) = (vec![file], if declared { width as u32 } else { 0 });
    };
    files(&disk).update_info(Default::default(), change).unwrap();
    files(&disk).delete_data("tiered").unwrap();
    disk.disk().sync_dir("/data".as_ref()).unwrap();
    assert!(open(&disk).delete(tombstone(2), Durability::Synced).await.unwrap().is_some());
    (disk.after_power_cut(), dat)
}

#[tokio::test]
async fn a_tiered_index_keeps_its_width_and_its_deletes_and_loses_a_torn_row() {
    for width in OffsetWidth::ALL {
        let (disk, _) = tiered(width, false).await;
        disk.edit(IDX, |idx| idx.extend([1; 5]));
        let volume = open(&disk);
        assert!(matches!(get(&volume, 1).await, Err(ReadError::Detached)));
        assert!(matches!(
            volume.write(needle(5, b"x"), Durability::Written).await,
            Err(WriteError::ReadOnly(_))
        ));
        assert_eq!((delete(&volume, 2).await, delete(&volume, 3).await.is_some()), (None, true));
        let rows: Vec<_> = width.rows(&disk.content(IDX)).skip(4).collect();
        assert_eq!(rows, [2, 3].map(|id| Row::delete(NeedleId(id), 0)));
    }
}

#[tokio::test]
async fn marking_a_tiered_volume_neither_opens_it_to_writes_nor_loses_its_key() {
    let (disk, _) = tiered(OffsetWidth::Five, true).await;
    let volume = open(&disk);
    disk.edit(VIF, |vif| vif.truncate(9));
    volume.mark(Access::Writable, true).unwrap();
    assert_eq!(volume.status().access, Access::DeleteOnly);
    assert_eq!(open(&disk).remote_file().unwrap().key, "key");
}

#[tokio::test]
async fn a_download_is_reported_only_once_no_power_cut_can_bring_the_object_back_into_use() {
    let (before, dat) = tiered(OffsetWidth::Five, true).await;
    for step in 0.. {
        let disk = before.after_kill();
        let (volume, staged) = (open(&disk), disk.disk().stage(DAT.as_ref()).unwrap());
        staged.file().write(&[&dat], 0).unwrap();
        delete(&volume, 3).await;
        disk.inject(step, Fault::Stop);
        let done = volume.switch_to_local(staged).is_ok();

        let after = open(&disk.after_power_cut());
        match after.remote_file() {
            Some(_) => assert!(!done, "step {step}"),
            None => assert_eq!(contents(&after).await, model([(1, "data"), (4, "data")]), "step {step}"),
        }
        if done {
            break;
        }
    }
}

fn download(disk: &FaultyDisk, object: &[u8]) -> Arc<Volume> {
    let (volume, staged) = (open(disk), disk.disk().stage(DAT.as_ref()).unwrap());
    staged.file().write(&[object], 0).unwrap();
    volume.switch_to_local(staged).unwrap();
    volume
}

#[tokio::test]
async fn deletes_made_in_the_tier_outlast_the_index_after_a_download() {
    let (disk, object) = tiered(OffsetWidth::Five, true).await;
    download(&disk, &object).close().unwrap();
    assert_eq!(OffsetWidth::Five.rows(&disk.content(IDX)).len(), 5);
    disk.disk().remove(IDX.as_ref()).unwrap();
    assert_eq!(contents(&open(&disk)).await, model([(1, "data"), (3, "data"), (4, "data")]));
}

#[tokio::test]
async fn a_download_destroys_no_local_dat() {
    let (disk, object) = tiered(OffsetWidth::Five, true).await;
    let (tiered_vif, volume) = (disk.content(VIF), download(&disk, &object));
    volume.mark(Access::Writable, true).unwrap();
    put(&volume, 5, b"later").await;
    volume.close().unwrap();
    disk.edit(VIF, |vif| vif.clone_from(&tiered_vif));
    let volume = download(&disk, &object);
    assert_eq!(contents(&volume).await, model([(1, "data"), (3, "data"), (4, "data"), (5, "later")]));
    volume.close().unwrap();

    disk.edit(VIF, |vif| vif.clone_from(&tiered_vif));
    disk.edit(DAT, |dat| dat[30] ^= 1);
    let (local, salvage) = (disk.content(DAT), std::path::Path::new("/data/salvage"));
    download(&disk, &object);
    assert!(disk.disk().list(salvage).unwrap().iter().any(|name| disk.content(salvage.join(name)) == local));
}

#[tokio::test]
async fn overwritten_rows_come_back_without_undoing_a_delete_or_a_later_write() {
    let (disk, volume) = create();
    put(&volume, 1, b"deleted before the upload").await;
    put(&volume, 2, b"").await;
    delete(&volume, 1).await;
    put(&volume, 3, b"overwritten").await;
    put(&volume, 4, b"deleted in the tier").await;
    put(&volume, 3, b"kept").await;
    put(&volume, 5, b"deleted in the tier").await;
    put(&volume, 6, b"deleted in the tier").await;
    put(&volume, 7, b"deleted in the tier").await;
    put(&volume, 7, b"written after the download").await;
    let mut deletes = Vec::new();
    for id in 4..=7 {
        Row::delete(NeedleId(id), 0).encode(OffsetWidth::Five, &mut deletes);
    }
    disk.edit(IDX, |idx| idx[..deletes.len()].copy_from_slice(&deletes));

    let expected = model([(2, ""), (3, "kept"), (7, "written after the download")]);
    assert_eq!(contents(&open(&disk)).await, expected);
    let mended = disk.content(IDX);
    assert_eq!(contents(&open(&disk)).await, expected);
    assert_eq!(disk.content(IDX), mended);
}
