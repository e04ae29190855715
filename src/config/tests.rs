use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::*;

fn run(line: &str, env: &[(&str, &str)]) -> Result<Settings, ConfigError> {
    let env = env.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
    parse(&line.split_whitespace().collect::<Vec<_>>(), &env)
}

fn settings(line: &str) -> Settings {
    run(line, &[]).unwrap()
}

fn options_file(text: &str) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    file
}

#[test]
fn defaults_follow_from_the_address() {
    let Settings { network, cluster, store, http, metrics, warnings, .. } = settings("-ip=2001:db8::1");
    assert_eq!((&*network.bind_ip, network.port, network.grpc_port), ("2001:db8::1", 8080, 18080));
    assert_eq!((&*network.public_url, &*cluster.id), ("[2001:db8::1]:8080", "[2001:db8::1]:8080"));
    assert_eq!(cluster.masters[0].grpc(), "localhost:19333");
    assert_eq!((store.folders[0].dir.as_path(), store.folders[0].max_volumes), (Path::new("/tmp"), 8));
    assert_eq!(store.folders[0].min_free_space.bytes_of(1000), 10);
    assert_eq!((http.read_mode, http.file_size_limit), (ReadMode::Proxy, 256 << 20));
    assert_eq!(http.uploads, InFlightLimit { bytes: None, timeout: Duration::from_secs(60) });
    assert_eq!((metrics.port, warnings), (None, vec![]));
    assert_eq!(settings("-ip=h -port.public=80").network.public_url, "h:80");
    assert_eq!(settings("-port=80 -port.public=80").network.public_port, None);
}

#[test]
fn all_four_spellings_work_and_the_last_repeat_wins() {
    for line in ["-port=81", "--port=81", "-port 81", "--port 81", "-port=1 volume -port 0x51"] {
        assert_eq!(settings(line).network.port, 81, "{line}");
    }
    assert_eq!(settings("-rack volume -id -x").cluster.rack, "volume");
    assert_eq!(settings("-rack volume -id -x").cluster.id, "-x");
    assert!(settings("-strictHttp -port=1").http.strict);
    assert!(!settings("-strictHttp --strictHttp=F").http.strict);
    assert!(settings("").maintenance.self_heal);
}

#[test]
fn a_helm_line_is_understood() {
    let Settings { network, cluster, store, log, warnings, .. } = settings(
        "-logtostderr=true -v=1 volume -port=8080 -metricsPort=9327 -dir /a,/b -max 7,0 -ip.bind=0.0.0.0 \
         -readMode=proxy -minFreeSpacePercent=7 -ip=volume-0.seaweed -compactionMBps=0 -pulseSeconds=5 \
         -master=m-0.seaweed:9333,m-1.seaweed:9333.7000",
    );
    assert_eq!((&*network.ip, &*network.bind_ip, log.verbosity), ("volume-0.seaweed", "0.0.0.0", 1));
    assert_eq!(cluster.masters[1].grpc(), "m-1.seaweed:7000");
    let folders: Vec<_> =
        store.folders.iter().map(|folder| (folder.max_volumes, folder.min_free_space)).collect();
    assert_eq!(folders, [(7, MinFreeSpace::Percent(7.0)), (0, MinFreeSpace::Percent(7.0))]);
    assert_eq!(warnings, [""; 0]);
}

#[test]
fn folders_get_their_own_types_and_tags() {
    let line =
        "-dir=~/a,b,c -disk=HDD,SSD,nvme -tags=Fast:fast:x,cold -minFreeSpace=1KiB -minFreeSpacePercent=9";
    let folders = run(line, &[("HOME", "/home/op")]).unwrap().store.folders;
    assert_eq!(folders[0].dir, PathBuf::from("/home/op/a"));
    assert_eq!(folders.iter().map(|folder| &*folder.disk_type).collect::<Vec<_>>(), ["", "ssd", "nvme"]);
    assert_eq!(
        folders.iter().map(|folder| folder.tags.join("+")).collect::<Vec<_>>(),
        ["fast+x", "cold", ""]
    );
    assert_eq!(folders[2].min_free_space, MinFreeSpace::Bytes(1024));
    assert_eq!(settings("-dir=a,b -tags=x").store.folders[1].tags, ["x"]);
}

#[test]
fn the_command_line_beats_the_environment_which_beats_the_file() {
    let file = options_file("# ours\nrack=file\n-dataCenter file\nid:file\nid=later\nstrictHttp\nfiler=x\n");
    let env = [
        ("RACK", "env"),
        ("DATACENTER", "env"),
        ("WEED_ID", "no"),
        ("WEED_V", "2"),
        ("V", "9"),
        ("VERSION", "1"),
    ];
    let all = run(&format!("-rack=line -options={}", file.path().display()), &env).unwrap();
    assert_eq!([all.cluster.rack, all.cluster.data_center, all.cluster.id], ["line", "env", "file"]);
    assert_eq!((all.http.strict, all.log.verbosity), (true, 2));
    assert!(
        matches!(&*all.warnings, [only] if only.ends_with("line 7: skipping \"filer\", which is not a flag"))
    );
}

#[test]
fn there_may_be_an_options_file_on_each_side_of_the_command_word() {
    let (global, own) = (options_file("v=3"), options_file("rack = r1"));
    let all =
        settings(&format!("-options={} volume -options={}", global.path().display(), own.path().display()));
    assert_eq!((all.log.verbosity, &*all.cluster.rack), (3, "= r1"));
    assert!(all.warnings[0].contains("taken literally"));
}

