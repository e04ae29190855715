//! Masters and four volume servers in two racks, and what their operator does to them.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::{Mutex, MutexGuard};

use super::client::Customer;
use crate::{harness::*, tiers::Bucket};

/// An order can meet an election that a busy machine has set off, and the operator then gives it again.
const ATTEMPTS: usize = 3;

pub struct Site {
    client: Arc<Mutex<Customer>>,
    /// They take turns in the two racks.
    pub servers: [VolumeServer; 4],
    pub cluster: Cluster,
    /// How many replicas each stocked volume should have. The client's own have two.
    copies: BTreeMap<u32, usize>,
    _bucket: Bucket,
    opened: Instant,
}

impl Site {
    /// `slots` is each server's `-max`.
    pub fn on_go(cluster: ClusterBuilder, slots: [u32; 4]) -> Self {
        let (opened, bucket) = (Instant::now(), Bucket::create());
        let cluster = cluster.file("master.toml", bucket.as_default_backend()).start();
        let trust = cluster.release.distrusts_loopback().then_some("-volume.allowUntrustedRemoteEndpoints");
        let servers = [0, 1, 2, 3].map(|at| {
            let flags = [format!("-rack={}", ["left", "right"][at % 2]), format!("-max={}", slots[at])];
            cluster.volume_server(Go).flags(flags).flags(trust).spawn()
        });
        wait_until("the master lists all servers", || servers.iter().all(VolumeServer::is_registered));
        let client = Arc::new(Mutex::new(Customer::of(&cluster)));
        Self { client, servers, cluster, copies: BTreeMap::new(), _bucket: bucket, opened }
    }

    /// A new volume on one server, or on one in each rack, with `count` blobs that have `bytes` together.
    pub fn stock(&mut self, volume: u32, collection: &str, holders: &[usize], count: u64, bytes: u64) {
        for &holder in holders {
            self.servers[holder].allocate_with(volume, |request| {
                request.collection = collection.into();
                request.replication = format!("0{}0", holders.len() - 1);
            });
        }
        wait_until("the master lists every replica", || self.cluster.lookup(volume).len() == holders.len());
        self.copies.insert(volume, holders.len());
        self.client().stock(volume, count, bytes);
    }

    pub fn set_client_to_work(&self) {
        Customer::set_to_work(&self.client);
    }

    /// The client waits for as long as this is held.
    pub fn client(&self) -> MutexGuard<'_, Customer> {
        self.client.lock()
    }

    /// Replaces one server after the other, in place.
    pub fn change_over_to(&mut self, kind: Kind, servers: impl IntoIterator<Item = usize>) {
        for at in servers {
            let before = arguments(&self.servers[at]);
            self.servers[at].swap(kind);
            assert_eq!(arguments(&self.servers[at]), before);
            self.settle();
            self.client().change_every_volume();
            self.note(&format!("server {at} is {kind:?}"));
        }
    }

    /// Gives the shell an order, which must have had its effect afterwards.
    #[track_caller]
    pub fn operate(&self, order: &str, has_had_effect: impl Fn() -> bool) {
        for _ in 0..ATTEMPTS {
            self.settle();
            let outcome = self.cluster.try_shell(order);
            if outcome.status.success() && has_had_effect() {
                return self.note(order);
            }
            self.note(&format!("in vain: {order}\n{}{}", outcome.stdout, outcome.stderr));
        }
        panic!("{order} failed {ATTEMPTS} times");
    }

    #[track_caller]
    pub fn tier(&self, volume: u32, collection: &str) {
        let is_local = |server: &VolumeServer| server.file(&format!("{collection}_{volume}.dat")).exists();
        let order = format!("volume.tier.upload -volumeId={volume} -collection={collection} -dest=s3");
        self.operate(&order, || !self.servers.iter().any(is_local));
    }

    /// Waits until the master knows where everything is.
    pub fn settle(&self) {
        wait_until("the master lists all servers", || self.servers.iter().all(VolumeServer::is_registered));
        let volumes = self.client().volumes();
        for volume in volumes {
            wait_until(&format!("the master knows the holders of volume {volume}"), || {
                let places =
                    |server| shards(server, volume).into_iter().map(move |it| (it, server.address()));
                let holders = self.holders(volume).into_iter().map(Endpoint::address);
                BTreeSet::from_iter(self.cluster.lookup(volume)) == holders.collect()
                    && self.cluster.lookup_shards(volume) == self.servers.iter().flat_map(places).collect()
            });
        }
    }

    /// Checks that every volume has its full redundancy, and every blob on each of its holders.
    pub fn audit(&self, occasion: &str) {
        self.settle();
        let mut client = self.client();
        for volume in client.volumes() {
            let shards = BTreeSet::from_iter(self.servers.iter().flat_map(|server| shards(server, volume)));
            let redundancy = (self.replicas(volume).len(), shards.len());
            let copies = self.copies.get(&volume).copied().unwrap_or(2);
            assert!([(copies, 0), (0, 14)].contains(&redundancy), "volume {volume} has {redundancy:?}");
            self.holders(volume).into_iter().for_each(|server| client.verify(volume, server));
        }
        client.review();
        self.note(&format!("{occasion}: {:?}", client.tally));
    }

    pub fn replicas(&self, volume_id: u32) -> Vec<&VolumeServer> {
        let request = pb::VolumeStatusRequest { volume_id };
        self.servers
            .iter()
            .filter(|server| server.rpc().call(Client::volume_status, request).is_ok())
            .collect()
    }

    /// How often each replica has been vacuumed.
    pub fn revisions(&self, volume_id: u32) -> Vec<u32> {
        let status = |server: &VolumeServer| {
            server.rpc().call(Client::volume_sync_status, pb::VolumeSyncStatusRequest { volume_id }).unwrap()
        };
        self.replicas(volume_id).into_iter().map(|server| status(server).compact_revision).collect()
    }

    fn holders(&self, volume: u32) -> Vec<&VolumeServer> {
        let with_shards = self.servers.iter().filter(|server| !shards(server, volume).is_empty());
        self.replicas(volume).into_iter().chain(with_shards).collect()
    }

    fn note(&self, event: &str) {
        eprintln!("{:>6?} {event}", Duration::from_secs(self.opened.elapsed().as_secs()));
    }
}

pub fn shards(server: &VolumeServer, volume_id: u32) -> BTreeSet<u32> {
    let info = server.rpc().call(Client::volume_ec_shards_info, pb::VolumeEcShardsInfoRequest { volume_id });
    info.unwrap_or_default().ec_shard_infos.iter().map(|shard| shard.shard_id).collect()
}

/// The command line of a running server, without the program.
fn arguments(server: &VolumeServer) -> Vec<String> {
    let line = fs::read_to_string(format!("/proc/{}/cmdline", server.pid())).unwrap();
    line.split('\0').skip(1).map(String::from).collect()
}
