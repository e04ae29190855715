//! What an earlier state of a volume has left beside the present one.

use super::{
    leftovers::{chunks, encoded_beside_its_dat},
    *,
};

#[test]
fn a_vacuum_that_commits_during_an_encode_loses_nothing() {
    let (_cluster, mut server, mut blobs) = encoded_beside_its_dat(Ours);
    blobs.delete(&server, Fid::new(1, 2));
    mount(&server, ALL);
    vacuum(&server, 1);
    delete_volume(&server).unwrap();
    server.restart();
    blobs.verify(&server);
}

#[test]
fn a_write_does_not_set_aside_the_only_sound_copy_of_a_file_that_nobody_has_read() {
    for is_vacuumed in [false, true] {
        let (_cluster, mut server, mut blobs) = encoded_beside_its_dat(Ours);
        chunks(&server, &mut blobs, 1, 9..10, 1);
        if is_vacuumed {
            vacuum(&server, 1);
        }
        server.stop();
        flip_byte(&server.file("1.dat"), IndexRow::read_all(&server.file("1.idx"), 5)[2].offset + 100);
        server.start();
        assert_ne!(server.upload(Fid::new(1, 10), b"new").status, 201);
        let request = VacuumVolumeCompactRequest { volume_id: 1, preallocate: 0 };
        let refusal = server.rpc().stream(Client::vacuum_volume_compact, request).unwrap_err();
        assert!(refusal.message().contains("only the outdated shards"), "{refusal}");
        blobs.verify(&server);
    }
}

#[test]
fn a_write_does_not_set_aside_the_only_index_that_has_the_right_id() {
    let (_cluster, mut server, mut blobs) = encoded_beside_its_dat(Ours);
    chunks(&server, &mut blobs, 1, 9..10, 1);
    server.stop();
    flip_byte(&server.file("1.idx"), 2 * 17 + 5);
    server.start();
    assert_ne!(server.upload(Fid::new(1, 10), b"new").status, 201);
    blobs.verify(&server);
}

#[test]
fn an_older_idx_does_not_undo_a_delete_that_the_ecx_shows() {
    for has_grown in [false, true] {
        let (_cluster, mut server, mut blobs) = encoded_beside_its_dat(Go);
        if has_grown {
            chunks(&server, &mut blobs, 1, 9..10, 1);
        }
        server.stop();
        let mut entries = IndexRow::read_all(&server.file("1.ecx"), 5);
        blobs.record(Fid::new(1, entries.remove(4).key), None);
        IndexRow::write_all(&server.file("1.ecx"), 5, &entries);
        server.swap(Ours);
        blobs.verify(&server);
    }
}

#[test]
fn an_index_and_a_journal_without_shards_delete_nothing() {
    let (_cluster, mut server, blobs) = encoded_beside_its_dat(Ours);
    server.stop();
    ALL.for_each(|shard| fs::remove_file(shard_path(&server, shard)).unwrap());
    fs::write(server.file("1.ecj"), 8_u64.to_be_bytes()).unwrap();
    server.start();
    blobs.verify(&server);
}

#[test]
fn a_dat_beside_a_few_shards_takes_no_write_that_go_would_hide() {
    let (_cluster, mut server, blobs) = encoded_beside_its_dat(Ours);
    server.stop();
    ALL.filter(|shard| !(5..10).contains(shard))
        .for_each(|it| fs::remove_file(shard_path(&server, it)).unwrap());
    server.start();
    blobs.verify(&server);
    assert!(server.volume_status(1).is_read_only);
}

#[test]
fn a_replica_that_lagged_stays_behind_the_shards() {
    for shards in [0..4, 1..5, 10..14] {
        let cluster = Cluster::start();
        let [source, mut replica] = [Ours; 2].map(|kind| cluster.volume_server(kind).start());
        let mut blobs = Blobs::default();
        for server in [&replica, &source] {
            server.allocate(1);
            chunks(server, &mut blobs, 1, 1..9, 0);
        }
        chunks(&source, &mut blobs, 1, 3..4, 1);
        chunks(&source, &mut blobs, 1, 9..11, 1);
        blobs.delete(&source, Fid::new(1, 4));
        encode(&source);
        hand_over(&source, &replica, shards);
        replica.restart();
        settle(&cluster, &[&source, &replica]);
        blobs.verify(&replica);
    }
}

#[test]
fn a_dat_that_has_lost_its_superblock_takes_no_write_that_go_would_hide() {
    let (_cluster, mut server, mut blobs) = encoded_beside_its_dat(Ours);
    vacuum(&server, 1);
    generate(&server, 1);
    chunks(&server, &mut blobs, 1, 9..10, 1);
    server.stop();
    overwrite(&server.file("1.dat"), 0, &[0; 8]);
    server.start();
    blobs.verify(&server);
    assert_ne!(server.upload(Fid::new(1, 10), b"new").status, 201);
}
