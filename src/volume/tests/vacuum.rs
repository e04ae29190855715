//! Vacuums: what they keep, and what a failure at each step leaves.

use std::{io::ErrorKind, path::Path};

use futures_util::FutureExt;

use super::*;
use crate::{
    disk::{PIECE_LEN, faulty::Fault},
    volume::append::{Change, Kind},
};

fn compact(volume: &Volume) -> Result<(), JobError> {
    volume.compact(0, &mut |_| Ok(()))
}

pub(super) fn names(disk: &FaultyDisk) -> String {
    let mut names = disk.disk().list(Path::new("/data")).unwrap();
    names.sort();
    names.join(" ")
}

/// Has an overwritten needle, a deleted one and an empty one.
pub(super) async fn churned() -> (FaultyDisk, Arc<Volume>, Model) {
    let (disk, volume) = create();
    for (id, data) in [(5, "five"), (2, "two"), (3, ""), (2, "two again"), (4, "four"), (1, "one")] {
        put(&volume, id, data.as_bytes()).await;
    }
    delete(&volume, 5).await;
    volume.sync().unwrap();
    (disk, volume, model([(1, "one"), (2, "two again"), (3, ""), (4, "four")]))
}

/// Ends in a delete.
async fn change_more(volume: &Arc<Volume>, expected: &mut Model) {
    for (id, data) in [(6, "six"), (2, "two at last"), (7, "seven"), (8, "")] {
        put(volume, id, data.as_bytes()).await;
        expected.insert(id, data.into());
    }
    for id in [7, 4] {
        delete(volume, id).await;
        expected.remove(&id);
    }
    volume.sync().unwrap();
}

/// It holds `expected`, takes a write, loses nothing in a further vacuum, and leaves no work file.
pub(super) async fn assert_sound(disk: &FaultyDisk, volume: &Arc<Volume>, mut expected: Model, case: &str) {
    assert_eq!(contents(volume).await, expected, "{case}");
    put(volume, 99, b"later").await;
    expected.insert(99, b"later".into());
    vacuum(volume);
    let reopened = open(&disk.after_power_cut());
    assert_eq!(contents(&reopened).await, expected, "{case}");
    assert!(reopened.scrub(Depth::Data, &mut |_| Ok(())).unwrap().flaws.is_empty(), "{case}");
    assert!(!names(disk).split(' ').any(|name| name.len() == 5 && name.starts_with("7.cp")), "{case}");
}

#[tokio::test]
async fn the_copy_stays_cached_only_if_the_volume_is_read_meanwhile() {
    let (disk, volume) = create();
    put(&volume, 1, b"small").await;
    put(&volume, 2, &vec![7; 17 << 20]).await;
    let mut read = |_| {
        get(&volume, 1).now_or_never();
        Ok(())
    };
    volume.compact(0, &mut read).unwrap();
    assert_eq!(disk.take_evicted().len(), 0);
    vacuum(&volume);
    assert_eq!(disk.take_evicted().len(), 1);
}

#[tokio::test]
async fn changes_during_and_after_the_compaction_are_carried_over() {
    let (disk, volume, mut expected) = churned().await;
    for id in 10..14 {
        expected.insert(id, vec![id as u8; PIECE_LEN + 99]);
        put(&volume, id, &expected[&id]).await;
    }
    // One change for each piece that is copied: to needles that have been copied, and to ones that have not.
    let mut changes = vec![(Kind::Write, 12), (Kind::Delete, 1), (Kind::Delete, 13)];
    let mut meddle = |_| {
        if let Some((kind, id)) = changes.pop() {
            let needle = if kind == Kind::Write { needle(id, b"new") } else { tombstone(id) };
            volume.apply(&mut [Change { kind, needle, durability: Durability::Written }]).remove(0).unwrap();
        }
        Ok(())
    };
    volume.compact(0, &mut meddle).unwrap();
    assert!(changes.is_empty());
    expected.retain(|id, _| ![1, 13].contains(id));
    expected.insert(12, b"new".into());
    change_more(&volume, &mut expected).await;

    let before = volume.status();
    volume.commit_compaction().unwrap();
    let after = volume.status();
    assert_eq!((after.superblock.revision, after.written.at), (1, before.written.at));
    assert!(after.dat_len + PIECE_LEN as u64 <= before.dat_len);
    assert_eq!(contents(&open(&disk.after_power_cut())).await, expected);
    assert_sound(&disk, &volume, expected, "").await;
}

