//! Shards that move between servers, and servers that fail or come back.

use super::*;

fn servers<const N: usize>(kinds: [Kind; N]) -> (Cluster, [VolumeServer; N]) {
    let cluster = Cluster::start();
    let servers = kinds.map(|kind| cluster.volume_server(kind).start());
    (cluster, servers)
}

#[test]
fn reads_follow_shards_that_move_and_go_around_a_server_that_hangs() {
    let (cluster, [first, second, mut third]) = servers([Ours, Go, Ours]);
    let blobs = stock(&first);
    encode(&first);
    hand_over(&first, &second, 0..13);
    settle(&cluster, &[&first, &second]);
    blobs.verify(&first);
    hand_over(&second, &third, 0..8);
    settle(&cluster, &[&first, &second, &third]);
    blobs.verify(&first);

    hand_over(&third, &first, 1..8);
    settle(&cluster, &[&first, &second, &third]);
    third.signal(Signal::STOP);
    assert!(first.read(LARGE) == noise(1, 5 * MIB as usize / 2));
    third.signal(Signal::CONT);
}

#[test]
fn a_delete_outlasts_the_loss_of_its_shard_and_a_copy_from_a_server_that_missed_it() {
    let (cluster, [first, second, mut third]) = servers([Ours, Ours, Go]);
    let mut blobs = stock(&first);
    encode(&first);
    hand_over(&first, &second, 0..1);
    hand_over(&first, &third, 13..14);
    third.stop();
    settle(&cluster, &[&first, &second]);
    blobs.delete(&second, Fid::new(1, 1));
    second.delete(Fid::new(1, 1)).send().expect(404);
    remove(&second, [0]);
    blobs.verify(&first);

    third.start();
    hand_over(&third, &first, 13..14);
    assert_eq!(rebuild(&first, 1).unwrap(), [0]);
    mount(&first, [0]);
    blobs.verify(&first);
    decode(&first).unwrap();
    blobs.verify(&first);
}

#[test]
fn a_server_catches_up_with_the_deletes_made_while_it_was_down_or_received_a_shard() {
    for other in [Ours, Go] {
        let (cluster, [mut first, second]) = servers([Ours, other]);
        let mut blobs = stock(&first);
        let catches_up = |server: &VolumeServer, key| {
            wait_until("the delete holds", || server.get(Fid::new(1, key)).send().status == 404);
        };
        encode(&first);
        hand_over(&first, &second, 1..14);
        first.stop();
        settle(&cluster, &[&second]);
        blobs.delete(&second, Fid::new(1, 1));
        first.start();
        catches_up(&first, 1);

        let third = cluster.volume_server(Ours).start();
        third.rpc().call(Client::volume_ec_shards_copy, copying(&first, [0])).unwrap();
        blobs.delete(&first, Fid::new(1, 2));
        mount(&third, [0]);
        catches_up(&third, 2);
        blobs.verify(&third);
    }
}

#[test]
fn deletes_that_go_folded_into_an_index_outlast_its_replacement() {
    let (cluster, [mut first, second]) = servers([Go, Ours]);
    let mut blobs = stock(&first);
    encode(&first);
    hand_over(&first, &second, 13..14);
    settle(&cluster, &[&first, &second]);
    blobs.delete(&first, Fid::new(1, 1));
    rebuild(&first, 1).unwrap();
    first.swap(Ours);
    hand_over(&second, &first, 13..14);
    blobs.verify(&first);
}

#[test]
fn a_copy_that_breaks_leaves_nothing() {
    let (_cluster, [mut source, target]) = servers([Ours, Ours]);
    stock(&source);
    encode(&source);
    let copy = |request| target.rpc().call(Client::volume_ec_shards_copy, request).unwrap_err();
    assert!(copy(copying(&source, [0, 20])).message().contains("not found"));
    set_file_len(&shard_path(&source, 1), 100);
    assert!(copy(copying(&source, [0, 1])).message().contains("has 100 bytes"));
    assert_eq!(volume_files(target.dir()), "");

    let slow = VolumeEcShardsCopyRequest { io_byte_per_second: 2 << 20, ..copying(&source, 2..14) };
    std::thread::scope(|scope| {
        let copying = scope.spawn(|| copy(slow));
        wait_until("the copy is under way", || volume_files(target.dir()).contains("ec03"));
        source.kill();
        copying.join().unwrap();
    });
    assert_eq!(volume_files(target.dir()), "");
}

#[test]
fn shards_of_an_earlier_encode_are_not_mixed_in() {
    let (cluster, [first, mut second]) = servers([Ours, Ours]);
    let mut blobs = stock(&first);
    encode(&first);
    second.rpc().call(Client::volume_ec_shards_copy, copying(&first, [0, 1])).unwrap();
    second.stop();
    decode(&first).unwrap();
    blobs.put(&first, Fid::new(1, 1), "another");
    encode(&first);
    remove(&first, [0, 1]);
    second.start();
    settle(&cluster, &[&first, &second]);
    blobs.verify(&first);

    let refusal = first.rpc().call(Client::volume_ec_shards_copy, copying(&second, [0])).unwrap_err();
    assert!(refusal.message().contains("later encode"), "{refusal}");
    hand_over(&first, &second, 2..3);
    assert_eq!((mounted(&second), shard_path(&second, 0).exists()), (vec![2], false));
    assert!(salvaged(&second).iter().any(|name| name.starts_with("1.ec00")));
    settle(&cluster, &[&first, &second]);
    blobs.verify(&second);
}

#[test]
fn a_lost_index_is_fetched_from_a_peer_and_converted_to_this_servers_width() {
    let cluster = Cluster::start();
    let first = cluster.volume_server(Go).start();
    let mut second =
        cluster.volume_server(Ours).disks(2).flags(["-offsetBytes=4", "-selfHeal=false"]).start();
    let blobs = stock(&first);
    encode(&first);
    let to_second_disk = VolumeEcShardsCopyRequest { disk_id: 1, ..copying(&first, [0]) };
    second.rpc().call(Client::volume_ec_shards_copy, to_second_disk).unwrap();
    second.stop();
    fs::remove_file(second.dirs[1].join("1.ecx")).unwrap();
    second.start();
    settle(&cluster, &[&first]);

    let recovery = VolumeEcShardsMountRequest { recover_missing_index: true, ..Default::default() };
    second.rpc().call(Client::volume_ec_shards_mount, recovery).unwrap();
    assert_eq!(
        IndexRow::read_all(&second.dirs[1].join("1.ecx"), 4),
        IndexRow::read_all(&first.file("1.ecx"), 5)
    );
    assert_eq!(mounted(&second), [0]);
    blobs.verify(&second);
}
