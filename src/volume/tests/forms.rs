//! What Go releases have left on disk, each as `docs/disk-format.md` lists it. All load unchanged.

use super::*;
use crate::{
    disk::faulty::Fault,
    format::{Extent, needle::Records as Encoded},
    volume::dat::VACUUM_COOKIE,
};

/// A volume's files, written by hand.
pub(super) struct Files {
    version: Version,
    pub(super) dat: Vec<u8>,
    pub(super) idx: Vec<Row>,
}

impl Files {
    pub(super) fn new(version: Version) -> Self {
        Self {
            version,
            dat: blueprint(version, OffsetWidth::Five).superblock.to_bytes().into(),
            idx: Vec::new(),
        }
    }

    /// Appends a record, and returns the entry that would list it as a write.
    pub(super) fn record(&mut self, needle: &NewNeedle) -> Row {
        self.dat.resize(self.dat.len().next_multiple_of(8), 0);
        let (mut records, offset) = (Encoded::default(), self.dat.len() as u64);
        records.push(needle, self.version, 1_700_000_000_000_000_000 + offset);
        self.dat.extend(records.into_pieces().concat());
        Row::put(needle.id, Extent { offset, size: needle.size(self.version) })
    }

    pub(super) fn put(&mut self, id: u64, data: &str) -> Row {
        let row = self.record(&needle(id, data.as_bytes()));
        self.idx.push(row);
        row
    }

    /// Appends a tombstone, and returns its offset.
    fn tombstone(&mut self, id: u64, cookie: Cookie, checksum: Crc) -> u64 {
        self.record(&NewNeedle::tombstone(NeedleId(id), cookie, checksum)).offset
    }

    fn entry(&mut self, id: u64, offset: u64, size: i32) {
        self.idx.push(Row { id: NeedleId(id), offset, size });
    }

    pub(super) fn disk(&self) -> FaultyDisk {
        let (disk, _) = create_as(blueprint(self.version, OffsetWidth::Five));
        forget_note(&disk);
        disk.edit(DAT, |dat| dat.clone_from(&self.dat));
        edit_entries(&disk, |rows| rows.clone_from(&self.idx));
        disk
    }
}

/// Needles 1 and 3 are live, and `form` deletes needle 2 or does something else that leaves them so. It is tried at
/// the end of the files and in their middle.
async fn assert_sound(version: Version, also: Model, form: impl Fn(&mut Files, Row)) {
    for goes_on in [false, true] {
        let (mut files, mut expected) = (Files::new(version), model([(1, "one"), (3, "three")]));
        let [_, two, _] = [(1, "one"), (2, "two"), (3, "three")].map(|(id, data)| files.put(id, data));
        form(&mut files, two);
        expected.extend(also.clone());
        if goes_on {
            files.put(50, "later");
            expected.insert(50, "later".into());
        }
        let disk = files.disk();
        let offline = Offline::open(super::files(&disk), None, || OffsetWidth::Five).unwrap();
        let survey = offline.check(&mut |_| ()).unwrap();
        assert!(survey.verdict == Verdict::Sound && survey.unreadable.is_empty(), "{survey:?}");

        disk.inject(0, Fault::Stop);
        let volume = open(&disk);
        assert!(!volume.status().is_read_only() && !disk.has_stopped(), "loading wrote to the disk");
        assert_eq!(contents(&volume).await, expected);
        let mut history = volume.history(1).await.unwrap();
        while history.next().await.unwrap().is_some() {}

        let disk = disk.after_kill();
        let volume = open(&disk);
        put(&volume, 60, b"ours").await;
        expected.insert(60, "ours".into());
        assert!(!open(&disk).status().is_read_only());
        vacuum(&volume);
        assert_eq!(contents(&open(&disk)).await, expected);
    }
}