#[tokio::test]
async fn a_crash_at_any_step_leaves_the_old_pair_or_the_new() {
    for step in 0.. {
        let (disk, volume, mut expected) = churned().await;
        compact(&volume).unwrap();
        change_more(&volume, &mut expected).await;
        disk.inject(step, Fault::Stop);
        let committed = volume.commit_compaction().is_ok();
        assert_eq!(contents(&volume).await, expected, "reads go on at step {step}");

        for (crashed, how) in [(disk.after_kill(), "kill"), (disk.after_power_cut(), "power cut")] {
            // The start that follows may crash too.
            for again in 0.. {
                let disk = crashed.after_kill();
                disk.inject(again, Fault::Stop);
                let settled = files(&disk).settle().is_ok() && disk.disk().sync_dir("/data".as_ref()).is_ok();
                let disk = disk.after_power_cut();
                let volume = open(&disk);
                assert!(volume.status().superblock.revision == 1 || !committed);
                assert_sound(&disk, &volume, expected.clone(), &format!("{how} at steps {step}, {again}"))
                    .await;
                if settled {
                    break;
                }
            }
        }
        if committed {
            return assert!(step > 10, "only {step} steps were tried");
        }
    }
}

#[tokio::test]
async fn a_full_disk_or_a_failed_sync_at_any_step_harms_nothing() {
    for step in 0.. {
        let (disk, volume, expected) = churned().await;
        disk.inject(step, Fault::Once(ErrorKind::StorageFull));
        if compact(&volume).is_ok() {
            break;
        }
        assert!(matches!(volume.commit_compaction(), Err(JobError::NotCompacted(_))), "step {step}");
        volume.abandon_compaction().unwrap();
        assert_eq!(names(&disk), "7.dat 7.idx 7.synced 7.vif");
        assert_sound(&disk, &volume, expected, &format!("compaction step {step}")).await;
    }
    for step in 0.. {
        let (disk, volume, mut expected) = churned().await;
        compact(&volume).unwrap();
        change_more(&volume, &mut expected).await;
        disk.inject(step, Fault::Once(ErrorKind::StorageFull));
        if volume.commit_compaction().is_ok() {
            break;
        }
        // Up to here come the last writes and syncs of the new files.
        assert!(step >= 5 || volume.status().superblock.revision == 0, "step {step}");
        assert_sound(&disk, &volume, expected, &format!("commit step {step}")).await;
    }
}

#[tokio::test]
async fn room_is_needed_for_the_live_needles_alone() {
    let (_, volume, _) = churned().await;
    put(&volume, 9, &vec![9; 1 << 20]).await;
    delete(&volume, 9).await;
    let needed = volume.status().live_len();
    vacuum(&volume);
    assert!((volume.status().dat_len + volume.status().idx_len..1000).contains(&needed));
}

#[tokio::test]
async fn a_row_past_the_end_is_dropped_but_a_failed_read_ends_the_vacuum() {
    let (disk, volume, mut expected) = churned().await;
    put(&volume, 9, b"cut off").await;
    disk.edit(DAT, |dat| dat.truncate(dat.len() - 16));
    vacuum(&volume);
    assert_eq!(contents(&volume).await, expected);

    expected.insert(9, vec![9; 2 * PIECE_LEN]);
    put(&volume, 9, &expected[&9]).await;
    let whole = disk.content(DAT);
    let mut break_reads = |_| {
        disk.edit(DAT, Vec::clear);
        Ok(())
    };
    assert!(matches!(volume.compact(0, &mut break_reads), Err(JobError::Disk(_))));
    disk.edit(DAT, |dat| *dat = whole);
    assert_sound(&disk, &volume, expected, "").await;
}

