//! The real `weed shell` and `weed backup`, on one Go server and two of ours.

use super::*;

struct Mixed {
    /// Go's is the first.
    servers: [VolumeServer; 3],
    blobs: Blobs,
    cluster: Cluster,
}

impl Mixed {
    fn start() -> Self {
        Self::under(Cluster::start())
    }

    fn under(cluster: Cluster) -> Self {
        Self {
            servers: [Go, Ours, Ours].map(|kind| cluster.volume_server(kind).start()),
            blobs: Blobs::default(),
            cluster,
        }
    }

    /// Makes a volume with a replica on each of `holders`, with some garbage in it.
    fn stock(&mut self, volume: u32, collection: &str, holders: &[usize]) {
        for &holder in holders {
            self.servers[holder].allocate_with(volume, |request| {
                (request.collection, request.replication) =
                    (collection.into(), format!("00{}", holders.len() - 1));
            });
        }
        self.wait_for_holders(volume, holders);
        let (server, mut blobs) = (&self.servers[holders[0]], Blobs::default());
        blobs.fill(server, volume, 12);
        blobs.churn(server);
        blobs.iter().for_each(|(fid, data)| self.blobs.record(fid, data.map(Vec::from)));
    }

    #[track_caller]
    fn wait_for_holders(&self, volume: u32, holders: &[usize]) {
        let mut expected: Vec<_> = holders.iter().map(|&holder| self.servers[holder].address()).collect();
        expected.sort();
        wait_until(&format!("volume {volume} is on {holders:?}"), || self.cluster.lookup(volume) == expected);
    }

    /// The shell plans with the figures of the last heartbeats.
    fn wait_for_figures(&self) {
        for server in &self.servers {
            wait_until("the master has the latest figures", || {
                self.cluster.volumes(server).iter().all(|known| {
                    let request = VolumeStatusRequest { volume_id: known["Id"].as_u64().unwrap() as u32 };
                    let status = server.rpc().call(Client::volume_status, request);
                    status.is_ok_and(|status| {
                        known["Size"] == status.volume_size && known["ReadOnly"] == status.is_read_only
                    })
                })
            });
        }
    }

    /// Runs `lines`, in which `@0` to `@2` stand for the servers, and then reads every blob from every holder.
    #[track_caller]
    fn shell(&self, lines: &str) -> String {
        let name = |lines: String, (at, server): (usize, &VolumeServer)| {
            lines.replace(&format!("@{at}"), &server.address())
        };
        let output = self.cluster.shell(&self.servers.iter().enumerate().fold(lines.into(), name));
        eprintln!("{lines}\n{output}");
        self.blobs.verify_everywhere(&self.cluster);
        output
    }

    /// Writes to one replica behind the back of the others.
    fn put_on(&mut self, holder: usize, fid: Fid) {
        let data = noise(fid.key, 500);
        self.servers[holder].upload(format!("{fid}?type=replicate"), &data).expect(201);
        self.blobs.record(fid, Some(data));
    }
}

#[test]
fn vacuum_scrub_mark_and_delete() {
    let mut mixed = Mixed::start();
    mixed.stock(1, "", &[0, 1, 2]);
    mixed.stock(2, "photos", &[1]);
    mixed.servers[2].allocate(3);
    mixed.servers[2].allocate_with(4, |volume| volume.collection = "old".into());
    mixed.servers[2].upload(Fid::new(4, 1), "soon gone").expect(201);
    mixed.wait_for_figures();

    let output =
        mixed.shell("volume.vacuum -garbageThreshold=0.1\nvolume.scrub -mode=full\nvolume.scrub -mode=index");
    assert!(!output.to_lowercase().contains("broken"), "{output}");
    for (holder, volume) in [(0, 1), (1, 1), (2, 1), (1, 2)] {
        let status = mixed.servers[holder].volume_status(volume);
        assert_eq!((status.file_count, status.file_deleted_count), (9, 0), "volume {volume} on {holder}");
    }

    mixed.shell("volume.mark -node @1 -volumeId 2 -readonly\nvolumeServer.state -nodes @2 -maintenanceOn");
    assert!(mixed.servers[1].volume_status(2).is_read_only);
    assert!(compact(&mixed.servers[2], 1).unwrap_err().message().contains("maintenance mode"));
    mixed.shell("volume.mark -node @1 -volumeId 2 -writable\nvolumeServer.state -nodes @2 -maintenanceOff");
    mixed.blobs.fill(&mixed.servers[1], 2, 1);

    mixed.shell("collection.delete -collection old -apply\nvolume.deleteEmpty -quietFor=0s -apply");
    assert_eq!(file_names(mixed.servers[2].dir()), ["1.dat", "1.idx", "1.vif", "state.pb", "vol_dir.uuid"]);
}

#[test]
fn the_master_vacuums_by_itself() {
    let mut mixed = Mixed::start();
    mixed.stock(1, "", &[1, 0]);
    // The same pass that its timer starts every quarter of an hour.
    mixed.cluster.leader().get("/vol/vacuum?garbageThreshold=0.1").send().expect(200);
    wait_until("the garbage is gone", || mixed.servers[1].volume_status(1).file_deleted_count == 0);
    mixed.blobs.fill_assigned(&mixed.cluster, "replication=001", 3);
    mixed.blobs.verify_everywhere(&mixed.cluster);
}

