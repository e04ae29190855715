//! What the server makes of damaged volumes when it starts, beside Go's master and Go's replicas.

mod outgrown;
mod replicas;
mod suspects;
mod torn_tails;

use std::fs;

use serde_json::Value;

use crate::harness::*;

fn entries(server: &VolumeServer, volume: u32) -> Vec<IndexRow> {
    IndexRow::read_all(&server.file(&format!("{volume}.idx")), 5)
}

/// Makes the directory of a killed server look as if the machine had booted since.
fn mark_power_cut(server: &VolumeServer) {
    fs::write(server.file("seaweed-volume.running"), "an earlier boot").unwrap();
}

/// Waits for the background verification, and returns why the volume stays suspect.
fn verdict(server: &VolumeServer, volume: u32) -> Option<String> {
    wait_for("the verification ends", || {
        let status = server.get("/status").send().json();
        let found = status["Volumes"].as_array()?.iter().find(|listed| listed["Id"] == volume)?;
        found["Verifying"].is_null().then(|| found.get("Suspect").and_then(Value::as_str).map(str::to_owned))
    })
}

/// Says whether the server went through with it.
fn vacuum(server: &VolumeServer, volume_id: u32) -> bool {
    let compact = pb::VacuumVolumeCompactRequest { volume_id, ..Default::default() };
    server.rpc().stream(Client::vacuum_volume_compact, compact).is_ok()
        && server
            .rpc()
            .call(Client::vacuum_volume_commit, pb::VacuumVolumeCommitRequest { volume_id })
            .is_ok()
}
