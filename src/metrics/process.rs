//! The `process_*` families of Prometheus's client libraries. What `/proc` does not offer is left out.

use std::fs;

use rustix::param::{clock_ticks_per_second, page_size};
use rustix::process::{Resource, getrlimit};

use super::family::Snapshot;

/// Positions in `/proc/self/stat`, counted from 1 as in `proc_pid_stat(5)`.
const USER_TICKS: usize = 14;
const SYSTEM_TICKS: usize = 15;
const THREADS: usize = 20;
const START_TICKS: usize = 22;
const VIRTUAL_BYTES: usize = 23;
const RESIDENT_PAGES: usize = 24;

pub(super) fn measure(snapshot: &mut Snapshot) {
    let stat = read("/proc/self/stat");
    let seconds = |position| Some(field(&stat, position)? / clock_ticks_per_second() as f64);
    let sum = |a: Option<f64>, b: Option<f64>| Some(a? + b?);
    let limit = |resource| Some(getrlimit(resource).current.unwrap_or(u64::MAX) as f64);
    let boot_time = read("/proc/stat").lines().find_map(|line| line.strip_prefix("btime ")?.parse().ok());
    let network = read("/proc/self/net/netstat");
    for (name, help, value) in [
        (
            "cpu_seconds_total",
            "Total user and system CPU time spent in seconds.",
            sum(seconds(USER_TICKS), seconds(SYSTEM_TICKS)),
        ),
        (
            "start_time_seconds",
            "Start time of the process since unix epoch in seconds.",
            sum(boot_time, seconds(START_TICKS)),
        ),
        (
            "resident_memory_bytes",
            "Resident memory size in bytes.",
            resident_bytes().map(|bytes| bytes as f64),
        ),
        ("virtual_memory_bytes", "Virtual memory size in bytes.", field(&stat, VIRTUAL_BYTES)),
        (
            "virtual_memory_max_bytes",
            "Maximum amount of virtual memory available in bytes.",
            limit(Resource::As),
        ),
        ("threads", "Threads of the process.", field(&stat, THREADS)),
        (
            "open_fds",
            "Number of open file descriptors.",
            fs::read_dir("/proc/self/fd").ok().map(|open| open.count() as f64),
        ),
        ("max_fds", "Maximum number of open file descriptors.", limit(Resource::Nofile)),
        (
            "network_receive_bytes_total",
            "Number of bytes received by the process over the network.",
            traffic(&network, "InOctets"),
        ),
        (
            "network_transmit_bytes_total",
            "Number of bytes sent by the process over the network.",
            traffic(&network, "OutOctets"),
        ),
    ] {
        if let Some(value) = value {
            snapshot.add(&format!("process_{name}"), help, &[], value);
        }
    }
}

pub(crate) fn resident_bytes() -> Option<u64> {
    Some(field(&read("/proc/self/stat"), RESIDENT_PAGES)? as u64 * page_size() as u64)
}

/// The machine's load over the last minute.
pub(crate) fn load_per_core() -> Option<f32> {
    let load: f32 = read("/proc/loadavg").split(' ').next()?.parse().ok()?;
    Some(load / std::thread::available_parallelism().ok()?.get() as f32)
}

fn read(path: &str) -> String {
    fs::read_to_string(path).unwrap_or_default()
}

/// The second field is the program's name in brackets, which may itself hold spaces and brackets.
fn field(stat: &str, position: usize) -> Option<f64> {
    stat.rsplit_once(')')?.1.split_whitespace().nth(position - 3)?.parse().ok()
}

/// The table has one line of names and one of values for each protocol.
fn traffic(netstat: &str, column: &str) -> Option<f64> {
    let mut lines = netstat.lines().filter(|line| line.starts_with("IpExt:")).map(str::split_whitespace);
    lines.next()?.zip(lines.next()?).find(|(name, _)| *name == column)?.1.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn proc_files_are_read_by_position_and_by_name() {
        let stat = "7 (odd) name) S 4 5 6 7 8 9 10 11 12 13 140 150";
        assert_eq!(
            (field(stat, USER_TICKS), field(stat, SYSTEM_TICKS), field(stat, THREADS)),
            (Some(140.0), Some(150.0), None)
        );
        assert_eq!(
            traffic("TcpExt: A\nTcpExt: 1\nIpExt: InOctets OutOctets\nIpExt: 5 6\n", "OutOctets"),
            Some(6.0)
        );
    }
}
