//! Doubts that another replica settles.

use super::{
    suspects::{vacuumed, with_a_gap},
    *,
};
use crate::{
    disk::faulty::Fault,
    format::needle::{Head, Tail},
    index::{Entry, Index},
};

struct Replica {
    dat: Vec<u8>,
    ids: Vec<NeedleId>,
    index: Index,
}

impl Replica {
    fn of(disk: &FaultyDisk) -> Self {
        let mut index = Index::default();
        entries(disk).into_iter().for_each(|row| index.apply(row));
        Self { dat: disk.content(DAT), ids: entries(disk).iter().map(|row| row.id).collect(), index }
    }
}

impl Replicas for Replica {
    fn ids(&self) -> Vec<NeedleId> {
        self.ids.clone()
    }

    fn entry(&self, id: NeedleId) -> Option<Entry> {
        self.index.get(id)
    }

    fn stamp(&self, id: NeedleId) -> Result<Option<(Crc, u64)>, JobError> {
        Ok(self.record(id, &|_| true)?.map(|record| {
            let head = Head::parse(&record, Version::V3).unwrap();
            let tail = Tail::parse(&head, record.slice(head.tail_range().start as usize..)).unwrap();
            (tail.checksum.legacy(), tail.append_at_ns)
        }))
    }

    fn record(&self, id: NeedleId, is_right: &dyn Fn(&Bytes) -> bool) -> Result<Option<Bytes>, JobError> {
        let extent = self.index.get(id).unwrap().extent;
        let record = self.dat.get(extent.offset as usize..extent.end(Version::V3) as usize);
        Ok(record.map(Bytes::copy_from_slice).filter(is_right))
    }
}

async fn replicated() -> (FaultyDisk, Arc<Volume>) {
    let (disk, volume) = create();
    volume.set_placement("001".parse().unwrap()).unwrap();
    for id in 1..=5 {
        put(&volume, id, &[id as u8; 700]).await;
    }
    (disk, volume)
}

/// Wherever the verification is cut short, the next one ends with all that the replica has.
async fn assert_catches_up(damaged: &FaultyDisk, sound: &FaultyDisk) {
    let (replica, expected) = (Replica::of(sound), contents(&open(&sound.after_kill())).await);
    for step in 0.. {
        let disk = damaged.after_kill();
        let volume = open(&disk);
        assert!(volume.status().suspect.is_some());
        disk.inject(step, Fault::Stop);
        let _ = verify(&volume, Witnesses::Replicas(&replica));
        let is_done = !disk.has_stopped();

        let volume = open(&disk.after_power_cut());
        assert_eq!(verify(&volume, Witnesses::Replicas(&replica)).unwrap(), None, "step {step}");
        assert_eq!(contents(&volume).await, expected, "step {step}");
        // Between the new index and the changes to the `.dat`, samples find nothing wrong.
        if !is_done && volume.audit(&mut |_| Ok(())).is_err() {
            assert_eq!(verify(&volume, Witnesses::Replicas(&replica)).unwrap(), None, "step {step}");
        }
        vacuum(&volume);
        assert_eq!(contents(&volume).await, expected, "step {step}");
        if is_done {
            break;
        }
    }
}

#[tokio::test]
async fn records_that_are_cut_off_come_back_to_their_places() {
    let (sound, volume) = replicated().await;
    put(&volume, 2, b"overwritten").await;
    delete(&volume, 4).await;
    volume.close().unwrap();
    for len in [0, 8, 2000, 3000] {
        let disk = sound.after_kill();
        disk.edit(DAT, |dat| dat.truncate(len));
        assert!(verify(&open(&disk.after_kill()), Witnesses::Overdue).unwrap().is_some());
        assert_catches_up(&disk, &sound).await;
    }
}

#[tokio::test]
async fn a_torn_write_is_dropped_only_once_the_replicas_lack_it_or_are_overdue() {
    let (sound, volume) = replicated().await;
    volume.note_synced().unwrap();
    let behind = Replica::of(&sound);
    put(&volume, 6, &[6; 2000]).await;
    let torn = sound.after_kill();
    torn.edit(DAT, |dat| dat[4096..4608].fill(0));

    let (level, also_torn) = (Replica::of(&sound), Replica::of(&torn));
    for (witnesses, count) in [
        (Witnesses::Replicas(&level), 6),
        (Witnesses::Replicas(&behind), 5),
        (Witnesses::Replicas(&also_torn), 5),
        (Witnesses::Overdue, 5),
    ] {
        let disk = torn.after_kill();
        let volume = open_after_power_cut(&disk);
        assert_eq!(verify(&volume, Witnesses::Awaited).unwrap(), Some(Doubt::Torn));
        assert_eq!(verify(&volume, witnesses).unwrap(), None);
        assert_eq!(contents(&volume).await.len(), count);
        assert!(count == 5 || disk.content(DAT) == sound.content(DAT));
    }
}

#[tokio::test]
async fn a_replica_bridges_a_gap_when_the_index_is_lost() {
    let (damaged, sound) = with_a_gap().await;
    assert_catches_up(&damaged, &sound).await;
}

#[tokio::test]
async fn a_replica_tells_which_of_two_files_that_do_not_belong_together_is_right() {
    let (sound, volume) = create();
    let ([old_dat, old_idx], _) = vacuumed(&sound, &volume).await;
    let disk = sound.after_kill();
    disk.edit(IDX, |idx| *idx = old_idx);
    assert_catches_up(&disk, &sound).await;

    // It has vacuumed the deletes away, so nothing shows what became of those needles.
    let disk = sound.after_kill();
    disk.edit(DAT, |dat| dat.clone_from(&old_dat));
    assert!(verify(&open(&disk), Witnesses::Replicas(&Replica::of(&sound))).unwrap().is_some());
    assert_eq!(disk.content(DAT), old_dat);
}

#[tokio::test]
async fn a_replica_tells_whether_the_entry_or_the_tombstone_has_the_wrong_id() {
    let (sound, volume) = replicated().await;
    delete(&volume, 4).await;
    volume.close().unwrap();
    let (in_header, in_entry) = (sound.after_kill(), sound.after_kill());
    in_header.edit(DAT, |dat| dat[entries(&sound)[5].offset as usize + 11] ^= 1);
    edit_entries(&in_entry, |rows| rows[5].id.0 ^= 1);
    assert_catches_up(&in_header, &sound).await;
    assert_catches_up(&in_entry, &sound).await;
}

#[tokio::test]
async fn a_replica_that_is_behind_reverts_no_write_and_undoes_no_delete() {
    for misses_a_delete in [false, true] {
        let (disk, volume) = replicated().await;
        let behind = Replica::of(&disk);
        if misses_a_delete {
            delete(&volume, 4).await;
            vacuum(&volume);
        } else {
            put(&volume, 4, &[44; 700]).await;
        }
        volume.close().unwrap();
        let (expected, second) = (contents(&volume).await, entries(&disk)[1].offset as usize);
        disk.edit(DAT, |dat| dat[second..second + 16].fill(0xa5));
        disk.disk().remove(IDX.as_ref()).unwrap();

        let volume = open(&disk);
        assert_eq!(verify(&volume, Witnesses::Replicas(&behind)).unwrap().is_some(), misses_a_delete);
        assert_eq!(get(&volume, 4).await.ok().as_ref(), expected.get(&4));
    }
}
