//! The scrubber is never faster than it is told to be. A busy machine can only make it slower.

use std::time::{Duration, Instant};

use super::*;

const MIB: f64 = (1 << 20) as f64;

/// Starts a server on 4 MiB of needles, and returns how long it takes to have checked `bytes`.
fn time_to_scrub(server: &mut VolumeServer, flags: &[&str], bytes: f64) -> Duration {
    server.allocate(1);
    (1..=16).for_each(|key| drop(server.upload(Fid::new(1, key), noise(key, 256 << 10)).expect(201)));
    server.stop();
    let metrics = Port::reserve();
    server.flags = flags.iter().map(ToString::to_string).chain([format!("-metricsPort={metrics}")]).collect();
    let started = Instant::now();
    server.spawn();
    let checked = || {
        let page = metrics.get("/metrics").try_send().ok()?.text();
        let line =
            page.lines().find(|line| !line.starts_with('#') && line.contains("scrubber_bytes_total"))?;
        line.rsplit(' ').next()?.parse::<f64>().ok()
    };
    wait_until("the scrubber has come that far", || checked().is_some_and(|checked| checked >= bytes));
    started.elapsed()
}

#[test]
fn a_pass_is_spread_over_the_interval_and_its_progress_is_noted() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).start();
    let half_a_pass = time_to_scrub(&mut server, &["-scrubIntervalHours=0.001"], 2.0 * MIB);
    assert!(half_a_pass > Duration::from_millis(1700), "{half_a_pass:?} of 3.6 s");
    let progress = server.file("scrub.progress");
    wait_until("a place within the volume is noted", || {
        progress.exists() && read_json(&progress)["place"]["at"].as_u64() > Some(0)
    });
}

#[test]
fn the_limit_on_maintenance_beats_the_interval() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).start();
    let flags = ["-scrubIntervalHours=0.00001", "-maintenanceMBps=4"];
    let two_passes = time_to_scrub(&mut server, &flags, 8.0 * MIB);
    assert!(two_passes > Duration::from_millis(1500), "{two_passes:?}");
}