#[test]
fn a_mistake_is_one_line_with_the_flag_and_the_value() {
    for (line, message) in [
        ("-port=http", r#"invalid value "http" for -port: expected a port"#),
        ("-port=60000", "set -port.grpc"),
        ("-index=levledb", r#""levledb" for -index:"#),
        ("-readMode=Proxy", r#""Proxy" for -readMode:"#),
        ("-pprof=yes", r#""yes" for -pprof: expected true or false"#),
        ("-inflightUploadDataTimeout=60", "with a unit"),
        ("-dir=a,b -max=1,2,3", r#""1,2,3" for -max: 3 values, but -dir names 2"#),
        ("-dir=", "is empty"),
        ("-dir=a,a/", "named twice"),
        ("-max=-1", r#""-1" for -max"#),
        ("-master=m1:9333,m2", r#""m2" for -master"#),
        ("-ip=h:8080", "without a port"),
        ("-datacenter=x", "did you mean -dataCenter?"),
        ("-mastr=x", "did you mean -master?"),
        ("-rack", "-rack needs a value"),
        ("-pprof false -port=1", "-pprof=false"),
        ("volume volume", r#"unexpected word "volume""#),
        ("-options=/no/such/file", "/no/such/file"),
    ] {
        let error = run(line, &[]).unwrap_err();
        let text = error.to_string();
        assert!(text.contains(message) && !text.contains('\n'), "{line}: {text}");
        assert_eq!(error.exit_status(), 2);
    }
    let from_env = run("", &[("PORT", "tcp://x")]).unwrap_err().to_string();
    assert!(from_env.contains("-port (from the environment variable PORT)"), "{from_env}");
}

#[test]
fn a_flag_without_effect_warns() {
    let all = settings("-pulseSeconds=1 -index=redbLarge");
    assert_eq!(all.store.index_kind, IndexKind::DiskLarge);
    assert_eq!(all.warnings[0], "-pulseSeconds=1 has no effect: heartbeats are always 5 s apart");
}

#[test]
fn stale_settings_mean_what_they_mean_to_go() {
    let all = settings(
        "-index=boltdb -compactionMBps=-1 -idleTimeout -1 -ec.bitrotChecksum=false -ec.bitrotBlockSizeMB=16",
    );
    assert_eq!(all.store.index_kind, IndexKind::Memory);
    assert_eq!((all.maintenance.compaction_bytes_per_second, all.network.idle_timeout), (None, None));
    assert_eq!(all.warnings[0], "-index=boltdb is taken as -index=memory, as Go takes it");
    assert_eq!(all.warnings.len(), 4, "{:?}", all.warnings);
    assert_eq!(parse(&["-rack", "", "-id=a", "", ""], &Environment::new()).unwrap().cluster.id, "a");
    assert!(parse(&["", "-id=a"], &Environment::new()).is_err());
}

#[test]
fn log_flags_choose_the_destinations() {
    assert_eq!(settings("-logdir=/logs -logtostderr").log.files, None);
    assert_eq!(settings("-alsologtostderr=false").log.stderr_threshold, Severity::Info);
    let log = settings("-logdir=/logs -alsologtostderr=false -log_max_files=0").log;
    assert_eq!((log.stderr_threshold, log.files.unwrap().max_files), (Severity::Error, 5));
    assert_eq!(run("", &[("RUST_LOG", "debug")]).unwrap().log.directives.as_deref(), Some("debug"));
    assert_eq!(run("-v=0", &[("RUST_LOG", "debug")]).unwrap().log.directives, None);
}

#[test]
fn help_and_version_exit_with_success() {
    for line in ["-h", "--help", "volume -help", "help volume"] {
        let help = run(line, &[]).unwrap_err();
        assert_eq!(help.exit_status(), 0);
        assert!(help.to_string().contains("Storage:\n"), "{help}");
    }
    assert!(run("--version", &[]).unwrap_err().to_string().ends_with("(matches SeaweedFS 4.48)"));
}

/// `UPDATE_DOCS=1 cargo test flags_page` rewrites the tables.
#[test]
fn the_flags_page_is_true_to_the_help() {
    const MARKER: &str =
        "<!-- The tables below come from src/config/flags.rs: UPDATE_DOCS=1 cargo test flags_page -->\n";
    let mut tables = String::new();
    let mut heading = None;
    let command = flags::command();
    for flag in command.get_arguments() {
        if heading != flag.get_help_heading() {
            heading = flag.get_help_heading();
            write!(tables, "\n## {}\n\n| Flag | Default | Meaning |\n|---|---|---|\n", heading.unwrap())
                .unwrap();
        }
        let value = if flags::is_switch(flag) {
            String::new()
        } else {
            format!("={}", flag.get_value_names().unwrap()[0])
        };
        let default = flag.get_default_values().first().filter(|value| !value.is_empty());
        let default = default.map(|value| format!("`{}`", value.display())).unwrap_or_default();
        let help = flag.get_help().unwrap().to_string().replace('*', "\\*");
        writeln!(tables, "| `-{}{value}` | {default} | {help} |", flags::name(flag)).unwrap();
    }
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/flags.md");
    let page = std::fs::read_to_string(&path).unwrap();
    let (introduction, written) = page.split_once(MARKER).unwrap();
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(&path, format!("{introduction}{MARKER}{tables}")).unwrap();
    } else {
        assert_eq!(written, tables);
    }
}
