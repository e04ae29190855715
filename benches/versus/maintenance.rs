//! The rows that measure work on whole volumes: vacuum, scrub and copy.

use std::{
    collections::HashSet,
    slice,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::{Duration, Instant},
};

use crate::{
    Bench,
    harness::{Client, Cluster, Endpoint, Fid, IndexRow, Kind, Request, VolumeServer, noise, pb::*},
    machine,
    report::Figure,
    startup::write_volume,
};

const LARGE: Stock = Stock { needles: 2048, blob_size: 256 << 10 };
const MANY: Stock = Stock { needles: 1_000_000, blob_size: 256 };
/// One scrub is over in a few ticks of the clock that counts processor time.
const SCRUBS: u32 = 10;
/// Half of them read and half write.
const CLIENTS: u64 = 8;

pub fn measure_vacuum(bench: &Bench, kind: Kind) -> Vec<Figure> {
    let cluster = Cluster::start();
    let server = LARGE.serve(bench, &cluster, kind);
    LARGE.delete_a_third(&server);
    let figures = measure(slice::from_ref(&server), LARGE.mebibytes(), || vacuum(&server));
    assert_eq!(server.volume_status(1).file_count, LARGE.survivors().count() as u64);
    LARGE.verify(&server, LARGE.survivors());
    figures
}

pub fn measure_scrub(bench: &Bench, kind: Kind) -> Vec<Figure> {
    let cluster = Cluster::start();
    let server = LARGE.serve(bench, &cluster, kind);
    let scrubs = || (0..SCRUBS).for_each(|_| server.assert_scrubs_clean());
    measure(slice::from_ref(&server), LARGE.mebibytes() * f64::from(SCRUBS), scrubs)
}

pub fn measure_copy(bench: &Bench, kind: Kind) -> Vec<Figure> {
    let cluster = Cluster::start();
    let servers =
        [LARGE.serve(bench, &cluster, kind), cluster.volume_server(kind).under(bench.cores.one()).start()];
    let [source, target] = &servers;
    let order = VolumeCopyRequest { volume_id: 1, source_data_node: source.address(), ..Default::default() };
    let copy = || drop(target.rpc().stream(Client::volume_copy, order).expect("copy"));
    let figures = measure(&servers, LARGE.mebibytes(), copy);
    LARGE.verify(target, 1..=LARGE.needles);
    figures
}

/// The longest that any read or write takes, from before the compaction until after the commit.
pub fn measure_vacuum_wait(bench: &Bench, kind: Kind) -> Vec<Figure> {
    let cluster = Cluster::start();
    let server = MANY.serve(bench, &cluster, kind);
    MANY.delete_a_third(&server);
    machine::settle();

    let done = AtomicBool::new(false);
    let (clients, took) = thread::scope(|scope| {
        let (server, done) = (&server, &done);
        let clients: Vec<_> =
            (0..CLIENTS).map(|number| scope.spawn(move || client(server, number, done))).collect();
        thread::sleep(Duration::from_millis(200));
        let vacuuming = scope.spawn(|| {
            let start = Instant::now();
            vacuum(server);
            start.elapsed()
        });
        let took = vacuuming.join();
        thread::sleep(Duration::from_millis(500));
        done.store(true, Ordering::Relaxed);
        let clients: Vec<_> =
            clients.into_iter().map(|client| client.join().expect("no failed request")).collect();
        (clients, took.expect("a vacuum"))
    });

    let written: Vec<_> = clients.iter().flat_map(|(_, written)| written.iter().copied()).collect();
    // Go carries some writes over twice, so it is the needles that are counted and not the rows.
    let rows = IndexRow::read_all(&server.file("1.idx"), 5);
    let needles: HashSet<_> = rows.iter().map(|row| row.key).collect();
    assert_eq!(needles.len(), MANY.survivors().count() + written.len());
    MANY.verify(&server, MANY.survivors().step_by(100).chain(written));
    server.assert_scrubs_clean();
    let longest = clients.iter().map(|&(longest, _)| longest).max().unwrap_or_default();
    vec![
        Figure::cost("longest wait, ms", longest.as_secs_f64() * 1e3),
        Figure::cost("seconds", took.as_secs_f64()),
    ]
}

