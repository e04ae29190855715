//! What is measured.

use crate::{
    Bench, end_to_end, erasure,
    harness::Kind,
    maintenance,
    protection::Protection,
    report::Figure,
    requests::{LARGE, SMALL, Traffic},
    startup::{self, Ids},
};

/// One kind of work. `run` sets it up afresh, measures it, and checks the result.
pub struct Row {
    pub name: &'static str,
    pub work: &'static str,
    pub run: fn(&Bench, Kind) -> Vec<Figure>,
}

const fn row(name: &'static str, work: &'static str, run: fn(&Bench, Kind) -> Vec<Figure>) -> Row {
    Row { name, work, run }
}

pub const GROUPS: [(&str, &[Row]); 3] = [("usual", USUAL), ("other", OTHER), ("tenfold", TENFOLD)];

#[rustfmt::skip]
const USUAL: &[Row] = &[
    row("small-upload", "1 KiB multipart uploads, 64 connections, 4 volumes", |b, k| SMALL.uploads(b, k)),
    row("small-read", "1 KiB random reads, 64 connections, 4 volumes", |b, k| SMALL.reads(b, k)),
    row("large-upload", "4 MiB multipart uploads, 4 connections", |b, k| LARGE.uploads(b, k)),
    row("large-read", "4 MiB random reads, 4 connections", |b, k| LARGE.reads(b, k)),
    row("fsync", "1 KiB uploads with fsync=true", |b, k| SYNCED.uploads(b, k)),
    row("replicated", "1 KiB uploads, replication 001, both servers counted", |b, k| REPLICATED.uploads(b, k)),
    row("start", "Start on 10 million needles in 10 volumes", |b, k| startup::start(b, k, 10_000_000, Ids::Dealt)),
    row("idle", "An idle server with no volumes", startup::idle),
    row("vacuum", "Vacuum 512 MiB of 256 KiB blobs, a third deleted", maintenance::measure_vacuum),
    row("scrub", "Full scrub of that volume", maintenance::measure_scrub),
    row("ec-encode", "Erasure coding it", erasure::encode),
    row("ec-rebuild", "Rebuilding four of its shards", erasure::rebuild),
];

#[rustfmt::skip]
const OTHER: &[Row] = &[
    row("cold-read", "16 KiB reads that miss the page cache", |b, k| COLD.cold_reads(b, k)),
    row("mixed", "1 KiB reads and uploads on one volume", |b, k| HOT.mixed(b, k)),
    row("one-upload", "1 KiB uploads, one connection", |b, k| ALONE.uploads(b, k)),
    row("one-read", "1 KiB reads, one connection", |b, k| ALONE.reads(b, k)),
    row("crowd", "1 KiB reads and uploads, 1,000 connections", |b, k| CROWD.mixed(b, k)),
    row("all-cores", "1 KiB reads and uploads, on all cores", |b, k| UNPINNED.mixed(b, k)),
    row("tokens", "1 KiB reads and uploads, with tokens", |b, k| SIGNED.mixed(b, k)),
    row("tls", "1 KiB reads and uploads, over TLS", |b, k| ENCRYPTED.mixed(b, k)),
    row("leveldb", "1 KiB reads and uploads, -index=leveldb", |b, k| DISK_INDEX.mixed(b, k)),
    row("random-upload", "1 KiB uploads, sparse ids in random order", |b, k| SCATTERED.uploads(b, k)),
    row("overwrite", "1 KiB uploads over the same 4,096 ids", |b, k| OVERWRITTEN.uploads(b, k)),
    row("sparse-start", "Start on a million needles, sparse ids", |b, k| startup::start(b, k, 1_000_000, Ids::Sparse)),
    row("random-start", "Start on a million needles, random order", |b, k| startup::start(b, k, 1_000_000, Ids::Shuffled)),
    row("ec-read", "1 KiB reads of encoded volumes", |b, k| FEW.encoded_reads(b, k, &[])),
    row("ec-degraded", "The same with four shards lost", |b, k| FEW.encoded_reads(b, k, &erasure::LOST)),
    row("ec-kernels", "Reed-Solomon 10+4 alone, in the cache", erasure::kernels),
    row("copy", "Copy a 512 MiB volume, both servers counted", maintenance::measure_copy),
    row("vacuum-wait", "Vacuum a million needles under reads and writes", maintenance::measure_vacuum_wait),
    row("weed-benchmark", "weed benchmark, on all cores", end_to_end::weed_benchmark),
    row("s3", "64 MiB objects through Go's S3 gateway, on all cores", end_to_end::s3),
];

/// These need 25 GB of disk, and as much memory to keep it cached.
#[rustfmt::skip]
const TENFOLD: &[Row] = &[
    row("huge-start", "Start on 100 million needles", |b, k| startup::start(b, k, 100_000_000, Ids::Dealt)),
    row("huge-count", "Start on 5,000 volumes, and idle", startup::many_volumes),
    row("huge-blob", "256 MB uploads and reads, one connection", |b, k| HUGE.turns(b, k)),
    row("huge-encode", "Erasure coding 5 GiB", erasure::encode_tenfold),
];

const SYNCED: Traffic = Traffic { query: "?fsync=true", ..SMALL };
const REPLICATED: Traffic = Traffic { copies: 2, ..SMALL };
const FEW: Traffic = Traffic { stock: 10_000, ..SMALL };
const COLD: Traffic = Traffic { blob_size: 16 << 10, ..FEW };
const HOT: Traffic = Traffic { volumes: 1, ..FEW };
const ALONE: Traffic = Traffic { connections: 1, ..FEW };
const CROWD: Traffic = Traffic { connections: 1000, ..FEW };
const UNPINNED: Traffic = Traffic { all_cores: true, ..FEW };
const SIGNED: Traffic = Traffic { protection: Protection::Tokens, ..FEW };
const ENCRYPTED: Traffic = Traffic { protection: Protection::Tls, ..FEW };
const DISK_INDEX: Traffic = Traffic { flags: &["-index=leveldb"], ..FEW };
const SCATTERED: Traffic = Traffic { key_of: |number| (number as u32).wrapping_mul(0x9e37_79b1), ..SMALL };
const OVERWRITTEN: Traffic = Traffic { key_of: |number| number as u32 % 4096 + 1, ..SMALL };
const HUGE: Traffic = Traffic { blob_size: 256_000_000, connections: 1, stock: 4, ..SMALL };
