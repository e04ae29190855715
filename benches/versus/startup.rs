//! The rows that measure how fast a server starts and how much memory it keeps.

use std::{
    fs::{self, File},
    io::{BufWriter, Write},
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use crc_fast::CrcAlgorithm::Crc32Iscsi;

use crate::{
    Bench,
    harness::{Cluster, Endpoint, Fid, IndexRow, Kind, Sandbox, VolumeServer, noise, wait_until},
    machine,
    report::Figure,
};

const VOLUMES: u32 = 10;
/// A master deals keys in order, but this many clients upload them in any order.
const UPLOADERS: usize = 64;
const SAMPLES: u64 = 1000;

/// How the ids of a volume's needles follow each other.
#[derive(Clone, Copy)]
pub enum Ids {
    /// By a master's counter.
    Dealt,
    /// By a master's clock, as with its snowflake sequencer.
    Sparse,
    Shuffled,
}

impl Ids {
    fn key(self, number: u64) -> u64 {
        match self {
            Self::Dealt | Self::Shuffled => number,
            Self::Sparse => (1 << 60) + (number << 24) + fastrand::Rng::with_seed(number).u64(..1 << 12),
        }
    }
}

/// The time until every volume has answered a read, with the files in the page cache, and the memory then.
pub fn start(bench: &Bench, kind: Kind, needles: u64, ids: Ids) -> Vec<Figure> {
    let volumes = bench.fixture(|| FullVolumes::write(needles, ids));
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(kind).dirs([&volumes.folder]).under(bench.cores.all()).stopped();
    let seconds = seconds_to_serve(&mut server, &volumes.last_needles);

    for key in (1..=needles).step_by((needles / SAMPLES) as usize).map(|number| ids.key(number)) {
        assert_eq!(server.read(fid_of(key)), content(key));
    }
    let resident = machine::resident_bytes(server.pid());
    assert_eq!((1..=VOLUMES).map(|volume| server.volume_status(volume).file_count).sum::<u64>(), needles);
    server.stop();
    vec![
        Figure::rate("million needles a second", needles as f64 / seconds / 1e6),
        Figure::cost("resident bytes a needle", resident / needles as f64),
    ]
}

pub fn many_volumes(bench: &Bench, kind: Kind) -> Vec<Figure> {
    const COUNT: u32 = 5000;
    /// Four heartbeats.
    const IDLE: Duration = Duration::from_secs(20);
    let cluster = Cluster::start();
    let folder = cluster.folder();
    let write = |volume: u32| {
        write_volume(&folder.join(volume.to_string()), (1..=100).map(|key| Fid::new(volume, key)), content)
    };
    let last_needles: Vec<_> = (1..=COUNT).map(write).collect();
    let server = cluster.volume_server(kind).dirs([&folder]).flags([format!("-max={COUNT}")]);
    let mut servers = [server.under(bench.cores.all()).stopped()];
    let seconds = seconds_to_serve(&mut servers[0], &last_needles[last_needles.len() - 1..]);
    wait_until("the master knows them all", || {
        cluster.node(&servers[0]).is_some_and(|node| node["Volumes"] == COUNT)
    });
    let ((), spent) = machine::cpu_spent(&servers, || thread::sleep(IDLE));
    vec![
        Figure::cost("seconds to start", seconds),
        Figure::cost("resident MB", machine::resident_bytes(servers[0].pid()) / 1e6),
        Figure::cost("idle, % of a core", 100.0 * spent / IDLE.as_secs_f64()),
    ]
}

/// Starts the server, and waits until it has served each of `needles`.
fn seconds_to_serve(server: &mut VolumeServer, needles: &[Fid]) -> f64 {
    machine::settle();
    let start = Instant::now();
    server.spawn();
    for fid in needles {
        while !server.get(fid).try_send().is_ok_and(|answer| answer.body == content(fid.key)) {
            assert!(server.is_running() && start.elapsed().as_secs() < 600, "{fid} was never served");
            thread::sleep(Duration::from_millis(2));
        }
    }
    start.elapsed().as_secs_f64()
}

pub fn idle(bench: &Bench, kind: Kind) -> Vec<Figure> {
    let cluster = Cluster::start();
    let server = cluster.volume_server(kind).under(bench.cores.all()).start();
    thread::sleep(bench.options.seconds);
    server.get("/healthz").send().expect(200);
    vec![Figure::cost("resident MB", machine::resident_bytes(server.pid()) / 1e6)]
}

/// Volumes written directly, since uploading ten million needles would take Go twenty minutes.
struct FullVolumes {
    folder: PathBuf,
    last_needles: Vec<Fid>,
    _sandbox: Arc<Sandbox>,
}

impl FullVolumes {
    fn write(needles: u64, ids: Ids) -> Self {
        let sandbox = Sandbox::new(vec![]);
        let folder = sandbox.folder();
        let mut keys: Vec<_> = (1..=needles).map(|number| ids.key(number)).collect();
        let mut random = fastrand::Rng::with_seed(0);
        let shuffled = if matches!(ids, Ids::Shuffled) { keys.len() } else { UPLOADERS };
        keys.chunks_mut(shuffled).for_each(|keys| random.shuffle(keys));
        let last_needles = (1..=VOLUMES)
            .map(|volume| {
                let fids = keys.iter().map(|&key| fid_of(key)).filter(|fid| fid.volume == volume);
                write_volume(&folder.join(volume.to_string()), fids, content)
            })
            .collect();
        Self { folder, last_needles, _sandbox: sandbox }
    }
}

/// Writes a version 3 volume, and returns its last needle.
pub fn write_volume(stem: &Path, fids: impl Iterator<Item = Fid>, content: impl Fn(u64) -> Vec<u8>) -> Fid {
    const SUPERBLOCK: [u8; 8] = [3, 0, 0, 0, 0, 0, 0, 0];
    const APPENDED_AT_NS: u64 = 1_700_000_000_000_000_000;

    let mut dat =
        BufWriter::with_capacity(1 << 20, File::create(stem.with_extension("dat")).expect("create"));
    dat.write_all(&SUPERBLOCK).expect("write");
    let (mut rows, mut offset, mut record) = (Vec::new(), SUPERBLOCK.len() as u64, Vec::new());
    for fid in fids {
        let data = content(fid.key);
        let size = 4 + data.len() as i32 + 1;
        record.clear();
        record.extend(fid.cookie.to_be_bytes());
        record.extend(fid.key.to_be_bytes());
        record.extend(size.to_be_bytes());
        record.extend((data.len() as u32).to_be_bytes());
        record.extend(&data);
        record.push(0); // No optional field follows.
        record.extend((crc_fast::checksum(Crc32Iscsi, &data) as u32).to_be_bytes());
        record.extend((APPENDED_AT_NS + offset).to_be_bytes());
        record.resize((record.len() / 8 + 1) * 8, 0);
        dat.write_all(&record).expect("write");
        rows.push(IndexRow { key: fid.key, offset, size });
        offset += record.len() as u64;
    }
    dat.flush().expect("write");
    IndexRow::write_all(&stem.with_extension("idx"), 5, &rows);
    fs::write(stem.with_extension("vif"), r#"{"version": 3, "bytesOffset": 5}"#).expect("write");
    fid_of(rows.last().expect("a needle in every volume").key)
}

/// A master picks one of the writable volumes at random for each key.
fn fid_of(key: u64) -> Fid {
    Fid::new(fastrand::Rng::with_seed(key).u32(1..=VOLUMES), key)
}

/// 16 to 128 bytes: needles of a single size would flatter an index that packs differences.
fn content(key: u64) -> Vec<u8> {
    noise(key, fastrand::Rng::with_seed(!key).usize(16..=128))
}
