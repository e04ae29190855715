//! The real Prometheus, its linter and its push gateway.

use std::{collections::BTreeSet, fs::File};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::*;
use crate::metrics::{is_ours_alone, measured_server, work};

#[test]
fn prometheus_scrapes_us_and_answers_a_dashboard_s_queries() {
    let (cluster, metrics, web) = (Cluster::start(), Port::reserve(), Port::reserve());
    let server = measured_server(&cluster, Ours, &metrics);
    work(&cluster, &server);
    let job = format!(
        "{{job_name: volume, scrape_interval: 1s, static_configs: [{{targets: ['{}']}}]}}",
        metrics.address()
    );
    cluster.sandbox.write("prometheus.yml", format!("scrape_configs: [{job}]"));
    let flags = [
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=tsdb",
        &format!("--web.listen-address={}", web.address()),
    ];
    let mut prometheus = start(&cluster.sandbox, "prometheus", flags);
    let mut value = |query: &str| -> f64 {
        wait_for(&format!("Prometheus answers {query}"), || {
            prometheus.assert_running();
            let answer = web
                .get(format!("/api/v1/query?query={}", utf8_percent_encode(query, NON_ALPHANUMERIC)))
                .try_send();
            answer.ok().filter(|answer| answer.status == 200)?.json()["data"]["result"][0]["value"][1]
                .as_str()?
                .parse()
                .ok()
        })
    };
    assert_eq!(value("up"), 1.0);
    assert_eq!(value(r#"sum(SeaweedFS_volumeServer_request_total{code="201"})"#), 4.0);
    assert_eq!(value("sum(SeaweedFS_volumeServer_volumes)"), 3.0);
    assert!(
        value(r#"histogram_quantile(0.9, SeaweedFS_volumeServer_request_seconds_bucket{type="GET"})"#) > 0.0
    );
    assert!(value("process_resident_memory_bytes") > 1e6);
}

/// The linter dislikes the names themselves, such as their capitals, and those we cannot change.
#[test]
fn promtool_finds_nothing_that_it_does_not_find_in_go() {
    let [go, ours] = [Go, Ours].map(|kind| {
        let (cluster, port) = (Cluster::start(), Port::reserve());
        let server = measured_server(&cluster, kind, &port);
        work(&cluster, &server);
        let text = wait_for("the volumes are measured", || {
            Some(port.get("/metrics").send().text()).filter(|text| text.contains("total_disk_size"))
        });
        let mut command = cluster.sandbox.command("promtool");
        command.args(["check", "metrics"]).stdin(File::open(cluster.sandbox.write("scrape", text)).unwrap());
        let report = Process::spawn(&cluster.sandbox, "promtool", &mut command).finish();
        assert_eq!(report.status.code(), Some(3), "3 means that it parsed, with remarks: {report:?}");
        let is_inherited = |line: &str| is_ours_alone(line) && line.contains("'snake_case'");
        report.stderr.lines().filter(|line| !is_inherited(line)).map(str::to_owned).collect::<BTreeSet<_>>()
    });
    assert_eq!(ours.difference(&go).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn metrics_are_pushed_to_the_gateway_that_the_master_names() {
    let port = Port::reserve();
    let cluster = Cluster::builder()
        .master_flags([format!("-metrics.address={}", port.address()), "-metrics.intervalSeconds=1".into()])
        .start();
    let server = cluster.volume_server(Ours).start();
    server.allocate(1);
    wait_until("a push has failed", || server.log().contains("cannot push metrics"));

    let flags = [format!("--web.listen-address={}", port.address()), "--persistence.file=".into()];
    let gateway = start(&cluster.sandbox, "prometheus-pushgateway", flags);
    server.upload(Fid::new(1, 1), b"counted").expect(201);
    let sample = format!(
        r#"request_total{{code="201",instance="{}",job="volumeServer",type="POST"}} 1"#,
        server.address()
    );
    wait_until("the gateway has the upload", || {
        port.get("/metrics").try_send().is_ok_and(|all| all.text().contains(&sample))
    });

    let go = cluster.volume_server(Go).start();
    go.allocate(2);
    go.upload(Fid::new(2, 1), b"counted").expect(201);
    let sample = sample.replace(&server.address(), &go.address());
    wait_until("the gateway has Go's upload too", || port.get("/metrics").send().text().contains(&sample));
    // Go's own `go_*` families, which we lack, disagree with the gateway's.
    let log = gateway.log();
    let mut complaints = log.lines().filter(|line| line.contains("inconsistent"));
    assert_eq!(complaints.find(|line| !line.contains(r#"new="name:\"go_"#)), None);
}

#[test]
fn the_alert_rules_pass_their_tests_and_ask_only_for_series_that_the_server_has() {
    const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy");
    let (cluster, port) = (Cluster::start(), Port::reserve());
    let tests = format!("{DEPLOY}/alerts.test.yml");
    start(&cluster.sandbox, "promtool", ["test", "rules", &tests]).finish().success();

    let mut server = measured_server(&cluster, Ours, &port);
    // A volume that has lost all its records is suspect.
    server.allocate(2);
    server.upload(Fid::new(2, 1), noise(2, 1000)).expect(201);
    server.stop();
    let dat = cluster.sandbox.path().join(server.file("2.dat"));
    std::fs::write(&dat, &std::fs::read(&dat).unwrap()[..8]).unwrap();
    server.start();

    server.allocate(1);
    server.upload(Fid::new(1, 1), noise(1, 1000)).expect(201);
    flip_byte(&cluster.sandbox.path().join(server.file("1.dat")), 500);
    server.get(Fid::new(1, 1)).send().expect(500);
    let scrub = pb::ScrubVolumeRequest { mode: pb::VolumeScrubMode::Full.into(), ..Default::default() };
    server.rpc().call(Client::scrub_volume, scrub).unwrap();

    let rules = std::fs::read_to_string(format!("{DEPLOY}/alerts.yml")).unwrap();
    let words = rules.split([' ', '\n', '(', ')', '[']);
    let selectors: BTreeSet<_> = words.filter(|word| word.starts_with("SeaweedFS_")).collect();
    assert!(selectors.len() > 5);
    for selector in selectors {
        let (name, label) = selector.trim_end_matches('}').split_once('{').unwrap_or((selector, ""));
        let matches = |line: &str| line.split(['{', ' ']).next() == Some(name) && line.contains(label);
        wait_until(&format!("a scrape has {selector}"), || {
            port.get("/metrics").send().text().lines().any(matches)
        });
    }
}
