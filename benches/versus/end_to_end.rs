//! The rows in which Go's own programs are the clients. They do most of the work, on the one core that is theirs.

use std::time::Instant;

use crate::{
    Bench,
    harness::{Cluster, Endpoint, Kind, Port, noise, wait_until},
    machine,
    report::Figure,
};

pub fn weed_benchmark(bench: &Bench, kind: Kind) -> Vec<Figure> {
    const FILES: u32 = 15_000;
    let cluster = Cluster::start();
    let servers = [cluster.volume_server(kind).under(bench.cores.all()).start()];
    cluster.assign("collection=benchmark");
    let run = || cluster.weed("benchmark", [&format!("-n={FILES}"), "-c=16", "-list=fids.txt"]).success();
    let (report, spent) = machine::cpu_spent(&servers, run);

    let figures = |label| -> [f64; 2] {
        let values = report.lines().filter_map(|line| line.strip_prefix(label)?.split_whitespace().next());
        Vec::from_iter(values.filter_map(|value| value.parse().ok())).try_into().expect("a write and a read")
    };
    assert_eq!(figures("Failed requests:"), [0.0; 2], "{report}");
    let [writes, reads] = figures("Requests per second:");
    vec![
        Figure::rate("writes a second", writes),
        Figure::rate("reads a second", reads),
        Figure::rate("requests per CPU-second", f64::from(2 * FILES) / spent),
    ]
}

pub fn s3(bench: &Bench, kind: Kind) -> Vec<Figure> {
    const OBJECTS: usize = 8;
    const MEBIBYTES: usize = 64;
    let (cluster, gateway) = (Cluster::start(), Port::reserve());
    let servers = [cluster.volume_server(kind).under(bench.cores.all()).start()];
    let port = format!("-s3.port={gateway}");
    let _filer =
        cluster.filer(&["-s3", &port, "-s3.port.iceberg=0", "-s3.port.lance=0", "-s3.localSocket=s3.sock"]);
    wait_until("the bucket is made", || {
        gateway.put("/bench").try_send().is_ok_and(|made| made.status == 200)
    });
    gateway.put("/bench/first").body(noise(0, 1 << 20)).send().expect(200);

    let data = noise(1, MEBIBYTES << 20);
    let total = (OBJECTS * MEBIBYTES) as f64;
    let speed = |transfer: &dyn Fn(String)| {
        let start = Instant::now();
        (0..OBJECTS).for_each(|number| transfer(format!("/bench/{number}")));
        total / start.elapsed().as_secs_f64()
    };
    let ([up, down], spent) = machine::cpu_spent(&servers, || {
        let up = speed(&|path| drop(gateway.put(path).body(&data).send().expect(200)));
        [up, speed(&|path| assert!(gateway.read(path) == data))]
    });
    vec![
        Figure::rate("uploaded MiB a second", up),
        Figure::rate("read MiB a second", down),
        Figure::rate("MiB per CPU-second", 2.0 * total / spent),
    ]
}