#[tokio::test]
async fn a_delete_of_offset_and_size_zero_with_or_without_a_tombstone() {
    for version in [Version::V1, Version::V2] {
        assert_sound(version, Model::new(), |files, _| files.entry(2, 0, 0)).await;
        assert_sound(version, Model::new(), |files, _| {
            files.tombstone(2, COOKIE, Crc(0).legacy());
            files.entry(2, 0, 0);
            files.entry(2, 0, 0);
        })
        .await;
    }
}

#[tokio::test]
async fn a_tombstone_with_the_size_of_its_needle_and_no_body() {
    assert_sound(Version::V2, Model::new(), |files, two| {
        let header = files.dat[two.offset as usize..][..16].to_vec();
        files.dat.extend(header.into_iter().chain([0xa2, 0x82, 0xea, 0xd8, 0, 0, 0]));
        files.entry(2, 0, 0);
    })
    .await;
}

#[tokio::test]
async fn a_delete_that_points_at_its_tombstone_whatever_the_checksum() {
    for (cookie, checksum) in [(COOKIE, Crc(7)), (COOKIE, Crc(0)), (Cookie(0), Crc(0).legacy())] {
        assert_sound(Version::V3, Model::new(), |files, _| {
            let offset = files.tombstone(2, cookie, checksum);
            files.entry(2, offset, -1);
        })
        .await;
    }
}

#[tokio::test]
async fn a_delete_that_points_at_the_needle_with_its_size_negated() {
    assert_sound(Version::V3, Model::new(), |files, two| {
        files.tombstone(2, COOKIE, Crc(0).legacy());
        files.entry(2, two.offset, -two.size);
    })
    .await;
}

#[tokio::test]
async fn a_delete_made_in_a_tier() {
    assert_sound(Version::V3, Model::new(), |files, _| files.entry(2, 0, -1)).await;
}

#[tokio::test]
async fn deletes_that_a_vacuum_has_carried_over() {
    for size in [-1, 0, -30] {
        for offset in [0, 32 << 30].into_iter().filter(|&offset| offset == 0 || size < 0) {
            assert_sound(Version::V3, Model::new(), |files, _| {
                for id in [2, 9] {
                    files.tombstone(id, VACUUM_COOKIE, Crc(0));
                    files.entry(id, offset, size);
                }
            })
            .await;
        }
    }
}

#[tokio::test]
async fn a_vacuum_that_kept_nothing_but_a_delete() {
    let mut files = Files::new(Version::V3);
    files.tombstone(2, VACUUM_COOKIE, Crc(0));
    files.entry(2, 0, -1);
    let disk = files.disk();
    disk.inject(0, Fault::Stop);
    assert!(contents(&open(&disk)).await.is_empty() && !disk.has_stopped());
}

#[tokio::test]
async fn an_empty_file_that_a_vacuum_has_carried_over_or_a_move_has_made_of_a_tombstone() {
    for (cookie, checksum) in [(VACUUM_COOKIE, Crc(0)), (COOKIE, Crc(7))] {
        assert_sound(Version::V3, model([(2, "")]), |files, _| {
            let offset = files.tombstone(2, cookie, checksum);
            files.entry(2, offset, 0);
        })
        .await;
    }
}

#[tokio::test]
async fn the_masked_checksum() {
    assert_sound(Version::V3, model([(2, "two")]), |files, two| {
        let at = two.offset as usize + 16 + two.size as usize;
        files.dat[at..at + 4].copy_from_slice(&Crc::of(b"two").legacy().0.to_be_bytes());
    })
    .await;
}

#[tokio::test]
async fn a_needle_with_id_zero() {
    assert_sound(Version::V3, model([(0, "zero"), (2, "two")]), |files, _| {
        files.put(0, "zero");
    })
    .await;
}

#[tokio::test]
async fn half_a_record_that_go_has_written_on_behind() {
    assert_sound(Version::V3, model([(2, "two"), (5, "five")]), |files, _| {
        files.record(&needle(4, &[4; 1000]));
        files.dat.truncate(files.dat.len() - 501);
        files.put(5, "five");
    })
    .await;
}

