use super::*;

struct Fault {
    /// Gets the `.dat` and the `.idx`.
    apply: fn(&Path, &Path),
    verdict: &'static str,
    codes: &'static str,
}

const fn fault(verdict: &'static str, codes: &'static str, apply: fn(&Path, &Path)) -> Fault {
    Fault { apply, verdict, codes }
}

fn row(idx: &Path, number: usize) -> IndexRow {
    IndexRow::read_all(idx, 5)[number]
}

fn write_beside(dat: &Path, extension: &str, content: &str) {
    fs::write(dat.with_extension(extension), content).unwrap();
}

const FAULTS: &[Fault] = &[
    fault("sound", "", |_, _| ()),
    fault("sound", "garbage", |dat, idx| flip_byte(dat, row(idx, 1).offset + 24)),
    fault("damaged", "needle", |dat, idx| flip_byte(dat, row(idx, 2).offset + 24)),
    fault("damaged", "needle", |dat, idx| overwrite(dat, row(idx, 2).offset, &[0; 24])),
    fault("damaged", "needle", |dat, idx| overwrite(dat, row(idx, 2).offset + 12, &[0; 4])),
    fault("damaged", "rows tail needle", |dat, _| set_file_len(dat, file_len(dat) - 100)),
    fault("damaged", "open", |dat, _| overwrite(dat, 0, &vec![9; file_len(dat) as usize])),
    fault("damaged", "no-data", |dat, _| fs::remove_file(dat).unwrap()),
    fault("damaged", "leftover", |dat, _| write_beside(dat, "note", "copying")),
    fault("mendable", "tail", |dat, _| set_file_len(dat, file_len(dat) + 999)),
    fault("mendable", "unindexed", |_, idx| set_file_len(idx, file_len(idx) - 2 * ROW)),
    fault("mendable", "unindexed rows", |_, idx| set_file_len(idx, file_len(idx) - 5)),
    fault("mendable", "unindexed rows", |_, idx| flip_byte(idx, 5 * ROW + 7)),
    fault("mendable", "superblock", |dat, _| overwrite(dat, 0, &[9])),
    fault("mendable", "no-index", |_, idx| fs::remove_file(idx).unwrap()),
    fault("mendable", "width", |_, idx| to_four_bytes(idx)),
    fault("mendable", "vif", |dat, _| write_beside(dat, "vif", "{")),
    fault("mendable", "leftover", |dat, _| write_beside(dat, "cpd", "half a vacuum")),
    fault("mendable", "leftover", |dat, _| write_beside(dat, "cpc", "")),
    fault("mendable", "leftover", |_, idx| write_beside(idx, "idx.staged", "")),
];

#[test]
fn names_each_fault_and_changes_nothing() {
    let cluster = Cluster::start();
    let index_dir = cluster.folder();
    let mut server = cluster.volume_server(Go).flags([format!("-dir.idx={}", index_dir.display())]).start();
    (1..=FAULTS.len() as u32).for_each(|volume| churned(&server, volume, &mut Blobs::default()));
    let running = tool(&cluster, &server, "check", &[]);
    assert!(running.status.success() && running.stderr.contains("under way"), "{running:?}");
    server.stop();
    for (volume, fault) in (1..).zip(FAULTS) {
        (fault.apply)(&server.file(&format!("{volume}.dat")), &index_dir.join(format!("{volume}.idx")));
    }

    let before = [server.dir(), &index_dir].map(fingerprint);
    let found = reports(&cluster, &server, "check", &[], 4);
    assert_eq!(found.len(), FAULTS.len());
    for (report, fault) in found.iter().zip(FAULTS) {
        assert_eq!(
            (report["verdict"].as_str().unwrap(), &*codes(report)),
            (fault.verdict, fault.codes),
            "{report}"
        );
    }
    assert_eq!((&found[0]["needles"], &found[0]["offsetBytes"]), (&8.into(), &5.into()));
    assert_eq!([server.dir(), &index_dir].map(fingerprint), before);

    assert_eq!(reports(&cluster, &server, "check", &["1", "2"], 0).len(), 2);
    assert_eq!(reports(&cluster, &server, "check", &["1", "10"], 3).len(), 2);
    assert_eq!(reports(&cluster, &server, "check", &["1", "999"], 1).len(), 0);
    let text = tool(&cluster, &server, "check", &["3"]);
    assert!(text.stdout.contains("needle 3: ") && text.stderr.is_empty(), "{text:?}");

    // What is called damaged is never called sound by a fix that leaves it so.
    for report in found.iter().filter(|report| report["verdict"] == "damaged") {
        let volume = report["volume"].to_string();
        let [fixed, checked] = ["fix", "check"].map(|command| tool(&cluster, &server, command, &[&volume]));
        assert!(!fixed.status.success() || checked.status.success(), "{fixed:?} {checked:?}");
    }

    // What is called mendable, is.
    let mendable = found.iter().filter(|report| report["verdict"] == "mendable");
    let mendable: Vec<_> = mendable.map(|report| report["volume"].to_string()).collect();
    let mendable: Vec<_> = mendable.iter().map(String::as_str).collect();
    reports(&cluster, &server, "fix", &mendable, 0);
    for report in reports(&cluster, &server, "check", &mendable, 0) {
        assert_eq!((&*codes(&report), &report["needles"]), ("", &8.into()), "{report}");
    }
}
