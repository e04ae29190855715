//! The rows that measure erasure coding, and the speed of its kernels alone.

// The library keeps its codec private. A benchmark is built with `cfg(test)`, but without the tests themselves.
#[path = "../../src/erasure/codec/mod.rs"]
#[allow(dead_code, unused_imports)]
mod codec;

use std::{
    cell::OnceCell,
    fs,
    hint::black_box,
    ops::Range,
    path::PathBuf,
    slice,
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{
    Bench,
    harness::{Client, Cluster, Fid, Kind, Sandbox, VolumeServer, copy_files, file_len, noise, pb},
    machine,
    report::Figure,
    startup::write_volume,
};

const BLOB_LEN: usize = 256 << 10;
const BLOBS: u64 = 2048;
const SHARDS: Range<u32> = 0..14;
pub const LOST: [u32; 4] = [1, 4, 7, 12];
/// CPU time is counted in ticks of 10 ms, so one job alone is too short to measure well.
const BLOBS_TIMED: u64 = 4 * BLOBS;

/// The one volume that every run works on, so that all must come up with the same shards.
struct Original {
    folder: PathBuf,
    checksums: OnceCell<Vec<u32>>,
    _sandbox: Arc<Sandbox>,
}

impl Original {
    fn write(blobs: u64) -> Self {
        let sandbox = Sandbox::new(vec![]);
        let folder = sandbox.folder();
        write_volume(&folder.join("1"), (1..=blobs).map(|key| Fid::new(1, key)), |key| noise(key, BLOB_LEN));
        Self { folder, checksums: OnceCell::new(), _sandbox: sandbox }
    }
}

pub fn encode(bench: &Bench, kind: Kind) -> Vec<Figure> {
    measure(bench, kind, BLOBS, &Vec::from_iter(SHARDS), |server| generate(server, 1))
}

pub fn encode_tenfold(bench: &Bench, kind: Kind) -> Vec<Figure> {
    measure(bench, kind, 10 * BLOBS, &Vec::from_iter(SHARDS), |server| generate(server, 1))
}

pub fn rebuild(bench: &Bench, kind: Kind) -> Vec<Figure> {
    measure(bench, kind, BLOBS, &LOST, |server| {
        let request = pb::VolumeEcShardsRebuildRequest { volume_id: 1, ..Default::default() };
        let answer = server.rpc().call(Client::volume_ec_shards_rebuild, request).expect("rebuild");
        assert_eq!(answer.rebuilt_shard_ids, LOST);
    })
}

/// Times a `job` that makes the shards that were `removed`. What it reads is in the page cache.
fn measure(bench: &Bench, kind: Kind, blobs: u64, removed: &[u32], job: fn(&VolumeServer)) -> Vec<Figure> {
    let (original, cluster) = (bench.fixture(|| Original::write(blobs)), Cluster::start());
    let mut server = cluster.volume_server(kind).under(bench.cores.one()).stopped();
    for name in ["1.dat", "1.idx"] {
        fs::hard_link(original.folder.join(name), server.file(name)).expect("link a file");
    }
    copy_files(&original.folder, server.dir(), "1.vif");
    server.start();
    let shard = |id: u32| server.file(&format!("1.ec{id:02}"));
    let checksums =
        || Vec::from_iter(SHARDS.map(|id| crc_fast::crc32_iscsi(&fs::read(shard(id)).expect("a shard"))));
    let assert_same =
        || assert_eq!(&checksums(), original.checksums.get_or_init(checksums), "the shards differ");
    if removed.len() < SHARDS.len() {
        generate(&server, 1);
        assert_same();
    }

    let (repeats, mut cpu, mut wall) = (BLOBS_TIMED.div_ceil(blobs), 0.0, 0.0);
    for _ in 0..repeats {
        removed.iter().for_each(|&id| _ = fs::remove_file(shard(id)));
        let ((), spent) = machine::cpu_spent(slice::from_ref(&server), || {
            let start = Instant::now();
            job(&server);
            wall += start.elapsed().as_secs_f64();
        });
        cpu += spent;
        assert_same();
    }
    let mebibytes = (repeats * file_len(&server.file("1.dat"))) as f64 / f64::from(1 << 20);
    vec![
        Figure::rate("MiB per CPU-second", mebibytes / cpu),
        Figure::rate("MiB a second", mebibytes / wall),
        Figure::cost("peak resident MB", server.peak_resident_mb() as f64),
    ]
}

fn generate(server: &VolumeServer, volume_id: u32) {
    let request = pb::VolumeEcShardsGenerateRequest { volume_id, ..Default::default() };
    server.rpc().call(Client::volume_ec_shards_generate, request).expect("encode");
}

/// Leaves a volume as its shards, less those that are `lost`.
pub fn replace_by_shards(server: &VolumeServer, volume_id: u32, lost: &[u32]) {
    generate(server, volume_id);
    let shard = |id: &u32| server.file(&format!("{volume_id}.ec{id:02}"));
    lost.iter().for_each(|id| fs::remove_file(shard(id)).expect("remove a shard"));
    let shard_ids = SHARDS.filter(|id| !lost.contains(id)).collect();
    let mount = pb::VolumeEcShardsMountRequest { volume_id, shard_ids, ..Default::default() };
    server.rpc().call(Client::volume_ec_shards_mount, mount).expect("mount");
    let delete = pb::VolumeDeleteRequest { volume_id, ..Default::default() };
    server.rpc().call(Client::volume_delete, delete).expect("delete");
}

/// Parity for ten pieces of 32 KiB on each kernel that this processor has. Go has no part in this row.
pub fn kernels(_: &Bench, kind: Kind) -> Vec<Figure> {
    const PIECE_LEN: usize = 32 << 10;
    let inputs = Vec::from_iter((0..10).map(|seed| noise(seed, PIECE_LEN)));
    let inputs = Vec::from_iter(inputs.iter().map(Vec::as_slice));
    let mut outputs = vec![vec![0; PIECE_LEN]; 4];
    let mut outputs = Vec::from_iter(outputs.iter_mut().map(Vec::as_mut_slice));
    let speed = |kernel: codec::Kernel| {
        let recipe = codec::Recipe::with_kernel(&Vec::from_iter(0..10), &[10, 11, 12, 13], kernel);
        let (start, mut bytes) = (Instant::now(), 0);
        while start.elapsed() < Duration::from_millis(500) {
            recipe.apply(black_box(&inputs), black_box(&mut outputs));
            bytes += inputs.len() * PIECE_LEN;
        }
        Figure::rate(
            format!("{kernel}, GB of data a second").leak(),
            bytes as f64 / start.elapsed().as_secs_f64() / 1e9,
        )
    };
    codec::Kernel::available().filter(|_| kind == Kind::Ours).map(speed).collect()
}
