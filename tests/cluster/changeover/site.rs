//! Three masters and four volume servers in two racks, and what their operator does to them.

use std::{
    collections::BTreeSet,
    fs,
    ops::RangeInclusive,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::{Mutex, MutexGuard};

use super::client::{Customer, Use};
use crate::{harness::*, tiers::Bucket};

/// Encoded and tiered by Go.
pub const ENCODED: u32 = 1;
pub const TIERED: u32 = 2;
/// Encoded by us.
pub const AGING: u32 = 3;
/// Has one copy, on the first server. With all servers on one host, `volume.balance` moves no other kind.
pub const LOOSE: u32 = 4;
/// Nearly full, and all on the first two servers, which gives `volume.balance` its reason.
pub const SCANS: RangeInclusive<u32> = 5..=9;

/// An order can meet an election that a busy machine has set off, and the operator then gives it again.
const ATTEMPTS: usize = 3;

pub struct Site {
    client: Arc<Mutex<Customer>>,
    /// They take turns in the two racks.
    pub servers: [VolumeServer; 4],
    pub cluster: Cluster,
    _bucket: Bucket,
    opened: Instant,
}

impl Site {
    /// All but [`TIERED`] and [`LOOSE`] have a replica in each rack. Those that are or will be sealed get `blobs` blobs each.
    pub fn on_go(blobs: u64) -> Self {
        let (opened, bucket) = (Instant::now(), Bucket::create());
        let cluster = Cluster::builder().masters(3).file("master.toml", bucket.as_default_backend());
        let cluster = cluster.master_flags(["-volumeSizeLimitMB=1"]).start();
        let servers = ["left", "right", "left", "right"].map(|rack| {
            let flags = [&format!("-rack={rack}"), "-volume.allowUntrustedRemoteEndpoints"];
            cluster.volume_server(Go).flags(flags).spawn()
        });
        wait_until("the master lists all servers", || servers.iter().all(VolumeServer::is_registered));

        // Four MiB reach into the shards of several servers.
        let sealed = [
            (ENCODED, "cold", &[2, 3][..], blobs, 4 << 20),
            (TIERED, "archive", &[2], blobs, 200 << 10),
            (AGING, "aging", &[2, 3], blobs, 4 << 20),
        ];
        let loose = (LOOSE, "loose", &[0][..], 40, 200 << 10);
        let scans = SCANS.map(|volume| (volume, "scans", &[0, 1][..], 40, 950 << 10));
        let mut client = Customer::of(&cluster);
        for (volume, collection, holders, count, bytes) in sealed.into_iter().chain([loose]).chain(scans) {
            for &holder in holders {
                servers[holder].allocate_with(volume, |request| {
                    request.collection = collection.into();
                    request.replication = format!("0{}0", holders.len() - 1);
                });
            }
            wait_until("the master lists every replica", || cluster.lookup(volume).len() == holders.len());
            client.stock(volume, count, bytes);
        }
        client.change_every_volume();
        [ENCODED, TIERED].into_iter().for_each(|volume| client.set_use(volume, Use::Reads));

        let site = Self { client: client.set_to_work(), servers, cluster, _bucket: bucket, opened };
        site.operate(&format!("ec.encode -volumeId={ENCODED}"), || site.replicas(ENCODED).is_empty());
        site.operate(&format!("volume.tier.upload -volumeId={TIERED} -collection=archive -dest=s3"), || {
            site.replicas(TIERED).iter().all(|server| !server.file(&format!("archive_{TIERED}.dat")).exists())
        });
        site.client().set_use(ENCODED, Use::Encoded);
        site.client().change_every_volume();
        site
    }

    /// The client waits for as long as this is held.
    pub fn client(&self) -> MutexGuard<'_, Customer> {
        self.client.lock()
    }

    /// Replaces one server after the other, in place.
    pub fn change_over_to(&mut self, kind: Kind) {
        for at in 0..self.servers.len() {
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

    /// Waits until the master knows where everything is.
    pub fn settle(&self) {
        wait_until("the master lists all servers", || self.servers.iter().all(VolumeServer::is_registered));
        let volumes = self.client().volumes();
        for volume in volumes {
            wait_until(&format!("the master knows the holders of volume {volume}"), || {
                let holders = self.holders(volume).into_iter().map(Endpoint::address);
                BTreeSet::from_iter(self.cluster.lookup(volume)) == holders.collect()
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
            let copies = if [TIERED, LOOSE].contains(&volume) { 1 } else { 2 };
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

    /// Where [`LOOSE`] is, if it has left the first server.
    pub fn stray(&self) -> Option<String> {
        let mut holders = self.replicas(LOOSE).into_iter().map(Endpoint::address);
        holders.find(|holder| *holder != self.servers[0].address())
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
