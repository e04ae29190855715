//! Cores, and what Linux knows of a process's use of the machine.

use std::{
    fs,
    path::Path,
    process::{self, Command, Stdio},
};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::harness::VolumeServer;

/// Lists of cores, as `taskset` takes them.
pub struct Cores {
    all: String,
    server: String,
}

impl Cores {
    /// Keeps the first core for the server. This process moves to the last, and with it the masters it starts.
    pub fn claim() -> Self {
        let all = field("/proc/self/status", "Cpus_allowed_list").expect("Linux's list of usable cores");
        let bounds: Vec<_> = all.split([',', '-']).collect();
        let [server, .., load] = bounds[..] else {
            panic!("the benchmark needs two cores, and has only {all}")
        };
        let mut pin = Command::new("taskset");
        pin.args(["-a", "-p", "-c", load, &process::id().to_string()]).stdout(Stdio::null());
        assert!(pin.status().expect("run taskset").success(), "taskset failed");
        Self { server: server.into(), all }
    }

    /// Runs a server on the core that the load stays off.
    pub fn one(&self) -> [&str; 3] {
        ["taskset", "-c", &self.server]
    }

    pub fn all(&self) -> [&str; 3] {
        ["taskset", "-c", &self.all]
    }
}

pub fn allow_many_connections() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).expect("raise the limit on open files");
}

/// The result of `work`, and the CPU-seconds that `servers` spent meanwhile.
pub fn cpu_spent<T>(servers: &[VolumeServer], work: impl FnOnce() -> T) -> (T, f64) {
    let so_far = || servers.iter().map(|server| cpu_seconds(server.pid())).sum::<f64>();
    settle();
    let before = so_far();
    (work(), so_far() - before)
}

/// User and system time of all threads so far.
fn cpu_seconds(pid: u32) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).expect("a running process");
    let (_, after_name) = stat.rsplit_once(") ").expect("a process name");
    let ticks: f64 =
        after_name.split(' ').skip(11).take(2).filter_map(|ticks| ticks.parse::<f64>().ok()).sum();
    ticks / rustix::param::clock_ticks_per_second() as f64
}

/// Mapped files included.
pub fn resident_bytes(pid: u32) -> f64 {
    let resident = field(&format!("/proc/{pid}/status"), "VmRSS").expect("a running process");
    1024.0 * resident.trim_end_matches(" kB").parse::<f64>().expect("a size")
}

/// Writes out what earlier work left in the page cache, so that the next measurement does not pay for it.
pub fn settle() {
    rustix::fs::sync();
}

/// Takes a file out of the page cache.
pub fn evict(path: &Path) {
    let file = fs::File::open(path).expect("open a file");
    file.sync_all().expect("sync a file");
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).expect("evict a file");
}

pub fn description() -> String {
    field("/proc/cpuinfo", "model name").unwrap_or_else(|| std::env::consts::ARCH.into())
}

fn field(path: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(path).ok()?;
    let (_, value) =
        text.lines().filter_map(|line| line.split_once(':')).find(|(key, _)| key.trim() == name)?;
    Some(value.trim().into())
}
