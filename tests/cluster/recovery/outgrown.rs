//! A volume that Go's 4-byte build has let pass 32 GiB. The file is sparse.

use super::*;

#[test]
#[ignore = "needs Go from conda-forge"]
fn deletes_beyond_32_gib_hold_here_and_back_under_go() {
    let cluster = Cluster::of(Release::V4_18);
    let (mut server, mut blobs) = (cluster.volume_server(Go).start(), Blobs::default());
    server.allocate(1);
    (1..=10).for_each(|key| blobs.put(&server, Fid::new(1, key), noise(key, 4096)));
    server.stop();
    // In place of 32 GiB of other needles, the last record moves to just below the limit.
    let (dat, idx) = (server.file("1.dat"), server.file("1.idx"));
    let mut rows = IndexRow::read_all(&idx, 4);
    let record = fs::read(&dat).unwrap().split_off(rows[9].offset as usize);
    set_file_len(&dat, rows[9].offset);
    rows[9].offset = (32 << 30) - record.len() as u64 - 1024;
    overwrite(&dat, rows[9].offset, &record);
    IndexRow::write_all(&idx, 4, &rows);
    server.start();
    blobs.put(&server, Fid::new(1, 11), noise(11, 4096));
    (2..=5).for_each(|key| blobs.delete(&server, Fid::new(1, key)));

    let before = fs::read(&idx).unwrap();
    server.swap(Ours);
    blobs.verify(&server);
    assert_eq!(fs::read(&idx).unwrap(), before);
    blobs.delete(&server, Fid::new(1, 6));
    server.swap(Go);
    blobs.verify(&server);
    assert!(!server.volume_status(1).is_read_only);
}
