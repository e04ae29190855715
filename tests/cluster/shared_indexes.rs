//! A `-dir.idx` that is missing, or that several servers share.

use std::{fs, path::PathBuf};

use crate::harness::*;

fn two_servers(cluster: &Cluster) -> (PathBuf, [VolumeServer; 2]) {
    let indexes = cluster.sandbox.path().join("not/yet/there");
    let flags = [format!("-dir.idx={}", indexes.display())];
    let servers = [(); 2].map(|()| cluster.volume_server(Ours).flags(&flags).start());
    (indexes, servers)
}

#[test]
fn servers_share_it_as_long_as_no_two_use_one_index() {
    let cluster = Cluster::start();
    let (indexes, [mut first, mut second]) = two_servers(&cluster);
    let (mut ones, mut twos) = (Blobs::default(), Blobs::default());
    first.allocate(1);
    second.allocate(2);
    ones.fill(&first, 1, 5);
    twos.fill(&second, 2, 5);
    assert_eq!(file_names(&indexes), ["1.idx", "2.idx"]);

    let allocate = pb::AllocateVolumeRequest { volume_id: 1, version: 3, ..Default::default() };
    let copy =
        pb::VolumeCopyRequest { volume_id: 1, source_data_node: first.address(), ..Default::default() };
    for refusal in [
        second.rpc().call(Client::allocate_volume, allocate).unwrap_err(),
        second.rpc().stream(Client::volume_copy, copy).unwrap_err(),
    ] {
        assert!(refusal.message().contains("another server's replica"), "{refusal}");
    }

    // A replica that was put there by hand is not loaded, and the neighbour's unfinished file is not tidied away.
    second.stop();
    copy_files(first.dir(), second.dir(), "1.");
    let unfinished = indexes.join("1.ecx.staged");
    fs::write(&unfinished, "half").unwrap();
    second.start();
    assert!(second.log().contains("another server's replica") && unfinished.exists());
    assert_eq!(cluster.volumes(&second).len(), 1);
    ones.churn(&first);
    first.restart();
    ones.verify(&first);
    twos.verify(&second);

    let delete = pb::VolumeDeleteRequest { volume_id: 2, ..Default::default() };
    second.rpc().call(Client::volume_delete, delete).unwrap();
    first.allocate(2);

    second.stop();
    first.restart();
    assert!(!unfinished.exists());
}

#[test]
fn the_index_of_shards_stays_while_a_neighbour_has_any() {
    let cluster = Cluster::start();
    let (indexes, [first, mut second]) = two_servers(&cluster);
    let mut blobs = Blobs::default();
    first.allocate(1);
    blobs.fill(&first, 1, 5);
    let (volume_id, shard_ids) = (1, Vec::from_iter(0..14));
    let generate = pb::VolumeEcShardsGenerateRequest { volume_id, ..Default::default() };
    first.rpc().call(Client::volume_ec_shards_generate, generate).unwrap();
    first
        .rpc()
        .call(Client::volume_delete, pb::VolumeDeleteRequest { volume_id, ..Default::default() })
        .unwrap();

    second.stop();
    copy_files(first.dir(), second.dir(), "1.");
    second.start();
    let delete = pb::VolumeEcShardsDeleteRequest { volume_id, shard_ids, ..Default::default() };
    first.rpc().call(Client::volume_ec_shards_delete, delete.clone()).unwrap();
    second.restart();
    blobs.verify(&second);

    second.rpc().call(Client::volume_ec_shards_delete, delete).unwrap();
    assert_eq!(file_names(&indexes), [""; 0]);
}
