//! Go's S3 gateway, in a cluster of its own. Tests look into its buckets through its filer.

use std::sync::{
    Arc, Mutex, Weak,
    atomic::{AtomicU32, Ordering},
};

use serde_json::json;

use crate::harness::*;

pub const KEY: &str = "dummy-key-id";
pub const SECRET: &str = "dummy-secret-key";

struct Gateway {
    port: Port,
    filer: Filer,
    _server: VolumeServer,
    _cluster: Cluster,
}

/// As an [`Endpoint`], it is the gateway.
pub struct Bucket {
    pub name: String,
    gateway: Arc<Gateway>,
}

impl Gateway {
    /// The tests that run at the same time share one.
    fn shared() -> Arc<Self> {
        static RUNNING: Mutex<Weak<Gateway>> = Mutex::new(Weak::new());
        let mut running = RUNNING.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        let gateway = running.upgrade().unwrap_or_else(|| Arc::new(Self::start()));
        *running = Arc::downgrade(&gateway);
        gateway
    }

    fn start() -> Self {
        let identity = json!({
            "name": "tests",
            "credentials": [{ "accessKey": KEY, "secretKey": SECRET }],
            "actions": ["Admin", "Read", "Write", "List"],
        });
        let cluster =
            Cluster::builder().file("s3.json", json!({ "identities": [identity] }).to_string()).start();
        let (server, port) = (cluster.volume_server(Go).flags(["-max=200"]).start(), Port::reserve());
        let filer = cluster.filer(&[
            "-s3",
            &format!("-s3.port={port}"),
            "-s3.config=s3.json",
            "-s3.autoCreateBucket=false",
            "-s3.port.iceberg=0",
            "-s3.port.lance=0",
            "-s3.localSocket=s3.sock",
        ]);
        wait_until("the gateway answers", || port.get("/status").try_send().is_ok());
        Self { port, filer, _server: server, _cluster: cluster }
    }
}

impl Bucket {
    pub fn create() -> Self {
        static CREATED: AtomicU32 = AtomicU32::new(0);
        let (gateway, name) =
            (Gateway::shared(), format!("bucket-{}", CREATED.fetch_add(1, Ordering::Relaxed)));
        gateway.filer.post(format!("/buckets/{name}/")).send().expect(201);
        Self { name, gateway }
    }

    /// The part of a `master.toml` that makes it the back end `s3.default`.
    pub fn as_default_backend(&self) -> String {
        super::backend("default", &self.name, SECRET, self)
    }

    /// `key` goes into a URL as it is.
    pub fn store(&self, key: &str, data: &[u8]) {
        self.gateway.filer.put(self.path(key)).body(data).send().expect(201);
    }

    #[track_caller]
    pub fn object(&self, key: &str) -> Vec<u8> {
        self.gateway.filer.read(self.path(key))
    }

    pub fn keys(&self) -> Vec<String> {
        self.list("").into_iter().filter(|key| key != ".uploads").collect()
    }

    /// Uploads that were neither completed nor aborted.
    pub fn open_uploads(&self) -> usize {
        self.list(".uploads/").len()
    }

    fn list(&self, folder: &str) -> Vec<String> {
        let listing = self.gateway.filer.get(self.path(folder)).header("Accept", "application/json").send();
        if listing.status == 404 {
            return Vec::new();
        }
        let entries = listing.expect(200).json()["Entries"].as_array().cloned().unwrap_or_default();
        entries
            .iter()
            .map(|entry| entry["FullPath"].as_str().unwrap().rsplit('/').next().unwrap().into())
            .collect()
    }

    fn path(&self, key: &str) -> String {
        format!("/buckets/{}/{key}", self.name)
    }
}

impl Endpoint for Bucket {
    fn address(&self) -> String {
        self.gateway.port.address()
    }
}
