//! What older masters and shells ask for, and how they take what they are told.

use std::fs;

use super::*;
use crate::tiers::Bucket;

#[test]
fn a_missing_needle_is_worded_as_the_clusters_release_words_it() {
    let cluster = Cluster::of(Release::V4_44);
    let [go, ours] = [Go, Ours].map(|kind| {
        let server = cluster.volume_server(kind).start();
        server.allocate(1);
        let request = pb::VolumeNeedleStatusRequest { volume_id: 1, needle_id: 7 };
        let refusal = server.rpc().call(Client::volume_needle_status, request).unwrap_err();
        (refusal.code(), refusal.message().to_owned())
    });
    assert_eq!(go, ours);
}

#[test]
#[ignore = "needs Go from conda-forge"]
fn an_older_cluster_check_has_listed_volume_servers_ping_each_other() {
    let cluster = Cluster::of(Release::V4_18);
    let (server, _go) = (cluster.volume_server(Ours).start(), cluster.volume_server(Go).start());
    let (_ours, _filer) = (cluster.volume_server(Ours).start(), cluster.filer(&[]));
    let checked = cluster.shell("cluster.check");
    let between =
        checked.lines().filter(|line| line.starts_with("checking volume server") && !line.contains("master"));
    assert_eq!(between.filter(|line| line.contains("ok round trip")).count(), 6, "{checked}");

    let unlisted = pb::PingRequest { target: cluster.leader().address(), target_type: "volumeServer".into() };
    assert_eq!(server.rpc().call(Client::ping, unlisted).unwrap_err().code(), tonic::Code::InvalidArgument);
}

#[test]
#[ignore = "needs Go from conda-forge"]
fn an_older_master_learns_of_all_shards_although_they_are_on_two_disks() {
    let cluster = Cluster::of(Release::V4_18);
    let (mut server, mut blobs) = (cluster.volume_server(Ours).disks(2).start(), Blobs::default());
    filled(&server, 1, &mut blobs);
    encode(&server, 1);
    server.stop();
    let home = usize::from(!server.file("1.ec00").exists());
    for name in ["1.ec00", "1.ec07"] {
        fs::rename(server.dirs[home].join(name), server.dirs[1 - home].join(name)).unwrap();
    }
    server.start();
    let all = "shards:[0 1 2 3 4 5 6 7 8 9 10 11 12 13]";
    wait_until("the master lists all shards", || cluster.shell("volume.list").contains(all));
    blobs.verify(&server);
}

#[test]
#[ignore = "needs Go from conda-forge"]
fn an_older_shell_moves_a_tiered_volume_without_losing_its_object() {
    let bucket = Bucket::create();
    let cluster =
        Cluster::builder().release(Release::V4_18).file("master.toml", bucket.as_default_backend()).start();
    let (source, target) = (cluster.volume_server(Ours).start(), cluster.volume_server(Ours).start());
    let mut blobs = Blobs::default();
    filled(&source, 1, &mut blobs);
    tier(&source, 1);
    // Before 4.24, the calls of a move have no way to say that the object must stay.
    let delete = pb::VolumeDeleteRequest { volume_id: 1, ..Default::default() };
    let copy =
        pb::VolumeCopyRequest { volume_id: 1, source_data_node: source.address(), ..Default::default() };
    target.rpc().stream(Client::volume_copy, copy).unwrap();
    wait_until("the master lists both", || cluster.lookup(1).len() == 2);
    source.rpc().call(Client::volume_delete, delete).unwrap();
    blobs.verify(&target);

    assert_eq!(bucket.keys().len(), 1);
    // A master that has just started will not say that a volume is nowhere, and in doubt the object stays.
    wait_until("the master has warmed up", || {
        cluster.leader().get("/dir/lookup?volumeId=9").send().status == 404
    });
    target.rpc().call(Client::volume_delete, delete).unwrap();
    assert_eq!(bucket.keys().len(), 0);
}