#[tokio::test]
async fn a_delete_whose_tombstone_a_kill_has_kept_from_its_place() {
    assert_sound(Version::V3, model([(5, "five")]), |files, _| {
        files.entry(2, files.dat.len() as u64, -1);
        files.put(5, "five");
    })
    .await;
}

#[tokio::test]
async fn an_index_that_weed_fix_has_sorted_with_or_without_the_deleted_needles() {
    for lists_deletes in [false, true] {
        assert_sound(Version::V3, Model::new(), |files, _| {
            files.idx.pop();
            files.put(3, "three");
            files.idx.remove(0);
            files.put(1, "one");
            let offset = files.tombstone(2, COOKIE, Crc(7));
            files.entry(2, offset, -1);
            files.idx.retain(|row| lists_deletes || row.id.0 != 2);
            files.idx.sort_by_key(|row| row.id);
        })
        .await;
    }
}

#[tokio::test]
async fn a_decoded_volume_that_has_lost_its_tombstones_and_its_last_deleted_needles() {
    assert_sound(Version::V3, Model::new(), |files, two| {
        // Deleted before the encode, in the shards' index, and only in their journal.
        files.idx.remove(1);
        files.entry(4, files.dat.len() as u64, -1);
        files.entry(5, files.dat.len() as u64 + 64, -1);
        files.entry(4, 0, -1);
        assert!(two.offset < files.idx[1].offset);
    })
    .await;
    assert_sound(Version::V3, Model::new(), |files, _| files.idx[1].size = -1).await;
}

#[tokio::test]
async fn a_vacuum_keeps_a_copy_of_what_a_sorted_index_may_have_lost() {
    let mut files = Files::new(Version::V3);
    for (id, data) in [(1, "one"), (2, "left out"), (3, "three")] {
        files.put(id, data);
    }
    files.idx.remove(1);
    let disk = files.disk();
    vacuum(&open(&disk));
    assert!(is_salvaged(&disk, b"left out"));
}

#[tokio::test]
async fn offsets_that_a_fault_of_gos_has_moved_are_corrected() {
    // By the fifth byte in a vacuum, and by the cut to 32 bits in 1.19.
    for moved_by in [32 << 30, 4 << 30] {
        let mut files = Files::new(Version::V3);
        for (id, data) in [(1, "one"), (2, "two"), (3, "three")] {
            files.put(id, data);
        }
        let right = files.idx.clone();
        files.idx[1].offset += moved_by;
        let disk = files.disk();
        assert_eq!((contents(&open(&disk)).await.len(), entries(&disk)), (3, right));
    }
}

#[tokio::test]
async fn an_entry_that_a_failed_sync_has_left_without_its_record_is_dropped() {
    let mut files = Files::new(Version::V3);
    files.put(1, "one");
    let cut = files.put(2, "never acknowledged");
    files.dat.truncate(cut.offset as usize);
    files.put(3, "three");
    let volume = open(&files.disk());
    assert_eq!(contents(&volume).await, model([(1, "one"), (3, "three")]));
    vacuum(&volume);
}

#[tokio::test]
async fn a_tombstone_indexed_at_offset_zero_does_not_make_a_rotten_id_look_like_a_foreign_index() {
    let mut files = Files::new(Version::V3);
    files.put(1, "one");
    files.put(2, "two");
    files.tombstone(2, VACUUM_COOKIE, Crc(0));
    files.entry(2, 0, -1);
    let again = files.put(2, "again");
    files.put(3, "three");
    files.dat[again.offset as usize + 7] ^= 0x80;
    let volume = open(&files.disk());
    assert_eq!(verify(&volume, Witnesses::None).unwrap(), None);
    assert!(volume.may_have_rotted_to(NeedleId(2 | 0x80 << 32)).await);
}
