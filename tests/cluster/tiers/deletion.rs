//! When a tiered volume's object is deleted, and when it must stay.

use super::*;

fn delete(server: &VolumeServer, volume_id: u32, keep_remote_data: bool) {
    let request = pb::VolumeDeleteRequest { volume_id, keep_remote_data, ..Default::default() };
    server.rpc().call(Client::volume_delete, request).unwrap();
}

fn copy(from: &VolumeServer, to: &VolumeServer, volume_id: u32) {
    let request = pb::VolumeCopyRequest { volume_id, source_data_node: from.address(), ..Default::default() };
    to.rpc().stream(Client::volume_copy, request).unwrap();
}

#[test]
fn the_object_outlives_every_replica_that_is_replaced_downloaded_or_removed_with_the_keep_flag() {
    let bucket = Bucket::create();
    let cluster = tiered_cluster(&bucket, &bucket);
    let [first, second] = [Ours, Ours].map(|kind| cluster.volume_server(kind).start());
    let blobs = filled(&first, 1);
    let key = upload(&first, 1);

    copy(&first, &second, 1);
    copy(&first, &second, 1);
    blobs.verify(&second);
    delete(&second, 1, true);
    assert_eq!(file_names(second.dir()), ["vol_dir.uuid"]);

    copy(&first, &second, 1);
    download(&second, 1, true).unwrap();
    // This replica is local now, so the object is no longer its to delete.
    delete(&second, 1, false);
    let refused = pb::VolumeDeleteRequest { volume_id: 1, only_empty: true, ..Default::default() };
    first.rpc().call(Client::volume_delete, refused).unwrap_err();
    blobs.verify(&first);
    assert_eq!(bucket.keys(), [key]);

    delete(&first, 1, false);
    assert!(bucket.keys().is_empty());
}

#[test]
fn deleting_a_collection_deletes_its_objects_and_a_kept_dat() {
    let bucket = Bucket::create();
    let cluster = tiered_cluster(&bucket, &bucket);
    let server = cluster.volume_server(Ours).start();
    let blobs = filled(&server, 1);
    let other = upload(&server, 1);
    server.allocate_with(2, |request| request.collection = "logs".into());
    Blobs::default().fill(&server, 2, 3);
    upload_to(&server, 2, "s3", |request| {
        (request.collection, request.keep_local_dat_file) = ("logs".into(), true)
    })
    .unwrap();
    assert!(server.file("logs_2.dat").exists() && bucket.keys().len() == 2);

    server
        .rpc()
        .call(Client::delete_collection, pb::DeleteCollectionRequest { collection: "logs".into() })
        .unwrap();
    assert_eq!(bucket.keys(), [other]);
    assert_eq!(file_names(server.dir()), ["1.idx", "1.vif", "vol_dir.uuid"]);
    blobs.verify(&server);
}

#[test]
fn an_object_expires_with_its_volume_but_not_if_its_age_is_unknown() {
    let bucket = Bucket::create();
    let cluster = tiered_cluster(&bucket, &bucket);
    let mut server = cluster.volume_server(Ours).start();
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let (mut kept, mut expired, mut keys) = (Blobs::default(), Blobs::default(), Vec::new());
    for (volume, modified_time) in [(1, now - 600), (2, 0), (3, now - 7200)] {
        server.allocate_with(volume, |request| request.ttl = "1h".into());
        let expires = volume == 3;
        if expires { &mut expired } else { &mut kept }.fill(&server, volume, 2);
        keys.extend(Some(upload(&server, volume)).filter(|_| !expires));
        let mut info = vif(&server, volume);
        info["files"][0]["modifiedTime"] = modified_time.to_string().into();
        fs::write(server.file(&format!("{volume}.vif")), info.to_string()).unwrap();
    }
    keys.sort();

    server.restart();
    kept.verify(&server);
    wait_until("the expired volume and its object are gone", || bucket.keys() == keys);
    assert_eq!(file_names(server.dir()), ["1.idx", "1.vif", "2.idx", "2.vif", "vol_dir.uuid"]);
    kept.verify(&server);
}
