//! Counts the stacks that the profiling timer yields, and names their functions.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::os::unix::net::UnixDatagram;
use std::sync::mpsc::{self, TryRecvError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::encode::ProfileBuilder;
use super::{ProfileError, signal};

const PERIOD: Duration = Duration::from_millis(10);
const STOP_CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// Bounds the memory of a `-cpuprofile` that runs for months. Later stacks are counted without their frames.
const MOST_STACKS: usize = 50_000;

/// The process has one timer, so it takes one profile at a time.
static TIMER: Mutex<()> = Mutex::new(());

/// How often each stack of return addresses was seen.
type Counts = HashMap<Vec<usize>, i64>;

/// A profile in progress. Dropping it stops the sampling.
pub(crate) struct CpuProfiler {
    keep_going: mpsc::Sender<()>,
    collector: JoinHandle<io::Result<Counts>>,
    started: Instant,
}

impl CpuProfiler {
    pub(crate) fn start() -> Result<Self, ProfileError> {
        let (keep_going, going) = mpsc::channel();
        let (report, has_timer) = mpsc::channel();
        let collector = thread::Builder::new().name("profiler".into()).spawn(move || {
            let timer = TIMER.try_lock();
            let _ = report.send(timer.is_some());
            timer.map_or_else(
                || Ok(Counts::new()),
                |_timer| sample(|| going.try_recv() == Err(TryRecvError::Empty)),
            )
        })?;
        match has_timer.recv() {
            Ok(true) => Ok(Self { keep_going, collector, started: Instant::now() }),
            _ => Err(ProfileError::Busy),
        }
    }

    /// Blocks while it looks up the names of the functions.
    pub(crate) fn finish(self) -> Result<Vec<u8>, ProfileError> {
        let mut profile = ProfileBuilder::new("cpu", "nanoseconds", self.started.elapsed());
        drop(self.keep_going);
        let counts =
            self.collector.join().map_err(|_| io::Error::other("the profiler's thread panicked"))??;
        let mut names = HashMap::new();
        for (stack, count) in counts {
            let mut functions = Vec::new();
            // The unwinder ends a stack with a null address.
            for address in stack.into_iter().filter(|address| *address != 0) {
                functions.extend_from_slice(names.entry(address).or_insert_with(|| functions_at(address)));
            }
            // Between the handler and the interrupted code lies the system's signal trampoline.
            let own_frames =
                functions.iter().rposition(|name| signal::is_handler(name)).map_or(0, |handler| handler + 2);
            profile.add(functions.into_iter().skip(own_frames), count * PERIOD.as_nanos() as i64);
        }
        backtrace::clear_symbol_cache();
        Ok(profile.finish()?)
    }
}

fn sample(keep_going: impl Fn() -> bool) -> io::Result<Counts> {
    let stacks = signal::stacks()?;
    stacks.set_read_timeout(Some(STOP_CHECK_INTERVAL))?;
    signal::set_timer(PERIOD)?;
    let counts = collect(stacks, keep_going);
    signal::set_timer(Duration::ZERO)?;
    counts
}

fn collect(stacks: &UnixDatagram, keep_going: impl Fn() -> bool) -> io::Result<Counts> {
    let mut counts = Counts::new();
    let mut buffer = [0; signal::DEEPEST_STACK * size_of::<usize>()];
    while keep_going() {
        let length = match stacks.recv(&mut buffer) {
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => continue,
            received => received?,
        };
        let mut stack: Vec<_> =
            buffer[..length].as_chunks().0.iter().copied().map(usize::from_ne_bytes).collect();
        if counts.len() >= MOST_STACKS && !counts.contains_key(&stack) {
            stack.clear();
        }
        *counts.entry(stack).or_default() += 1;
    }
    Ok(counts)
}

/// The function at an address, after any that were inlined into it.
fn functions_at(address: usize) -> Vec<String> {
    let mut names = Vec::new();
    backtrace::resolve(std::ptr::without_provenance_mut(address), |symbol| {
        names.extend(symbol.name().map(|name| format!("{name:#}")));
    });
    if names.is_empty() { vec!["[no symbol]".to_owned()] } else { names }
}
