//! Calls about the server as a whole.

use super::*;

#[test]
fn maintenance_mode_is_versioned_kept_and_obeyed() {
    let (mut pair, _) = stocked();
    let state = |maintenance, version| Some(VolumeServerState { maintenance, version });
    assert_eq!(pair.call(Client::get_state, GetStateRequest {}).unwrap().state, state(false, 0));
    assert_eq!(pair.call(Client::set_state, SetStateRequest { state: None }).unwrap().state, state(false, 0));
    assert_eq!(
        pair.call(Client::set_state, SetStateRequest { state: state(true, 0) }).unwrap().state,
        state(true, 1)
    );
    let stale = SetStateRequest { state: state(false, 0) };
    pair.refused(Client::set_state, stale, "version mismatch for VolumeServerState (got 1, want 0)");
    pair.same("state.pb", |server| fs::read(server.file("state.pb")).unwrap());
    pair.each(VolumeServer::restart);

    let words = "maintenance mode";
    pair.refused(Client::allocate_volume, allocation(2), words);
    pair.refused(Client::batch_delete, BatchDeleteRequest::default(), words);
    pair.refused(
        Client::volume_configure,
        VolumeConfigureRequest { volume_id: 1, replication: "001".into() },
        words,
    );
    pair.refused(Client::volume_mark_writable, VolumeMarkWritableRequest { volume_id: 1 }, words);
    pair.call(Client::volume_unmount, VolumeUnmountRequest { volume_id: 1 }).unwrap();
    pair.call(Client::volume_mount, VolumeMountRequest { volume_id: 1, collection: None }).unwrap();
    pair.call(Client::delete_collection, DeleteCollectionRequest { collection: "none".into() }).unwrap();
    pair.each(|server| drop(server.upload(Fid::new(1, 50), "HTTP still writes").expect(201)));
    // Moving a volume off a server in maintenance takes these two.
    let read_only = VolumeMarkReadonlyRequest { volume_id: 1, ..Default::default() };
    pair.call(Client::volume_mark_readonly, read_only).unwrap();
    pair.call(Client::volume_delete, deletion(1)).unwrap();

    assert_eq!(
        pair.call(Client::set_state, SetStateRequest { state: state(false, 1) }).unwrap().state,
        state(false, 2)
    );
    pair.call(Client::allocate_volume, allocation(2)).unwrap();
}

#[test]
fn server_status_and_ping() {
    let pair = Pair::start_with(|server| server.disks(2).flags(["-dataCenter=north", "-rack=r7"]));
    let (data_center, rack, ..) = pair.same("the status", |server| {
        let status = server.rpc().call(Client::volume_server_status, VolumeServerStatusRequest {}).unwrap();
        assert!(status.version.contains("4.48") && status.memory_status.unwrap().all > 0, "{status:?}");
        assert!(
            status
                .disk_statuses
                .iter()
                .map(|disk| &disk.dir)
                .eq(server.dirs.iter().map(|dir| dir.to_str().unwrap()))
        );
        let disk = &status.disk_statuses[0];
        assert!(disk.free > 0 && disk.used + disk.free == disk.all, "{disk:?}");
        assert!((disk.percent_free + disk.percent_used - 100.0).abs() < 0.01, "{disk:?}");
        (status.data_center, status.rack, status.state, disk.all, disk.disk_type.clone())
    });
    assert_eq!((&*data_center, &*rack), ("north", "r7"));

    for (server, cluster) in [(&pair.go, &pair.go_cluster), (&pair.ours, &pair.our_cluster)] {
        let ping = |target: &str, target_type: &str| {
            let request = PingRequest { target: target.into(), target_type: target_type.into() };
            server.rpc().call(Client::ping, request).map_err(|status| status.code())
        };
        let itself = ping("", "").unwrap();
        assert!(
            0 < itself.start_time_ns
                && itself.start_time_ns <= itself.stop_time_ns
                && itself.remote_time_ns == 0
        );

        let master = &cluster.masters[0].port;
        for target in [master.address(), format!("{}.{}", master.address(), master.number() + 10_000)] {
            let times = ping(&target, "master").unwrap();
            assert!([times.start_time_ns, times.remote_time_ns, times.stop_time_ns].is_sorted(), "{times:?}");
        }
        for (target, kind) in
            [(master.address(), "filer"), (server.address(), "master"), (server.address(), "volumeServer")]
        {
            assert_eq!(ping(&target, kind), Err(Code::InvalidArgument), "{kind} on {:?}", server.kind);
        }
    }
}
