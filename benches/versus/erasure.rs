//! The rows that measure erasure coding, and the speed of its kernels alone.

// The library keeps its codec private. A benchmark is built with `cfg(test)`, but without the tests themselves.
#[path = "../../src/erasure/codec/mod.rs"]
#[allow(dead_code, unused_imports)]
mod codec;

use std::{
    cell::OnceCell,
    fs,
    hint::black_box,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{
    Bench,
    harness::{Client, Cluster, Endpoint, Fid, Kind, Sandbox, VolumeServer, copy_files, file_len, noise, pb},
    machine,
    report::Figure,
};

const BLOB_LEN: usize = 256 << 10;
const BLOBS: u64 = 2048;
const LOST: [u32; 4] = [1, 4, 7, 12];
/// CPU time is counted in ticks of 10 ms, so one job alone is too short to measure well.
const REPEATS: u32 = 4;

/// The one volume that every run works on, so that all must come up with the same shards.
pub struct Original {
    folder: PathBuf,
    checksums: OnceCell<Vec<u32>>,
    _sandbox: Arc<Sandbox>,
}

impl Original {
    fn upload() -> Self {
        let cluster = Cluster::start();
        let mut server = cluster.volume_server(Kind::Go).start();
        server.allocate(1);
        (1..=BLOBS).for_each(|key| drop(server.upload(Fid::new(1, key), noise(key, BLOB_LEN)).expect(201)));
        server.stop();
        Self { folder: server.dir().into(), checksums: OnceCell::new(), _sandbox: cluster.sandbox.clone() }
    }
}

pub fn measure_encode(bench: &Bench, kind: Kind) -> Vec<Figure> {
    measure(bench, kind, &Vec::from_iter(0..14), generate)
}

pub fn measure_rebuild(bench: &Bench, kind: Kind) -> Vec<Figure> {
    measure(bench, kind, &LOST, |server| {
        let request = pb::VolumeEcShardsRebuildRequest { volume_id: 1, ..Default::default() };
        let answer = server.rpc().call(Client::volume_ec_shards_rebuild, request).expect("rebuild");
        assert_eq!(answer.rebuilt_shard_ids, LOST);
    })
}

/// Times a `job` that makes the shards that were `removed`. What it reads is in the page cache.
fn measure(bench: &Bench, kind: Kind, removed: &[u32], job: fn(&VolumeServer)) -> Vec<Figure> {
    let (original, cluster) = (bench.erasure_original.get_or_init(Original::upload), Cluster::start());
    let mut server = cluster.volume_server(kind).under(bench.cores.one()).stopped();
    copy_files(&original.folder, server.dir(), "1.");
    server.start();
    generate(&server);
    let shard = |id: u32| server.file(&format!("1.ec{id:02}"));
    let checksums =
        || Vec::from_iter((0..14).map(|id| crc_fast::crc32_iscsi(&fs::read(shard(id)).expect("a shard"))));

    let (mut cpu, mut wall) = (0.0, 0.0);
    for _ in 0..REPEATS {
        assert_eq!(&checksums(), original.checksums.get_or_init(checksums), "the shards differ");
        removed.iter().for_each(|&id| fs::remove_file(shard(id)).expect("remove a shard"));
        machine::settle();
        let (cpu_before, start) = (machine::cpu_seconds(server.pid()), Instant::now());
        job(&server);
        wall += start.elapsed().as_secs_f64();
        cpu += machine::cpu_seconds(server.pid()) - cpu_before;
    }
    assert_eq!(Some(&checksums()), original.checksums.get(), "the shards differ");
    let mebibytes = f64::from(REPEATS) * file_len(&server.file("1.dat")) as f64 / f64::from(1 << 20);
    vec![Figure::rate("MiB a CPU-second", mebibytes / cpu), Figure::rate("MiB a second", mebibytes / wall)]
}

fn generate(server: &VolumeServer) {
    let request = pb::VolumeEcShardsGenerateRequest { volume_id: 1, ..Default::default() };
    server.rpc().call(Client::volume_ec_shards_generate, request).expect("encode");
}

/// Parity for ten pieces of 32 KiB on each kernel that this processor has. Go has no part in this row.
pub fn measure_kernels(_: &Bench, kind: Kind) -> Vec<Figure> {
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
