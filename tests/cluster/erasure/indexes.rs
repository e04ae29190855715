//! An `.ecx` that is not the one that the encode wrote.

use super::*;

const COOKIE: u32 = 0x5eaf_00d1;

/// All of one size and with one cookie, so that only the id tells a wrong record.
fn fid(key: u64) -> Fid {
    Fid { volume: 1, key, cookie: COOKIE }
}

fn put(server: &VolumeServer, blobs: &mut Blobs, keys: Range<u64>, version: u64) {
    keys.for_each(|key| blobs.put(server, fid(key), noise(100 * version + key, 500)));
}

fn replace_index(server: &mut VolumeServer, entries: &[IndexRow]) {
    server.stop();
    IndexRow::write_all(&server.file("1.ecx"), 5, entries);
    server.start();
}

#[test]
fn a_wrong_index_serves_no_other_file_and_stops_a_decode() {
    for maker in [Go, Ours] {
        let cluster = Cluster::start();
        let mut server = cluster.volume_server(maker).start();
        let mut blobs = Blobs::default();
        let index = |server: &VolumeServer| IndexRow::read_all(&server.file("1.ecx"), 5);
        server.allocate(1);
        put(&server, &mut blobs, 1..13, 0);
        generate(&server, 1);
        let before_vacuum = index(&server);
        [1, 2].into_iter().for_each(|key| blobs.delete(&server, fid(key)));
        vacuum(&server, 1);
        generate(&server, 1);
        let before_writes = index(&server);
        put(&server, &mut blobs, 1..2, 1);
        encode(&server);
        let right = index(&server);
        server.flags.push("-selfHeal=false".into());
        server.swap(Ours);

        let edited = |edit: fn(&mut Vec<IndexRow>)| {
            let mut entries = right.clone();
            edit(&mut entries);
            entries
        };
        for (damage, entries, served) in [
            ("of another revision", before_vacuum, 0),
            ("of this revision, but older", before_writes, 10),
            ("empty", vec![], 0),
            ("cut", edited(|it| it.truncate(6)), 6),
            ("zeroed", edited(|it| it[4] = IndexRow { key: 0, offset: 0, size: 0 }), 10),
            ("with a wrong offset", edited(|it| it[4].offset = it[5].offset), 10),
            ("with a wrong size", edited(|it| it[4].size -= 8), 10),
            ("with a wiped size", edited(|it| it[4].size = 0), 10),
            ("with a wrong sign", edited(|it| it[4].size |= i32::MIN), 10),
            ("with a wrong id", edited(|it| it[4].key = 2), 10),
        ] {
            replace_index(&mut server, &entries);
            assert_eq!(count_served(&blobs, &server), served, "{maker:?}, {damage}");
            let refusal = decode(&server).expect_err(damage);
            assert!(refusal.message().contains("the .ecx"), "{maker:?}, {damage}: {refusal}");
        }
        replace_index(&mut server, &right);
        decode(&server).unwrap();
        blobs.verify(&server);
    }
}

#[test]
fn a_decode_leaves_out_files_that_were_deleted_without_a_tombstone() {
    let cluster = Cluster::start();
    let (mut server, mut blobs) = (cluster.volume_server(Go).start(), Blobs::default());
    server.allocate(1);
    put(&server, &mut blobs, 1..9, 0);
    server.stop();
    let mut entries = IndexRow::read_all(&server.file("1.idx"), 5);
    for key in [3, 8] {
        entries.push(IndexRow { key, offset: 0, size: -1 });
        blobs.record(fid(key), None);
    }
    IndexRow::write_all(&server.file("1.idx"), 5, &entries);
    server.start();
    encode(&server);
    server.swap(Ours);

    // Without the last entry, the index cannot be told from one that was cut.
    assert!(decode(&server).unwrap_err().message().contains("needle 8"));
    fs::write(server.file("1.ecj"), 8_u64.to_be_bytes()).unwrap();
    server.restart();
    decode(&server).unwrap();
    blobs.verify(&server);
}

#[test]
fn a_record_whose_id_had_rotted_before_the_encode_is_served() {
    let cluster = Cluster::start();
    let (mut server, mut blobs) = (cluster.volume_server(Go).start(), Blobs::default());
    server.allocate(1);
    put(&server, &mut blobs, 1..9, 0);
    overwrite(&server.file("1.dat"), IndexRow::read_all(&server.file("1.idx"), 5)[3].offset + 11, &[5]);
    encode(&server);
    server.swap(Ours);
    blobs.verify(&server);
}

#[test]
fn a_delete_that_is_marked_in_either_disks_index_holds() {
    let cluster = Cluster::start();
    let (mut server, mut blobs) = (cluster.volume_server(Ours).start(), Blobs::default());
    server.allocate(1);
    put(&server, &mut blobs, 1..9, 0);
    encode(&server);
    server.stop();
    server.dirs.push(cluster.folder());
    fs::rename(shard_path(&server, 13), server.dirs[1].join("1.ec13")).unwrap();
    let entries = IndexRow::read_all(&server.file("1.ecx"), 5);
    for (at, dir) in server.dirs.iter().enumerate() {
        let mut marked = entries.clone();
        marked[at].size = -1;
        blobs.record(fid(marked[at].key), None);
        IndexRow::write_all(&dir.join("1.ecx"), 5, &marked);
    }
    server.start();
    blobs.verify(&server);
}
