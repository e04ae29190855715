//! Volumes with 4-byte offsets that are longer than 32 GiB. Their files are real ones, and sparse.

use std::os::unix::fs::FileExt;

use super::{forms::Files, *};
use crate::format::Extent;

const LIMIT: u64 = 32 << 30;

/// Needle 1 lies before the limit, 3 across it, and 4 and the second version of 2 beyond it. The rest is garbage.
fn outgrown() -> (tempfile::TempDir, VolumeFiles, Model) {
    let dir = tempfile::tempdir().unwrap();
    let dat = std::fs::File::create(dir.path().join("7.dat")).unwrap();
    let mut early = Files::new(Version::V3);
    early.put(1, "early");
    early.put(2, "first draft");
    dat.write_all_at(&early.dat, 0).unwrap();

    let (mut rows, mut end) = (early.idx, early.dat.len() as u64);
    while end < LIMIT - 104 {
        let extent = Extent { offset: end, size: ((LIMIT - 104 - end).min(1 << 30) - 32) as u32 };
        let header = [COOKIE.0, 0, 99, extent.size, extent.size - 5].map(u32::to_be_bytes).concat();
        dat.write_all_at(&header, end).unwrap();
        dat.write_all_at(&[1; 4], end + 16 + u64::from(extent.size)).unwrap();
        rows.push(Row::put(NeedleId(99), extent));
        end = extent.end(Version::V3);
    }
    let mut late = Files::new(Version::V3);
    let expected =
        model([(1, "early"), (99, "last"), (3, "across the limit"), (4, "beyond"), (2, "second draft")]);
    for id in [99, 3, 4, 2] {
        late.put(id, str::from_utf8(&expected[&id]).unwrap());
    }
    dat.write_all_at(&late.dat[8..], end).unwrap();
    rows.extend(late.idx.iter().map(|row| Row { offset: row.offset - 8 + end, ..*row }));
    std::fs::write(dir.path().join("7.idx"), OffsetWidth::Four.encode(&rows)).unwrap();

    let folder = Arc::new(Folder::new(disk::Disk::real(), dir.path().into(), None));
    (dir, VolumeFiles { folder, ..files(&FaultyDisk::default()) }, expected)
}

fn open(files: &VolumeFiles) -> Arc<Volume> {
    Arc::new(Volume::open(files.clone(), || OffsetWidth::Five).unwrap())
}

#[tokio::test]
async fn it_loads_unchanged_takes_deletes_and_is_vacuumed_back_within_its_offsets() {
    let (dir, files, mut expected) = outgrown();
    let idx = || std::fs::read(dir.path().join("7.idx")).unwrap();
    let (before, volume) = (idx(), open(&files));
    assert!(volume.status().dat_len > LIMIT && !volume.status().is_read_only());
    assert_eq!((contents(&volume).await, idx()), (expected.clone(), before));
    assert!(matches!(volume.write(needle(5, b"five"), Durability::Written).await, Err(WriteError::Full(_))));

    for id in [1, 4] {
        delete(&volume, id).await;
        expected.remove(&id);
    }
    assert_eq!(contents(&open(&files)).await, expected);
    vacuum(&volume);
    put(&volume, 1, b"again").await;
    expected.insert(1, b"again".into());
    assert_eq!(contents(&open(&files)).await, expected);
}

#[tokio::test]
async fn an_index_that_is_cut_or_sorted_still_leads_beyond_the_limit() {
    let edits: [fn(&mut Vec<[u8; 16]>); 2] =
        [|rows| rows.truncate(rows.len() - 2), |rows| rows.sort_by_key(|row| row[7])];
    for edit in edits {
        let (dir, files, expected) = outgrown();
        let mut rows = std::fs::read(dir.path().join("7.idx")).unwrap().as_chunks().0.to_vec();
        edit(&mut rows);
        std::fs::write(dir.path().join("7.idx"), rows.concat()).unwrap();
        let volume = open(&files);
        assert_eq!((volume.status().suspect, contents(&volume).await), (None, expected));
    }
}
