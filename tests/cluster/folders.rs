//! Data folders: their limits, types and tags, and what goes where.

use std::{fs, os::unix::fs::MetadataExt, path::Path};

use tonic::client::Grpc;

use crate::harness::*;

#[test]
fn volumes_go_to_the_emptiest_folder_of_their_type_until_all_are_full() {
    let pair = Pair::start_with(|server| server.disks(3).flags(["-max=1,3,2", "-disk=hdd,,ssd"]));
    let granted = pair.same("which volumes are granted", |server| {
        let types = ["", "ssd", "hdd", "nvme", "", "", "", "ssd", "ssd"];
        (1..)
            .zip(types)
            .filter(|&(id, disk)| try_allocate(server, id, disk))
            .map(|(id, _)| id)
            .collect::<Vec<_>>()
    });
    assert_eq!(granted, [1, 2, 3, 5, 6, 8]);
    let placed =
        pair.same("placement", |server| server.dirs.iter().map(|dir| dats_in(dir)).collect::<Vec<_>>());
    assert_eq!(placed, ["1.dat", "3.dat 5.dat 6.dat", "2.dat 8.dat"]);

    let (cluster, server) = (&pair.our_cluster, &pair.ours);
    assert_eq!(cluster.node(server).unwrap()["Max"], 6);
    wait_until("the master knows each volume's disk", || {
        let disk = |id| {
            (cluster.volume(server, id)["DiskId"].clone(), cluster.volume(server, id)["DiskType"].clone())
        };
        disk(6) == (1.into(), "".into()) && disk(8) == (2.into(), "ssd".into())
    });
    assert!([2, 8].contains(&cluster.assign("disk=ssd").fid.volume));
}

#[test]
fn all_folders_are_loaded_at_start() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Go).disks(3).start();
    let mut blobs = Blobs::default();
    for volume in 1..=12 {
        server.allocate_with(volume, |request| {
            request.collection = ["", "a", "a_1"][volume as usize / 5].into()
        });
        blobs.fill(&server, volume, 2);
    }
    server.swap(Ours);
    blobs.verify_everywhere(&cluster);
    assert_eq!(cluster.volume(&server, 12)["Collection"], "a_1");
}

#[test]
fn a_max_of_zero_follows_the_free_space() {
    let cluster = Cluster::builder().master_flags(["-volumeSizeLimitMB=100"]).start();
    let server = cluster.volume_server(Ours).flags(["-max=0"]).start();
    wait_until("there is a slot for each 100 MiB that are free", || {
        let space = rustix::fs::statvfs(server.dir()).unwrap();
        // Other tests write to the same disk, and it may keep blocks back for root.
        let [least, most] =
            [space.f_bavail, space.f_bfree].map(|blocks| blocks * space.f_frsize / (100 << 20));
        let max = cluster.node(&server).unwrap()["Max"].as_u64().unwrap();
        (least * 9 / 10..=most * 11 / 10).contains(&max)
    });
    let mut blobs = Blobs::default();
    blobs.fill_assigned(&cluster, "", 1);
    blobs.verify(&server);
}

#[test]
fn the_master_learns_the_tags() {
    /// The answer to the master's `VolumeList`, which a volume server never calls.
    #[derive(prost::Message)]
    struct VolumeList {
        #[prost(bytes, tag = 1)]
        topology: Vec<u8>,
    }

    let cluster = Cluster::start();
    let server =
        cluster.volume_server(Ours).disks(2).flags(["-disk=ssd,hdd", "-tags=speedy:shiny,archival"]).start();
    // The master shows the tags of disks that hold a volume.
    assert!(try_allocate(&server, 1, "ssd") && try_allocate(&server, 2, "hdd"));
    wait_until("the master lists every tag", || {
        let list: VolumeList = block_on(async {
            let mut master = Grpc::new(cluster.masters[0].rpc().channel());
            master.ready().await.unwrap();
            let path = "/master_pb.Seaweed/VolumeList".parse().unwrap();
            master
                .unary(tonic::Request::new(()), path, tonic_prost::ProstCodec::default())
                .await
                .unwrap()
                .into_inner()
        });
        // Protobuf puts a string's length before it.
        let topology = String::from_utf8_lossy(&list.topology);
        ["\x06speedy", "\x05shiny", "\x08archival"].iter().all(|tag| topology.contains(tag))
    });
}

