//! The offline tools, on folders that Go has written.

mod check;
mod fix;
mod inspect;
mod shards;

use std::{collections::BTreeMap, fs, path::Path, time::SystemTime};

use serde_json::Value;

use crate::harness::*;

const ROW: u64 = 17;

/// Runs a tool on the server's folders.
fn tool(cluster: &Cluster, server: &VolumeServer, name: &str, args: &[&str]) -> Finished {
    let dirs: Vec<_> = server.dirs.iter().map(|dir| dir.display().to_string()).collect();
    let mut command = cluster.sandbox.command(our_binary());
    command.args([name, "-dir", &dirs.join(",")]).args(args);
    command.args(server.flags.iter().filter(|flag| flag.starts_with("-dir.idx")));
    Process::spawn(&cluster.sandbox, name, &mut command).finish()
}

/// The lines of a run with `--json`, which must end with this `status`.
#[track_caller]
fn reports(cluster: &Cluster, server: &VolumeServer, name: &str, args: &[&str], status: i32) -> Vec<Value> {
    let run = tool(cluster, server, name, &[args, &["--json"]].concat());
    assert_eq!(run.status.code(), Some(status), "{}\n{}", run.stdout, run.stderr);
    run.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The codes of a report's findings, joined by spaces.
fn codes(report: &Value) -> String {
    let findings = report["findings"].as_array().unwrap().iter();
    findings.map(|finding| finding["code"].as_str().unwrap()).collect::<Vec<_>>().join(" ")
}

/// A volume with overwrites and deletes in it, and needle 100 at its end.
fn churned(server: &VolumeServer, volume: u32, blobs: &mut Blobs) {
    server.allocate(volume);
    blobs.fill(server, volume, 8);
    blobs.put(server, Fid::new(volume, 2), noise(2, 500));
    blobs.delete(server, Fid::new(volume, 4));
    blobs.put(server, Fid::new(volume, 100), noise(100, 1000));
}

/// The time and a checksum of the content of a folder and of everything in it.
pub fn fingerprint(dir: &Path) -> BTreeMap<String, (SystemTime, u32)> {
    let entry = |name: String| {
        let path = dir.join(&name);
        let content = if path.is_dir() { Vec::new() } else { fs::read(&path).unwrap() };
        (name, (path.metadata().unwrap().modified().unwrap(), crc_fast::crc32_iscsi(&content)))
    };
    file_names(dir).into_iter().chain([".".into()]).map(entry).collect()
}

fn to_four_bytes(index: &Path) {
    IndexRow::write_all(index, 4, &IndexRow::read_all(index, 5));
}

fn edit_info(vif: &Path, edit: impl FnOnce(&mut Value)) {
    let mut info = read_json(vif);
    edit(&mut info);
    fs::write(vif, info.to_string()).unwrap();
}

#[test]
fn the_servers_help_leads_to_the_tools() {
    let sandbox = Sandbox::new(vec![]);
    let help = |args: &[&str]| {
        let mut command = sandbox.command(our_binary());
        Process::spawn(&sandbox, "help", command.args(args)).finish().success()
    };
    for name in ["check", "fix", "inspect"] {
        assert!(help(&["--help"]).contains(&format!("seaweed-volume {name}")));
        assert!(help(&[name, "-help"]).contains("Exit status"));
    }
}