#[test]
fn move_and_copy_in_every_direction_under_traffic() {
    let mut mixed = Mixed::start();
    mixed.stock(1, "photos", &[0]);
    mixed.stock(2, "", &[1]);
    let (live, mut written) = (mixed.blobs.clone(), Blobs::default());
    // Uploads are refused while the volume moves, and every one that is acknowledged must arrive.
    let mut key = 100;
    let traffic = || {
        key += 1;
        let (fid, data) = (Fid::new(1, key), noise(key, 200));
        if mixed.cluster.lookup(1).first().is_some_and(|holder| holder.upload(fid, &data).status == 201) {
            written.record(fid, Some(data));
        }
        thread::sleep(std::time::Duration::from_millis(50));
    };
    under_traffic(traffic, || {
        for (from, to) in [(0, 1), (1, 2), (2, 0)] {
            let [source, target] = [from, to].map(|at: usize| mixed.servers[at].address());
            mixed.cluster.shell(&format!("volume.move -source {source} -target {target} -volumeId 1"));
            mixed.wait_for_holders(1, &[to]);
            live.verify_everywhere(&mixed.cluster);
        }
    });
    written.verify_everywhere(&mixed.cluster);

    mixed.shell(
        "volume.copy -source @1 -target @0 -volumeId 2\nvolume.copy -source @0 -target @2 -volumeId 2",
    );
    mixed.wait_for_holders(2, &[0, 1, 2]);
    mixed.blobs.verify_everywhere(&mixed.cluster);
}

#[test]
fn replication_is_raised_fixed_and_checked() {
    let mut mixed = Mixed::start();
    mixed.stock(1, "", &[1]);
    mixed.wait_for_figures();
    mixed.shell("volume.configure.replication -volumeId 1 -replication 002");
    wait_until("the master knows", || {
        mixed.cluster.volume(&mixed.servers[1], 1)["ReplicaPlacement"]["node"] == 2
    });
    mixed.shell("volume.fix.replication -apply");
    mixed.wait_for_holders(1, &[0, 1, 2]);

    for holder in 0..3 {
        mixed.put_on(holder, Fid::new(1, 50 + holder as u64));
    }
    mixed.wait_for_figures();
    // Each pass compares only neighbours.
    mixed.shell(&"volume.check.disk -volumeId 1 -slow -resurrectMissingNeedles -apply\n".repeat(3));

    for (holder, key) in [(0, 1), (1, 3)] {
        mixed.servers[holder].delete(format!("{}?type=replicate", Fid::new(1, key))).send().expect(202);
        mixed.blobs.record(Fid::new(1, key), None);
    }
    mixed.wait_for_figures();
    mixed.shell(&"volume.check.disk -volumeId 1 -slow -syncDeleted -apply\n".repeat(3));
}

#[test]
fn replicas_are_merged() {
    let mut mixed = Mixed::start();
    mixed.stock(2, "", &[0, 2]);
    mixed.put_on(0, Fid::new(2, 60));
    mixed.put_on(2, Fid::new(2, 61));
    mixed.wait_for_figures();
    mixed.shell("volume.merge -volumeId 2");
    mixed.wait_for_holders(2, &[0, 2]);
}

#[test]
fn balance_evacuate_and_leave() {
    // The shell evens out bytes against the size limit, so the volumes must be a good part of it.
    let mut mixed = Mixed::under(Cluster::builder().master_flags(["-volumeSizeLimitMB=1"]).start());
    for volume in 1..=5 {
        mixed.stock(volume, "", &[1]);
        mixed.blobs.put(&mixed.servers[1], Fid::new(volume, 50), noise(1, 950 << 10));
    }
    mixed.wait_for_figures();
    // Its rounding would have it move such small volumes round for ever.
    mixed.shell("volume.balance -volumesPerExec=3 -apply");
    mixed.wait_for_figures();
    assert!(mixed.servers.iter().all(|server| !mixed.cluster.volumes(server).is_empty()));

    mixed.shell("volumeServer.evacuate -node @2 -apply\nvolumeServer.leave -node @2 -apply");
    wait_until("the server has left", || !mixed.servers[2].is_registered());
    assert_eq!(file_names(mixed.servers[2].dir()), ["vol_dir.uuid"]);
}

#[test]
fn backups_are_whole_and_then_incremental() {
    let cluster = Cluster::start();
    let (server, backup) = (cluster.volume_server(Ours).start(), cluster.folder());
    let mut blobs = stock(&server);
    let back_up = |blobs: &Blobs| {
        cluster.weed("backup", [format!("-dir={}", backup.display()), "-volumeId=1".into()]).success();
        let elsewhere = Cluster::start();
        let mut restored = elsewhere.volume_server(Go).stopped();
        copy_files(&backup, restored.dir(), "1.");
        restored.start();
        blobs.verify(&restored);
        fs::read(backup.join("1.dat")).unwrap() == fs::read(server.file("1.dat")).unwrap()
    };
    wait_until("the master knows the volume", || !cluster.lookup(1).is_empty());
    assert!(back_up(&blobs));
    blobs.fill(&server, 1, 5);
    blobs.churn(&server);
    assert!(back_up(&blobs));

    compact(&server, 1).unwrap();
    commit(&server, 1).unwrap();
    blobs.fill(&server, 1, 5);
    back_up(&blobs);
}
