//! The rows that measure HTTP requests, with the servers on one core and the load on another.

use std::{
    collections::HashMap,
    iter, thread,
    time::{Duration, Instant},
};

use crate::{
    Bench, erasure,
    harness::{Cluster, Endpoint, Fid, Kind, Request, VolumeServer, noise, wait_until},
    load::{Action, Load, Outcome},
    machine,
    protection::Protection,
    report::Figure,
};

/// For work that ends when its blobs run out.
const UNTIL_DONE: Duration = Duration::from_secs(3600);
/// A measurement ends early at this many uploaded bytes, beyond which it would be the disk's and not the server's.
const MAX_BYTES: usize = 2 << 30;

/// Blobs are numbered from 1, and go round the volumes.
#[derive(Clone, Copy)]
pub struct Traffic {
    pub blob_size: usize,
    pub connections: usize,
    pub volumes: u32,
    /// How many blobs the reads choose from.
    pub stock: u64,
    /// The needle id for a blob's number.
    pub key_of: fn(u64) -> u32,
    /// Of uploads.
    pub query: &'static str,
    pub copies: usize,
    pub flags: &'static [&'static str],
    pub all_cores: bool,
    pub protection: Protection,
}

pub const SMALL: Traffic = Traffic {
    blob_size: 1 << 10,
    connections: 64,
    volumes: 4,
    stock: 50_000,
    key_of: |number| number as u32,
    query: "",
    copies: 1,
    flags: &[],
    all_cores: false,
    protection: Protection::None,
};
pub const LARGE: Traffic = Traffic { blob_size: 4 << 20, connections: 4, stock: 64, ..SMALL };

impl Traffic {
    pub fn uploads(self, bench: &Bench, kind: Kind) -> Vec<Figure> {
        let site = Site::start(bench, kind, self);
        let (load, most) = (site.load(Action::Upload), (MAX_BYTES / self.blob_size) as u64);
        let warm_up = load.run(1..=most / 10, bench.options.seconds / 5).requests();
        let (outcome, figures) =
            site.measure(|| load.run(warm_up + 1..=warm_up + most, bench.options.seconds));
        site.verify(warm_up + outcome.requests());
        figures
    }

    pub fn reads(self, bench: &Bench, kind: Kind) -> Vec<Figure> {
        Site::stocked(bench, kind, self).random_reads(bench)
    }

    pub fn encoded_reads(self, bench: &Bench, kind: Kind, lost: &[u32]) -> Vec<Figure> {
        let site = Site::stocked(bench, kind, self);
        (1..=self.volumes).for_each(|volume| erasure::replace_by_shards(&site.servers[0], volume, lost));
        // Go asks the master even for shards that it holds itself.
        wait_until("the master knows the shards", || {
            let node = site.cluster.node(&site.servers[0]).unwrap_or_default();
            node["EcShards"] == (14 - lost.len()) * self.volumes as usize
        });
        site.random_reads(bench)
    }

    /// Half of the connections read, and half upload.
    pub fn mixed(self, bench: &Bench, kind: Kind) -> Vec<Figure> {
        let site = Site::stocked(bench, kind, Self { connections: self.connections / 2, ..self });
        let (reader, writer) = (site.load(Action::Read), site.load(Action::Upload));
        let (seconds, mut written) = (bench.options.seconds, 0);
        let (_, figures) = site.measure(|| {
            thread::scope(|scope| {
                let reads = scope.spawn(|| reader.run(self.random_numbers(1), seconds));
                let writes = writer.run(self.stock + 1.., seconds);
                written = writes.requests();
                writes.beside(reads.join().expect("no failed read"))
            })
        });
        site.verify(self.stock + written);
        figures
    }

    /// Reads each blob once from the device, and meanwhile times requests that need no device.
    pub fn cold_reads(self, bench: &Bench, kind: Kind) -> Vec<Figure> {
        let site = Site::stocked(bench, kind, self);
        let (server, cached) = (&site.servers[0], Fid::new(self.volumes + 1, 1));
        server.allocate(cached.volume);
        server.upload(cached, noise(0, 1 << 10)).expect(201);
        (1..=self.volumes).for_each(|volume| machine::evict(&server.file(&format!("{volume}.dat"))));
        let mut numbers = Vec::from_iter(1..=self.stock);
        fastrand::Rng::with_seed(0).shuffle(&mut numbers);

        let (load, mut waits) = (site.load(Action::Read), Vec::new());
        let (_, mut figures) = site.measure(|| {
            thread::scope(|scope| {
                let reads = scope.spawn(|| load.run(numbers.into_iter(), UNTIL_DONE));
                waits =
                    waits_for(server, &[server.get(cached), server.get("/healthz")], || reads.is_finished());
                reads.join().expect("no failed read")
            })
        });
        let p99 = Outcome::new(Duration::ZERO, waits).p99();
        figures.push(Figure::cost("p99 of cached reads and /healthz, ms", p99.as_secs_f64() * 1e3));
        figures
    }

