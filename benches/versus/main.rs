//! Runs Go's volume server and ours in turn on the same work, and prints a table of the two.
//!
//! `cargo bench --bench versus -- --help` lists the options. It needs Linux, two cores and `taskset`.

#[path = "../../tests/cluster/harness/mod.rs"]
mod harness;

mod erasure;
mod load;
mod machine;
mod maintenance;
mod report;
mod requests;
mod startup;

use std::{cell::OnceCell, process::ExitCode, time::Duration};

use clap::Parser;

use harness::{Go, Kind, Ours};
use machine::Cores;
use report::Figure;
use requests::{LARGE, SMALL, Uploads};

/// One kind of work. `run` sets it up afresh, measures it, and checks the result.
struct Row {
    name: &'static str,
    work: &'static str,
    run: fn(&Bench, Kind) -> Vec<Figure>,
}

const ROWS: &[Row] = &[
    Row {
        name: "small-upload",
        work: "1 KiB multipart uploads, 64 connections, 4 volumes",
        run: |bench, kind| Uploads::of(SMALL).measure(bench, kind),
    },
    Row {
        name: "small-read",
        work: "1 KiB random reads, 64 connections, 4 volumes",
        run: |bench, kind| requests::measure_reads(bench, kind, SMALL),
    },
    Row {
        name: "large-upload",
        work: "4 MiB multipart uploads, 4 connections",
        run: |bench, kind| Uploads::of(LARGE).measure(bench, kind),
    },
    Row {
        name: "large-read",
        work: "4 MiB random reads, 4 connections",
        run: |bench, kind| requests::measure_reads(bench, kind, LARGE),
    },
    Row {
        name: "fsync",
        work: "1 KiB uploads with fsync=true",
        run: |bench, kind| Uploads { query: "?fsync=true", ..Uploads::of(SMALL) }.measure(bench, kind),
    },
    Row {
        name: "replicated",
        work: "1 KiB uploads, replication 001, both servers counted",
        run: |bench, kind| Uploads { copies: 2, ..Uploads::of(SMALL) }.measure(bench, kind),
    },
    Row {
        name: "vacuum",
        work: "Vacuum 512 MiB of 256 KiB blobs, a third deleted",
        run: maintenance::measure_vacuum,
    },
    Row {
        name: "vacuum-wait",
        work: "Vacuum a million needles under reads and writes",
        run: maintenance::measure_vacuum_wait,
    },
    Row { name: "scrub", work: "Full scrub of 512 MiB of 256 KiB blobs", run: maintenance::measure_scrub },
    Row { name: "copy", work: "Copy that volume, both servers counted", run: maintenance::measure_copy },
    Row { name: "start", work: "Start on 10 full volumes, all cores", run: startup::measure_start },
    Row { name: "ec-encode", work: "Erasure coding 512 MiB of 256 KiB blobs", run: erasure::measure_encode },
    Row { name: "ec-rebuild", work: "Rebuilding four shards of that volume", run: erasure::measure_rebuild },
    Row { name: "ec-kernels", work: "Reed-Solomon 10+4 alone, in the cache", run: erasure::measure_kernels },
    Row { name: "idle", work: "An idle server with no volumes", run: startup::measure_idle },
];

/// Compares Go's volume server and ours on the same work.
#[derive(Parser)]
#[command(name = "versus", after_help = list_of_rows())]
struct Options {
    /// Run only the rows whose names contain one of these
    filters: Vec<String>,
    /// How long each measurement lasts
    #[arg(long, default_value = "5", value_parser = parse_seconds)]
    seconds: Duration,
    /// How often to measure; the table shows the median
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// The number of needles in the `start` row
    #[arg(long, default_value_t = 10_000_000, value_parser = clap::value_parser!(u64).range(1000..))]
    needles: u64,
    /// Leave Go out, as when profiling
    #[arg(long)]
    only_ours: bool,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

/// What all rows share.
struct Bench {
    options: Options,
    cores: Cores,
    full_volumes: OnceCell<startup::FullVolumes>,
    erasure_original: OnceCell<erasure::Original>,
}

fn main() -> ExitCode {
    let options = Options::parse();
    if let Some(filter) =
        options.filters.iter().find(|filter| !ROWS.iter().any(|row| row.name.contains(*filter)))
    {
        eprintln!("No row is named {filter}.\n\n{}", list_of_rows());
        return ExitCode::FAILURE;
    }
    let bench = Bench {
        options,
        cores: Cores::claim(),
        full_volumes: OnceCell::new(),
        erasure_original: OnceCell::new(),
    };
    let Options { filters, runs, seconds, only_ours, .. } = &bench.options;

    let mut table = report::Table::default();
    for row in ROWS.iter().filter(|row| filters.is_empty() || filters.iter().any(|f| row.name.contains(f))) {
        let (mut go, mut ours) = (Vec::new(), Vec::new());
        // Taking turns spreads a change in the machine's speed over both.
        for _ in 0..*runs {
            if !only_ours {
                go.push(run_once(&bench, row, Go));
            }
            ours.push(run_once(&bench, row, Ours));
        }
        table.add(row.work, &go, &ours);
    }

    println!("\n{table}");
    println!(
        "Medians of {runs} × {seconds:?} on {}. A lead above 1 is in our favour.",
        machine::description()
    );
    if cfg!(debug_assertions) {
        println!("Ours was a debug build, so these figures say nothing about its speed.");
    }
    ExitCode::SUCCESS
}

fn run_once(bench: &Bench, row: &Row, kind: Kind) -> Vec<Figure> {
    let figures = (row.run)(bench, kind);
    let line: Vec<_> = figures.iter().map(Figure::to_string).collect();
    eprintln!("{:<13} {:<5} {}", row.name, format!("{kind:?}"), line.join("; "));
    figures
}

fn list_of_rows() -> String {
    ROWS.iter().fold("Rows:".into(), |list, row| format!("{list}\n  {:<13} {}", row.name, row.work))
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.filter(|seconds| !seconds.is_zero()).ok_or("expected a positive number")
}
