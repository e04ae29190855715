//! Runs Go's volume server and ours in turn on the same work, and prints a table of the two.
//!
//! `cargo bench --bench versus -- --help` lists the options. It needs Linux, two cores and `taskset`.

#[path = "../../tests/cluster/harness/mod.rs"]
mod harness;

mod end_to_end;
mod erasure;
mod load;
mod machine;
mod maintenance;
mod protection;
mod report;
mod requests;
mod rows;
mod startup;

use std::{any::Any, cell::OnceCell, process::ExitCode, time::Duration};

use clap::Parser;

use harness::{Go, Kind, Ours};
use machine::Cores;
use report::Figure;
use rows::{GROUPS, Row};

/// Compares Go's volume server and ours on the same work.
#[derive(Parser)]
#[command(name = "versus", after_help = list_of_rows())]
struct Options {
    /// The groups or rows to run. A row is also chosen by how its name starts
    #[arg(default_value = "usual")]
    filters: Vec<String>,
    /// How long each measurement lasts
    #[arg(long, default_value = "5", value_parser = parse_seconds)]
    seconds: Duration,
    /// How often to measure; the table shows the median
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// Leave Go out, as when profiling
    #[arg(long)]
    only_ours: bool,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

/// What the runs of one row share.
struct Bench<'a> {
    options: &'a Options,
    cores: &'a Cores,
    fixture: OnceCell<Box<dyn Any>>,
}

impl Bench<'_> {
    /// What the row's first run has made for all of them.
    fn fixture<T: Any>(&self, make: impl FnOnce() -> T) -> &T {
        self.fixture.get_or_init(|| Box::new(make())).downcast_ref().expect("one fixture for each row")
    }
}

fn rows_named(filter: &str) -> impl Iterator<Item = &'static Row> {
    let rows = GROUPS.into_iter().flat_map(|(group, rows)| rows.iter().map(move |row| (group, row)));
    rows.filter(move |(group, row)| *group == filter || row.name.starts_with(filter)).map(|(_, row)| row)
}

fn main() -> ExitCode {
    let options = Options::parse();
    let Options { filters, runs, seconds, only_ours, .. } = &options;
    if let Some(filter) = filters.iter().find(|filter| rows_named(filter).next().is_none()) {
        eprintln!("No row is named {filter}.\n\n{}", list_of_rows());
        return ExitCode::FAILURE;
    }
    let cores = Cores::claim();
    machine::allow_many_connections();

    let mut table = report::Table::default();
    for row in filters.iter().flat_map(|filter| rows_named(filter)) {
        let bench = Bench { options: &options, cores: &cores, fixture: OnceCell::new() };
        let (mut go, mut ours) = (Vec::new(), Vec::new());
        // Taking turns spreads a change in the machine's speed over both.
        for _ in 0..*runs {
            if !only_ours {
                go.push(run_once(&bench, row, Go));
            }
            ours.push(run_once(&bench, row, Ours));
        }
        table.add(row, &go, &ours);
    }

    println!("\n{table}\n{}", table.chart());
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
    eprintln!("{:<14} {:<5} {}", row.name, format!("{kind:?}"), line.join("; "));
    figures
}

fn list_of_rows() -> String {
    let group = |(name, rows): (&str, &[Row])| {
        rows.iter().fold(format!("{name}:"), |list, row| format!("{list}\n  {:<14} {}", row.name, row.work))
    };
    GROUPS.map(group).join("\n\n")
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.filter(|seconds| !seconds.is_zero()).ok_or("expected a positive number")
}
