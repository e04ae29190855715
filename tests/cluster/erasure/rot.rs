//! Rot in shards that have no checksums, or whose checksums are those of the rot.

use super::*;

/// Small files that fill the first two shards.
fn stocked(flags: &[&str]) -> (Cluster, VolumeServer, Blobs) {
    let cluster = Cluster::start();
    let (server, mut blobs) = (cluster.volume_server(Ours).flags(flags).start(), Blobs::default());
    server.allocate(1);
    (1..=20).for_each(|key| blobs.put(&server, Fid::new(1, key), noise(key, 100_000)));
    (cluster, server, blobs)
}

/// With no `.ecsum`. Also what each shard should hold.
fn encoded(flags: &[&str]) -> (Cluster, VolumeServer, Blobs, Vec<Vec<u8>>) {
    let (cluster, server, blobs) = stocked(flags);
    encode(&server);
    fs::remove_file(server.file("1.ecsum")).unwrap();
    let shards = shards(&server);
    (cluster, server, blobs, shards)
}

fn shards(server: &VolumeServer) -> Vec<Vec<u8>> {
    ALL.map(|shard| fs::read(shard_path(server, shard)).unwrap()).collect()
}

/// Go computes shards from the first ten, whatever those hold.
fn rebuild_with_go(server: &mut VolumeServer, lost: &[u32]) {
    lost.iter().for_each(|&shard| fs::remove_file(shard_path(server, shard)).unwrap());
    let flags = std::mem::take(&mut server.flags);
    server.swap(Go);
    assert_eq!(rebuild(server, 1).unwrap(), lost);
    server.flags = flags;
}

#[test]
fn a_rebuild_finds_a_rotten_shard_with_a_single_one_to_spare() {
    let (_cluster, server, _, right) = encoded(&["-selfHeal=false"]);
    // In a needle, in parity, and in the zeros after the end of the volume.
    for (lost, rotten) in [(&[5][..], 1), (&[5, 6], 12), (&[0, 5, 13], 1), (&[0, 1, 5], 7)] {
        remove(&server, lost.to_vec());
        flip_byte(&shard_path(&server, rotten), 500_000);
        let mut expected = [lost, &[rotten]].concat();
        expected.sort();
        assert_eq!(rebuild(&server, 1).unwrap(), expected);
        assert!(shards(&server) == right, "{lost:?}");
        fs::remove_file(server.file("1.ecsum")).unwrap();
    }
}

#[test]
fn with_none_to_spare_a_rebuild_goes_by_the_needles() {
    let (_cluster, server, _, right) = encoded(&["-selfHeal=false"]);
    remove(&server, [0, 5, 6, 7]);
    flip_byte(&shard_path(&server, 11), 500_000);
    let (before, refusal) = (volume_files(server.dir()), rebuild(&server, 1).unwrap_err());
    assert!(refusal.message().contains("a shard may be rotten"), "{refusal}");
    assert_eq!(volume_files(server.dir()), before);
    flip_byte(&shard_path(&server, 11), 500_000);
    rebuild(&server, 1).unwrap();
    assert!(shards(&server) == right);
}

#[test]
fn needles_outrank_a_majority_that_was_rebuilt_from_rot() {
    let (_cluster, mut server, _, right) = encoded(&["-selfHeal=false"]);
    flip_byte(&shard_path(&server, 1), 500_000);
    rebuild_with_go(&mut server, &[5, 6]);
    let _ = fs::remove_file(server.file("1.ecsum"));
    server.swap(Ours);
    assert!(decode(&server).unwrap_err().message().contains("shards [1]"));
    assert_eq!(rebuild(&server, 1).unwrap(), [1, 5, 6]);
    assert!(shards(&server) == right);
}

/// Gives the `.ecsum` a random id, as Go and our earlier releases do.
fn disown_sums(server: &VolumeServer) {
    let mut sums = fs::read(server.file("1.ecsum")).unwrap();
    let id = sums.len() - 16;
    sums[id..].copy_from_slice(&noise(1, 16));
    let checksum = crc_fast::crc32_iscsi(&sums[14..]);
    sums[10..14].copy_from_slice(&checksum.to_be_bytes());
    fs::write(server.file("1.ecsum"), sums).unwrap();
}

#[test]
fn a_checksum_of_rot_is_neither_written_back_nor_believed() {
    let (_cluster, mut server, blobs) = stocked(&[]);
    generate(&server, 1);
    let right = shards(&server);
    // This leaves what a blind rebuild of shard 10 would: it agrees with the rot, and the sums are of both.
    flip_byte(&server.file("1.dat"), MIB + 500_000);
    encode(&server);
    server.stop();
    [11, 12, 13].into_iter().for_each(|id| fs::write(shard_path(&server, id), &right[id as usize]).unwrap());
    disown_sums(&server);

    server.start();
    assert!(decode(&server).unwrap_err().message().contains("shards [1]"));
    blobs.verify(&server);
    wait_until("the sum is found to be stale", || server.log().contains("the .ecsum is stale"));
    assert!(shards(&server)[1] == right[1]);
    assert_eq!(rebuild(&server, 1).unwrap(), [10]);
    assert_eq!(scrub(&server, VolumeScrubMode::Checksum).details, [""; 0]);
    decode(&server).unwrap();
    blobs.verify(&server);
}

#[test]
fn a_wiped_record_is_repaired_with_its_cookie() {
    let (_cluster, server, blobs, right) = encoded(&[]);
    overwrite(&shard_path(&server, 0), 8, &vec![0; 150_000]);
    blobs.verify(&server);
    wait_until("the shard is repaired", || fs::read(shard_path(&server, 0)).unwrap() == right[0]);
}

#[test]
fn zeros_in_a_file_are_not_replaced_by_what_a_rotten_shard_makes_of_them() {
    let cluster = Cluster::start();
    let (server, fid) = (cluster.volume_server(Ours).flags(["-selfHeal=false"]).start(), Fid::new(1, 1));
    let data = [noise(1, MIB as usize), vec![0; MIB as usize]].concat();
    server.allocate(1);
    server.upload(fid, &data).expect(201);
    encode(&server);
    flip_byte(&shard_path(&server, 10), 500_000);
    assert!(server.read(fid) == data);
}

#[test]
fn what_is_left_of_a_short_shard_is_read() {
    let (_cluster, mut server, blobs, _) = encoded(&[]);
    remove(&server, 10..14);
    server.stop();
    set_file_len(&shard_path(&server, 1), MIB - 1);
    server.start();
    assert_eq!(mounted(&server).len(), 9);
    blobs.verify(&server);
}