    /// Uploads the stock, and then reads it.
    pub fn turns(self, bench: &Bench, kind: Kind) -> Vec<Figure> {
        let site = Site::start(bench, kind, self);
        let speed = |action| {
            let elapsed = site.load(action).run(1..=self.stock, UNTIL_DONE).elapsed;
            self.stock as f64 * self.blob_size as f64 / 1e6 / elapsed.as_secs_f64()
        };
        vec![
            Figure::rate("uploaded MB a second", speed(Action::Upload)),
            Figure::rate("read MB a second", speed(Action::Read)),
            Figure::cost("peak resident MB", site.servers[0].peak_resident_mb() as f64),
        ]
    }

    fn random_numbers(self, seed: u64) -> impl Iterator<Item = u64> {
        let mut random = fastrand::Rng::with_seed(seed);
        iter::repeat_with(move || random.u64(1..=self.stock))
    }
}

/// How long each of `requests` takes, in turn, until `done`.
fn waits_for(server: &VolumeServer, requests: &[Request], done: impl Fn() -> bool) -> Vec<Duration> {
    let mut connection = server.connect();
    let time = |request| {
        thread::sleep(Duration::from_millis(1));
        let start = Instant::now();
        connection.send(request).expect("an answer").expect(200);
        start.elapsed()
    };
    requests.iter().cycle().take_while(|_| !done()).map(time).collect()
}

/// Servers of one kind that share a core, each with a copy of every volume.
struct Site {
    traffic: Traffic,
    servers: Vec<VolumeServer>,
    cluster: Cluster,
}

impl Site {
    fn start(bench: &Bench, kind: Kind, traffic: Traffic) -> Self {
        let Traffic { copies, flags, protection, .. } = traffic;
        let cluster = Cluster::start();
        let cores = if traffic.all_cores { bench.cores.all() } else { bench.cores.one() };
        let start =
            |_| protection.configure(&cluster, cluster.volume_server(kind)).flags(flags).under(cores).start();
        let servers: Vec<_> = (0..copies).map(start).collect();
        for volume in 1..=traffic.volumes {
            for server in &servers {
                server.allocate_with(volume, |request| request.replication = format!("00{}", copies - 1));
            }
            wait_until("the master knows every copy", || cluster.lookup(volume).len() == copies);
        }
        Self { traffic, servers, cluster }
    }

    fn stocked(bench: &Bench, kind: Kind, traffic: Traffic) -> Self {
        let site = Self::start(bench, kind, traffic);
        site.load(Action::Upload).run(1..=traffic.stock, UNTIL_DONE);
        site
    }

    fn load(&self, action: Action) -> Load {
        Load { address: self.servers[0].address(), action, traffic: self.traffic }
    }

    fn random_reads(&self, bench: &Bench) -> Vec<Figure> {
        let load = self.load(Action::Read);
        load.run(self.traffic.random_numbers(1), bench.options.seconds / 5);
        self.measure(|| load.run(self.traffic.random_numbers(2), bench.options.seconds)).1
    }

    /// Reads back from every server the last of the `written` blobs for each id.
    fn verify(&self, written: u64) {
        let Traffic { volumes, key_of, .. } = self.traffic;
        let last: HashMap<_, _> = (1..=written).map(|number| (key_of(number), number)).collect();
        let mut numbers = Vec::from_iter(last.into_values());
        numbers.sort_unstable();
        for server in &self.servers {
            let stored: u64 = (1..=volumes).map(|volume| server.volume_status(volume).file_count).sum();
            assert_eq!(stored, written, "the count of stored blobs");
            let load = Load { address: server.address(), ..self.load(Action::Read) };
            assert_eq!(load.run(numbers.clone().into_iter(), UNTIL_DONE).requests(), numbers.len() as u64);
        }
    }

    fn measure(&self, work: impl FnOnce() -> Outcome) -> (Outcome, Vec<Figure>) {
        let (outcome, spent) = machine::cpu_spent(&self.servers, work);
        let requests = outcome.requests() as f64;
        let figures = vec![
            Figure::rate("requests a second", requests / outcome.elapsed.as_secs_f64()),
            Figure::rate("per CPU-second", requests / spent),
            Figure::cost("p99, ms", outcome.p99().as_secs_f64() * 1e3),
        ];
        (outcome, figures)
    }
}