/// Returns its longest wait, and the keys that it wrote.
fn client(server: &VolumeServer, number: u64, done: &AtomicBool) -> (Duration, Vec<u64>) {
    let (mut connection, mut random) = (server.connect(), fastrand::Rng::with_seed(number));
    let (mut longest, mut written) = (Duration::ZERO, Vec::new());
    let mut timed = |request: Request| {
        let start = Instant::now();
        let answer = connection.send(&request).expect("an answer");
        longest = longest.max(start.elapsed());
        answer
    };
    while !done.load(Ordering::Relaxed) {
        if number.is_multiple_of(2) {
            let key = 3 * random.u64(..MANY.needles / 3) + 1;
            assert_eq!(timed(server.get(Fid::new(1, key))).expect(200).body, MANY.content(key));
        } else {
            let key = MANY.needles + number + CLIENTS * written.len() as u64;
            let upload = server.put(Fid::new(1, key)).header("Content-Type", "application/octet-stream");
            timed(upload.body(MANY.content(key))).expect(201);
            written.push(key);
        }
    }
    (longest, written)
}

fn vacuum(server: &VolumeServer) {
    let compact = VacuumVolumeCompactRequest { volume_id: 1, preallocate: 0 };
    server.rpc().stream(Client::vacuum_volume_compact, compact).expect("compact");
    server
        .rpc()
        .call(Client::vacuum_volume_commit, VacuumVolumeCommitRequest { volume_id: 1 })
        .expect("commit");
}

fn measure(servers: &[VolumeServer], mebibytes: f64, work: impl FnOnce()) -> Vec<Figure> {
    let (seconds, spent) = machine::cpu_spent(servers, || {
        let start = Instant::now();
        work();
        let seconds = start.elapsed().as_secs_f64();
        // What a server leaves for after its answer, such as closing old files, counts too.
        thread::sleep(Duration::from_secs(1));
        seconds
    });
    vec![
        Figure::rate("MiB a second", mebibytes / seconds),
        Figure::rate("MiB per CPU-second", mebibytes / spent),
    ]
}

/// The content of volume 1, under keys from 1.
#[derive(Clone, Copy)]
struct Stock {
    needles: u64,
    blob_size: usize,
}

impl Stock {
    fn serve(self, bench: &Bench, cluster: &Cluster, kind: Kind) -> VolumeServer {
        let folder = cluster.folder();
        write_volume(&folder.join("1"), (1..=self.needles).map(|key| Fid::new(1, key)), |key| {
            self.content(key)
        });
        cluster.volume_server(kind).dirs([folder]).under(bench.cores.one()).start()
    }

    fn content(self, key: u64) -> Vec<u8> {
        noise(key, self.blob_size)
    }

    fn mebibytes(self) -> f64 {
        self.needles as f64 * self.blob_size as f64 / f64::from(1 << 20)
    }

    fn survivors(self) -> impl Iterator<Item = u64> {
        (1..=self.needles).filter(|key| !key.is_multiple_of(3))
    }

    fn delete_a_third(self, server: &VolumeServer) {
        let file_ids: Vec<_> =
            (3..=self.needles).step_by(3).map(|key| Fid::new(1, key).to_string()).collect();
        for file_ids in file_ids.chunks(10_000) {
            let request = BatchDeleteRequest { file_ids: file_ids.to_vec(), skip_cookie_check: true };
            server.rpc().call(Client::batch_delete, request).expect("delete");
        }
    }

    fn verify(self, server: &VolumeServer, keys: impl Iterator<Item = u64>) {
        let mut connection = server.connect();
        for key in keys {
            let answer = connection.send(&server.get(Fid::new(1, key))).expect("an answer").expect(200);
            assert!(answer.body == self.content(key), "needle {key} has changed");
        }
    }
}
