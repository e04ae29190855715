//! The servers' resident memory and open descriptors over a long run.

use std::{fs, time::Duration};

use crate::harness::*;

/// Sums over all servers, since volumes and shards move between them. One entry for each round of maintenance.
#[derive(Default)]
pub struct Footprints {
    resident_kib: Vec<u64>,
    descriptors: Vec<u64>,
}

impl Footprints {
    pub fn sample(&mut self, elapsed: Duration, servers: &[VolumeServer]) {
        let [resident, open] = [resident_kib, descriptors].map(|of| Vec::from_iter(servers.iter().map(of)));
        eprintln!(
            "minute {:.1}: resident KiB {resident:?}, descriptors {open:?}",
            elapsed.as_secs_f64() / 60.
        );
        self.resident_kib.push(resident.iter().sum());
        self.descriptors.push(open.iter().sum());
    }

    /// The first third of the run is for warming up. The last may need a tenth more than the second.
    pub fn assert_level(&self) {
        let series = [("resident KiB", &self.resident_kib), ("descriptors", &self.descriptors)];
        let medians = series.map(|(name, samples)| (name, medians_of_thirds(samples)));
        eprintln!("all servers, medians of each third of {} rounds: {medians:?}", self.descriptors.len());
        for (name, [_, second, last]) in medians {
            assert!(last <= second + second / 10, "{name} rose from {second} to {last}");
        }
    }
}

fn medians_of_thirds(samples: &[u64]) -> [u64; 3] {
    assert!(samples.len() >= 3, "the run is too short to show a trend");
    [0, 1, 2].map(|nth| {
        let mut third = samples[nth * samples.len() / 3..(nth + 1) * samples.len() / 3].to_vec();
        third.sort_unstable();
        third[third.len() / 2]
    })
}

fn resident_kib(server: &VolumeServer) -> u64 {
    server.memory_kib("VmRSS")
}

fn descriptors(server: &VolumeServer) -> u64 {
    fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap().count() as u64
}
