//! Swapping in a copy from a peer.

use super::{
    vacuum::{assert_sound, churned, names},
    *,
};
use crate::{disk::faulty::Fault, format::VolumeInfo};

/// The `.dat`, `.idx` and `.vif` of a peer's volume that differs from the one here in every file.
async fn peer_files(width: OffsetWidth) -> ([Vec<u8>; 3], Model) {
    let (disk, volume) = create_as(blueprint(Version::V3, width));
    for id in [20, 2, 21] {
        put(&volume, id, b"the peer's").await;
    }
    delete(&volume, 21).await;
    volume.set_placement("001".parse().unwrap()).unwrap();
    ([DAT, IDX, VIF].map(|path| disk.content(path)), model([(2, "the peer's"), (20, "the peer's")]))
}

fn take_in(disk: &FaultyDisk, [dat, idx, vif]: &[Vec<u8>; 3], width: OffsetWidth) -> Result<(), JobError> {
    let files = files(disk);
    let arrive = async |extension, content: &[u8]| {
        let mut incoming = files.disk().receive(files.in_data_dir(extension)).await?;
        incoming.append(Bytes::copy_from_slice(content)).await?;
        incoming.finish(Some(files.disk().now())).await.map(|()| incoming.into_staged())
    };
    let runtime = tokio::runtime::Handle::current();
    let arrive =
        |extension, content| tokio::task::block_in_place(|| runtime.block_on(arrive(extension, content)));
    let arrival =
        Arrival { dat: arrive("cpd", dat)?, idx: arrive("cpx", idx)?, vif: Some(arrive("cpv", vif)?) };
    Ok(arrival.adapt(&files, width)?.swap_in(&files)?)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_crash_at_any_step_leaves_the_old_replica_or_the_copy() {
    let (theirs, copied) = peer_files(OffsetWidth::Four).await;
    for step in 0.. {
        let (disk, volume, old) = churned().await;
        volume.close().unwrap();
        disk.inject(step, Fault::Stop);
        let done = take_in(&disk, &theirs, OffsetWidth::Five).is_ok();
        for disk in [disk.after_kill(), disk.after_power_cut()] {
            let volume = open(&disk);
            let is_copy = volume.placement().to_string() == "001";
            assert!(is_copy || !done, "step {step}");
            assert_eq!(volume.status().width, OffsetWidth::Five);
            let expected = if is_copy { &copied } else { &old };
            assert_sound(&disk, &volume, expected.clone(), &format!("step {step}")).await;
        }
        if done {
            return assert!(step > 20, "only {step} steps were tried");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_that_is_no_volume_or_does_not_fit_is_refused() {
    let (disk, _, old) = churned().await;
    let (theirs, _) = peer_files(OffsetWidth::Five).await;
    let spoilt = |file: usize, at: usize, byte: u8| {
        let mut theirs = theirs.clone();
        theirs[file][at] = byte;
        take_in(&disk, &theirs, OffsetWidth::Four).unwrap_err()
    };
    assert!(matches!(spoilt(0, 0, 9), JobError::Open(_)));
    assert!(matches!(spoilt(1, 17 + 12, 1), JobError::TooLarge(OffsetWidth::Four)));
    assert!(matches!(spoilt(2, 0, b'x'), JobError::BadInfo));
    assert_eq!((names(&disk), contents(&open(&disk)).await), ("7.dat 7.idx 7.synced 7.vif".into(), old));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tiered_copy_leaves_no_stale_dat() {
    let (disk, ..) = churned().await;
    let ([_, idx, _], _) = peer_files(OffsetWidth::Five).await;
    let info = VolumeInfo { files: vec![Default::default()], bytes_offset: 5, ..VolumeInfo::default() };
    take_in(&disk, &[vec![], idx.clone(), info.to_bytes()], OffsetWidth::Five).unwrap();
    assert_eq!((names(&disk), disk.content(IDX)), ("7.idx 7.synced 7.vif".into(), idx));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_system_that_refuses_to_set_times_still_vacuums_and_takes_copies() {
    let (disk, volume, old) = churned().await;
    disk.refuse_times();
    volume.compact(0, &mut |_| Ok(())).unwrap();
    volume.commit_compaction().unwrap();
    volume.close().unwrap();
    assert_eq!(contents(&open(&disk)).await, old);

    // Of the other width, so that the index is written once more.
    let (theirs, copied) = peer_files(OffsetWidth::Four).await;
    take_in(&disk, &theirs, OffsetWidth::Five).unwrap();
    assert_eq!(contents(&open(&disk)).await, copied);
}