#[tokio::test]
async fn damage_costs_no_needle() {
    let (disk, volume, _) = churned().await;
    disk.edit(DAT, |dat| {
        let at = dat.windows(4).position(|bytes| bytes == b"four").unwrap();
        dat[at] ^= 1;
    });
    vacuum(&volume);
    assert!(matches!(get(&volume, 4).await, Err(ReadError::Damaged { .. })));

    disk.edit(IDX, |idx| idx[..17].fill(0));
    assert!(matches!(compact(&volume), Err(JobError::Suspect(..))));
    assert_eq!(get(&volume, 3).await.unwrap(), b"");
    assert_eq!(verify(&volume, Witnesses::None).unwrap(), None);
    vacuum(&volume);
    assert_eq!(get(&volume, 3).await.unwrap(), b"");
}

#[tokio::test]
async fn files_that_were_removed_meanwhile_are_not_committed() {
    let (disk, volume, expected) = churned().await;
    compact(&volume).unwrap();
    disk.disk().remove("/data/7.cpd".as_ref()).unwrap();
    assert!(matches!(volume.commit_compaction(), Err(JobError::Overtaken)));
    assert_sound(&disk, &volume, expected, "").await;
}

#[tokio::test]
async fn a_needle_stays_until_its_own_ttl_ends() {
    let (disk, volume) = create();
    for id in [1, 2] {
        let meta = Meta { ttl: "5m".parse().ok(), last_modified: Some(1), ..Meta::default() };
        let needle = NewNeedle::new(NeedleId(id), COOKIE, vec!["brief".into()], meta).unwrap();
        volume.write(needle, Durability::Written).await.unwrap();
    }
    let size = volume.status().totals.file_bytes as usize / 2;
    disk.edit(DAT, |dat| {
        dat[8 + 16 + size + 4..][..8].copy_from_slice(&1_600_000_000_000_000_000u64.to_be_bytes())
    });
    vacuum(&volume);
    assert_eq!((contents(&volume).await, volume.status().totals.files), (model([(2, "brief")]), 1));
}

#[tokio::test]
async fn downloads_and_followers_carry_on_through_a_commit() {
    let (_, volume, _) = churned().await;
    let large = vec![7; 3 << 20];
    put(&volume, 9, &large).await;
    let download = volume.read(NeedleId(9), None, ReadOptions::default()).await.unwrap().data;
    let seen_ns = volume.last_append_ns();
    let mut follower = volume.history(seen_ns).await.unwrap();
    assert!(follower.next().await.unwrap().is_none());

    put(&volume, 6, b"six").await;
    compact(&volume).unwrap();
    delete(&volume, 9).await;
    volume.commit_compaction().unwrap();
    assert_eq!(download.whole().await.unwrap(), large);

    let (mut follower, mut news) = (follower.resume(seen_ns).await.unwrap(), Vec::new());
    while let Some((row, _)) = follower.next().await.unwrap() {
        news.push((row.id.0, row.live().is_some()));
    }
    assert_eq!(news, [(6, true), (9, false)]);
}

#[tokio::test]
async fn an_index_sorted_by_id_is_vacuumed_in_the_order_of_time() {
    let (disk, volume, expected) = churned().await;
    vacuum(&volume);
    let in_order = disk.content(IDX);
    disk.edit(IDX, |idx| idx.as_chunks_mut::<17>().0.sort());
    assert_ne!(disk.content(IDX), in_order);
    let volume = open(&disk);
    vacuum(&volume);
    assert_eq!((disk.content(IDX), contents(&volume).await), (in_order, expected));
}