#[test]
fn a_folder_short_of_space_takes_no_new_data() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).disks(2).start();
    let mut blobs = Blobs::default();
    for volume in [1, 2] {
        server.allocate(volume);
        blobs.fill(&server, volume, 3);
    }

    server.flags.push("-minFreeSpace=900000GiB,1MiB".into());
    server.restart();
    wait_until("the master sees the full folder's volume as read-only", || {
        cluster.volume(&server, 1)["ReadOnly"] == true
    });
    assert_eq!(server.upload(Fid::new(1, 9), "no room").status, 500);
    blobs.delete(&server, Fid::new(1, 1));
    blobs.fill(&server, 2, 1);
    server.allocate(3);
    server.allocate(4);
    assert_eq!(dats_in(server.dir()), "1.dat");
    blobs.verify(&server);

    server.flags.clear();
    server.restart();
    blobs.fill(&server, 1, 1);
    blobs.verify(&server);
}

#[test]
fn indexes_live_in_their_own_folder_if_asked() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Go).start();
    let mut blobs = Blobs::default();
    server.allocate(1);
    blobs.fill(&server, 1, 5);

    let indexes = cluster.folder();
    server.flags.push(format!("-dir.idx={}", indexes.display()));
    for (volume, kind) in [(2, Go), (3, Ours)] {
        server.swap(kind);
        server.allocate(volume);
        blobs.fill(&server, volume, 5);
    }
    blobs.churn(&server);
    blobs.verify(&server);

    // An index that was beside its data before the flag came stays there.
    let indexes_in =
        |dir| file_names(dir).into_iter().filter(|name| name.ends_with(".idx")).collect::<Vec<_>>();
    assert_eq!(indexes_in(server.dir()), ["1.idx"]);
    assert_eq!(indexes_in(&indexes), ["2.idx", "3.idx"]);
    assert!(server.file("3.vif").exists());

    server.swap(Go);
    blobs.verify(&server);
    server.swap(Ours);
    let request = pb::VolumeDeleteRequest { volume_id: 3, ..Default::default() };
    server.rpc().call(Client::volume_delete, request).unwrap();
    assert!(!indexes.join("3.idx").exists());
}

#[cfg(target_os = "linux")]
#[test]
fn preallocation_reserves_space_without_lengthening_the_file() {
    let cluster = Cluster::builder().master_flags(["-volumePreallocate", "-volumeSizeLimitMB=16"]).start();
    let mut server = cluster.volume_server(Ours).start();
    let mut blobs = Blobs::default();
    blobs.fill_assigned(&cluster, "", 3);
    server.restart();

    let dat = fs::metadata(server.file("1.dat")).unwrap();
    assert!(dat.blocks() * 512 >= 16 << 20 && dat.len() < 10_000, "{dat:?}");
    blobs.verify(&server);
}

#[test]
fn a_folder_in_use_is_refused_until_its_server_is_gone() {
    let cluster = Cluster::start();
    let mut first = cluster.volume_server(Ours).start();
    let mut blobs = Blobs::default();
    blobs.fill_assigned(&cluster, "", 3);

    // Under a master of its own, which cannot tell that the folder is taken.
    let other_cluster = Cluster::start();
    let mut second = other_cluster.volume_server(Ours).dirs([first.dir()]).spawn();
    assert!(!second.wait_for_exit().success());
    assert!(second.log().contains(first.dir().to_str().unwrap()), "{}", second.log());
    blobs.fill_assigned(&cluster, "", 3);

    first.kill();
    second.start();
    blobs.verify(&second);
}

#[test]
fn a_missing_folder_is_reported_and_the_others_are_served() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).start();
    let mut blobs = Blobs::default();
    blobs.fill_assigned(&cluster, "", 3);

    let unmounted = cluster.sandbox.unique("unmounted");
    server.dirs.insert(0, unmounted.clone());
    server.restart();
    blobs.fill_assigned(&cluster, "collection=new", 3);
    blobs.verify(&server);
    assert!(server.log().contains(unmounted.to_str().unwrap()), "{}", server.log());
    assert!(!unmounted.exists());
}

fn try_allocate(server: &VolumeServer, volume_id: u32, disk_type: &str) -> bool {
    let request = pb::AllocateVolumeRequest {
        volume_id,
        disk_type: disk_type.into(),
        version: 3,
        ..Default::default()
    };
    server.rpc().call(Client::allocate_volume, request).is_ok()
}

fn dats_in(dir: &Path) -> String {
    file_names(dir).into_iter().filter(|name| name.ends_with(".dat")).collect::<Vec<_>>().join(" ")
}
