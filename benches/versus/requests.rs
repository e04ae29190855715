//! The rows that measure HTTP requests, with the servers on one core and the load on another.

use std::{iter, time::Duration};

use crate::{
    Bench,
    harness::{Cluster, Endpoint, Kind, VolumeServer, wait_until},
    load::{Action, Load, Outcome, VOLUMES},
    machine,
    report::Figure,
};

/// For work that ends when its keys run out.
const UNTIL_DONE: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy)]
pub struct Shape {
    blob_size: usize,
    connections: usize,
    /// How many blobs the reads choose from.
    stock: u64,
}

pub const SMALL: Shape = Shape { blob_size: 1 << 10, connections: 64, stock: 50_000 };
pub const LARGE: Shape = Shape { blob_size: 4 << 20, connections: 4, stock: 64 };

pub struct Uploads {
    pub shape: Shape,
    pub query: &'static str,
    pub copies: usize,
}

impl Uploads {
    /// A measurement ends early at this many bytes, beyond which it would be the disk's and not the server's.
    const MAX_BYTES: usize = 2 << 30;

    pub fn of(shape: Shape) -> Self {
        Self { shape, query: "", copies: 1 }
    }

    pub fn measure(&self, bench: &Bench, kind: Kind) -> Vec<Figure> {
        let site = Site::start(bench, kind, self.copies);
        let load = self.shape.load(&site.servers[0], Action::Upload { query: self.query });
        let most = (Self::MAX_BYTES / self.shape.blob_size) as u64;
        let warm_up = load.run(1..=most / 10, bench.options.seconds / 5).requests();
        let (outcome, figures) =
            site.measure(|| load.run(warm_up + 1..=warm_up + most, bench.options.seconds));

        let written = warm_up + outcome.requests();
        for server in &site.servers {
            let stored: u64 = (1..=VOLUMES).map(|volume| server.volume_status(volume).file_count).sum();
            assert_eq!(stored, written, "the count of stored blobs");
            assert_eq!(
                self.shape.load(server, Action::Read).run(1..=written, UNTIL_DONE).requests(),
                written
            );
        }
        figures
    }
}

pub fn measure_reads(bench: &Bench, kind: Kind, shape: Shape) -> Vec<Figure> {
    let site = Site::start(bench, kind, 1);
    shape.load(&site.servers[0], Action::Upload { query: "" }).run(1..=shape.stock, UNTIL_DONE);

    let random_keys = |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        iter::repeat_with(move || random.u64(1..=shape.stock))
    };
    let load = shape.load(&site.servers[0], Action::Read);
    load.run(random_keys(1), bench.options.seconds / 5);
    site.measure(|| load.run(random_keys(2), bench.options.seconds)).1
}

impl Shape {
    fn load(self, server: &VolumeServer, action: Action) -> Load {
        Load { address: server.address(), action, blob_size: self.blob_size, connections: self.connections }
    }
}

/// Servers of one kind that share a core, each with a copy of every volume.
struct Site {
    servers: Vec<VolumeServer>,
    _cluster: Cluster,
}

impl Site {
    fn start(bench: &Bench, kind: Kind, copies: usize) -> Self {
        let cluster = Cluster::start();
        let servers: Vec<_> =
            (0..copies).map(|_| cluster.volume_server(kind).under(bench.cores.one()).start()).collect();
        for volume in 1..=VOLUMES {
            for server in &servers {
                server.allocate_with(volume, |request| request.replication = format!("00{}", copies - 1));
            }
            wait_until("the master knows every copy", || cluster.lookup(volume).len() == copies);
        }
        Self { servers, _cluster: cluster }
    }

    fn measure(&self, work: impl FnOnce() -> Outcome) -> (Outcome, Vec<Figure>) {
        let cpu_seconds =
            || self.servers.iter().map(|server| machine::cpu_seconds(server.pid())).sum::<f64>();
        machine::settle();
        let before = cpu_seconds();
        let outcome = work();
        let spent = cpu_seconds() - before;
        let requests = outcome.requests() as f64;
        let figures = vec![
            Figure::rate("requests a second", requests / outcome.elapsed.as_secs_f64()),
            Figure::rate("per CPU-second", requests / spent),
            Figure::cost("p99, ms", outcome.p99().as_secs_f64() * 1e3),
        ];
        (outcome, figures)
    }
}
