//! `weed admin`, and the jobs that it hands to a `weed worker`.

use serde_json::{Value, json};

use super::*;

struct Admin {
    _processes: [Process; 2],
    port: Port,
}

impl Admin {
    /// `jobs` has each type of job with the collection that it works on, and the worker's settings for it.
    fn start(cluster: &Cluster, jobs: &[(&str, &str, Value)]) -> Self {
        let port = Port::reserve();
        let [data, work] = [(); 2].map(|()| cluster.folder().display().to_string());
        let flags = [
            format!("-port={port}"),
            format!("-master={}", cluster.master_list()),
            format!("-dataDir={data}"),
        ];
        let admin = start(cluster, "admin", flags.into_iter().chain(["-ip=127.0.0.1".into()]));
        wait_until("the admin answers", || port.get("/api/plugin/status").try_send().is_ok());
        for (job, collection, settings) in jobs {
            // Off the schedule, so that a job runs when the test asks for it.
            let configuration = json!({
                "admin_runtime": { "enabled": false },
                "admin_config_values": { "collection_filter": { "string_value": collection } },
                "worker_config_values": settings,
            });
            port.put(format!("/api/plugin/job-types/{job}/config"))
                .body(configuration.to_string())
                .send()
                .expect(200);
        }

        let types = Vec::from_iter(jobs.iter().map(|(job, ..)| *job)).join(",");
        let flags = [
            format!("-admin={}", port.address()),
            format!("-jobType={types}"),
            format!("-workingDir={work}"),
        ];
        let worker = start(cluster, "worker", flags);
        wait_until("the worker has joined", || port.get("/api/plugin/workers").send().json()[0].is_object());
        Self { _processes: [admin, worker], port }
    }

    /// Has the worker look for work until it finds some, which it must then do without a failure.
    #[track_caller]
    fn run(&self, job: &str) {
        let outcome = wait_for(&format!("the worker finds a {job} job"), || {
            // A move ends only when its source has been idle for a minute.
            let mut connection = self.port.connect();
            connection.stream().set_read_timeout(Some(3 * PATIENCE)).unwrap();
            let run = self.port.post(format!("/api/plugin/job-types/{job}/run")).body("{}");
            Some(connection.send(&run).unwrap().expect(200).json())
                .filter(|outcome| outcome["executed_count"] != 0)
        });
        let jobs = || self.port.get("/api/plugin/jobs").send().text();
        assert!(outcome["success_count"] == outcome["executed_count"], "{outcome}\n{}", jobs());
    }
}

/// A volume with garbage in it, on each of `holders`.
fn stock(cluster: &Cluster, holders: &[VolumeServer], volume: u32, collection: &str) -> Blobs {
    for holder in holders {
        holder.allocate_with(volume, |request| {
            (request.collection, request.replication) =
                (collection.into(), format!("00{}", holders.len() - 1));
        });
    }
    wait_until("the master lists every replica", || cluster.lookup(volume).len() == holders.len());
    let mut blobs = Blobs::default();
    blobs.fill(&holders[0], volume, 12);
    blobs.churn(&holders[0]);
    blobs
}

#[test]
fn a_worker_vacuums_balances_and_encodes() {
    let cluster = Cluster::builder().master_flags(["-volumeSizeLimitMB=4"]).start();
    let servers = [(); 4].map(|()| cluster.volume_server(Ours).start());
    let littered = stock(&cluster, &servers[..2], 1, "littered");
    let mut full = stock(&cluster, &servers[2..], 2, "full");
    full.put(&servers[2], Fid::new(2, 100), noise(1, 7 * MIB / 2));
    let crowded = Vec::from_iter((3..=6).map(|volume| stock(&cluster, &servers[..1], volume, "crowded")));
    let encoding = json!({
        "fullness_ratio": { "double_value": 0.5 },
        "min_size_mb": { "int64_value": "1" },
        "quiet_for_seconds": { "int64_value": "1" },
    });
    let admin = Admin::start(
        &cluster,
        &[
            ("vacuum", "littered", json!({ "garbage_threshold": { "double_value": 0.1 } })),
            ("volume_balance", "crowded", json!({})),
            ("erasure_coding", "full", encoding),
        ],
    );

    admin.run("vacuum");
    for status in servers[..2].iter().map(|server| server.volume_status(1)) {
        assert_eq!((status.file_count, status.file_deleted_count, status.is_read_only), (9, 0, false));
    }
    littered.verify_everywhere(&cluster);

    admin.run("volume_balance");
    let count = |server: &VolumeServer, part: &str| {
        file_names(server.dir()).iter().filter(|name| name.contains(part)).count()
    };
    let homes = |volume| servers.iter().filter(|it| count(it, &format!("crowded_{volume}.dat")) == 1).count();
    assert!((3..=6).all(|volume| homes(volume) == 1));
    assert!(servers[1..].iter().any(|server| count(server, "crowded_") > 0));
    crowded.iter().for_each(|blobs| blobs.verify_everywhere(&cluster));

    admin.run("erasure_coding");
    let shards = servers.each_ref().map(|server| count(server, "full_2.ec0") + count(server, "full_2.ec1"));
    assert!(shards.iter().sum::<usize>() == 14 && !shards.contains(&0), "{shards:?}");
    assert!(servers.iter().all(|server| count(server, "full_2.dat") == 0));
    wait_until("the master lists a holder for each shard", || cluster.lookup(2).len() == 14);
    full.verify_everywhere(&cluster);
}
