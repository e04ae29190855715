//! What is shipped around the binary: the man page, the completions, and the container's entry point.

use std::{env, os::unix::fs::symlink, sync::Arc};

use crate::harness::*;

fn output(sandbox: &Arc<Sandbox>, args: &[&str]) -> String {
    Process::spawn(sandbox, "seaweed-volume", sandbox.command(Ours.binary()).args(args)).finish().success()
}

#[test]
fn the_man_page_and_the_completions_have_every_flag_of_the_help() {
    let sandbox = Sandbox::new(vec![]);
    let help = [&["-h"][..], &["fix", "-h"], &["inspect", "-h"]].map(|args| output(&sandbox, args)).concat();
    let flags: Vec<_> = help
        .lines()
        .filter_map(|line| line.strip_prefix("      --")?.split([' ', '[']).next())
        .filter(|flag| !flag.is_empty())
        .collect();
    assert!(flags.len() > 60, "{help}");
    for (document, dash) in [("man", r"\fB\-"), ("bash", " -"), ("zsh", "'-"), ("fish", " -o ")] {
        let text = output(&sandbox, &["generate", document]);
        for flag in &flags {
            assert!(text.contains(&format!("{dash}{flag}")), "{document} lacks -{flag}");
        }
    }
}

#[test]
fn bash_completes_commands_flags_and_values() {
    let sandbox = Sandbox::new(vec![]);
    sandbox.write("completions", output(&sandbox, &["generate", "bash"]));
    sandbox.write("volumes/1.dat", "");
    sandbox.write("volume.conf", "");
    const COMPLETE: &str = r#". ./completions; COMP_WORDS=("$0" "$@") COMP_CWORD=$#
                              _seaweed_volume; printf %s "${COMPREPLY[*]}""#;
    // The words are as bash splits them.
    for (words, offered) in [
        ("ins", "inspect"),
        ("-dataC", "-dataCenter"),
        ("volume --dataC", "--dataCenter"),
        ("-readMode =", "local proxy redirect"),
        ("--readMode r", "redirect"),
        ("-dir = vol", "volumes"),
        ("-options volume.", "volume.conf"),
        ("-rack -", ""),
        ("pre", "preflight"),
        ("preflight -dataC", "-dataCenter"),
        ("fix -o", "-offsetBytes"),
        ("generate z", "zsh"),
    ] {
        let mut bash = sandbox.command("bash");
        bash.args(["-c", COMPLETE, "seaweed-volume"]).args(words.split(' '));
        assert_eq!(Process::spawn(&sandbox, "bash", &mut bash).finish().success(), offered, "{words}");
    }
}

#[test]
fn the_lines_of_compose_files_and_of_the_helm_chart_start_a_working_server() {
    const HELM: &str = "-dir $DIRS -max 7,7 -ip.bind=127.0.0.1 -readMode=proxy -minFreeSpacePercent=0.5 \
                        -compactionMBps=50 -fileSizeLimitMB=64 -whiteList=127.0.0.1 -master=$MASTERS";
    let cluster = Cluster::start();
    let sandbox = &cluster.sandbox;

    // The image's programs, and an `id` that does not say 0: as root, the entry point would take over /data.
    let bin = cluster.folder();
    for name in ["seaweed-volume", "weed", "weed-volume"] {
        symlink(Ours.binary(), bin.join(name)).unwrap();
    }
    symlink(concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/entrypoint.sh"), bin.join("entry")).unwrap();
    symlink("/bin/true", bin.join("id")).unwrap();
    let path = format!("{}:{}", bin.display(), env::var("PATH").unwrap());

    let lines = [
        "entry volume -mserver=$MASTERS -dir=$DIRS -max=7 -preStopSeconds=0".to_owned(),
        "entry volume-rust --master $MASTERS --dir $DIRS --max 7".to_owned(),
        "entry -v=1 volume -master=$MASTERS -dir=$DIRS -max=7".to_owned(),
        format!("weed -logtostderr=true -v=1 volume {HELM} -pulseSeconds=5"),
        format!("weed-volume {HELM} -index=leveldb -images.fix.orientation"),
    ];
    for (line, number) in lines.iter().zip(1..) {
        let (port, a, b) = (Port::reserve(), cluster.folder(), cluster.folder());
        let mut shell = sandbox.command("sh");
        shell.args(["-ec", &format!("exec {line} -ip=127.0.0.1 -port={port}")]);
        shell.env("PATH", &path).env("MASTERS", cluster.master_list());
        shell.env("DIRS", format!("{},{}", a.display(), b.display()));
        let mut server = Process::spawn(sandbox, line, &mut shell);
        let node = wait_for("the master lists the server", || {
            server.assert_running();
            cluster.node(&port)
        });
        assert_eq!(node["Max"], 14, "{line}");
        port.get("/healthz").send().expect(200);
        let assigned = cluster.assign(&format!("collection=line{number}&dataNode={}", port.address()));
        Blobs::default().put(&assigned, assigned.fid, b"hello");
        if number == 1 {
            // A container is stopped by a signal to its first process, so that must be the server itself.
            server.signal(Signal::TERM);
            assert!(server.wait().success());
        }
    }
}
