//! What one request may cost, and what all of them together may.

use super::*;

#[test]
fn gzip_bombs_and_slow_downloads_take_little_memory() {
    let (_cluster, server) = serving(&[]);
    let megabyte = gzip(vec![0; 1 << 20]);
    let upload = |key, megabytes| {
        server.put(fid(key)).header("Content-Encoding", "gzip").body(megabyte.repeat(megabytes)).send()
    };
    assert_refused(upload(1, 2048), 400, "limit of 1073741824 bytes");
    assert_eq!(upload(2, 200).expect(201).json()["size"], 200 << 20);
    assert_eq!(server.get(fid(2)).header("Range", "bytes=-3").send().expect(206).body, [0; 3]);

    server.upload(fid(3), noise(1, 16 << 20)).expect(201);
    let stall = |_| {
        let mut connection = server.connect();
        connection.write(server.get(fid(3)).to_bytes()).unwrap();
        connection.read_head().unwrap().expect(200);
        connection
    };
    let _stalled: Vec<_> = (0..64).map(stall).collect();
    server.assert_little_memory();
}

#[test]
fn endless_headers_and_claimed_sizes_take_little_memory() {
    let (_cluster, server) = serving(&[]);
    for endless in ["a".repeat(1 << 16), "Seaweed-A: b\r\n".repeat(5000)] {
        let mut clients: Vec<_> = (0..32).map(|_| server.connect()).collect();
        clients.iter_mut().for_each(|client| client.write("GET /1,0100000007 HTTP/1.1\r\nA: ").unwrap());
        // 256 MiB in all, unless the server hangs up first.
        for _ in 0..128 {
            clients.iter_mut().for_each(|client| drop(client.write(&endless)));
        }
        clients.iter_mut().for_each(|client| drop(client.read_head().unwrap().expect(431)));
    }
    wait_until("the limit is named", || {
        server.log().contains("over the limit of 128 headers, of 262144 bytes")
    });

    let announce =
        |len: u64| server.put(fid(1)).header("Expect", "100-continue").header("Content-Length", len);
    assert_refused(announce(1 << 40).send(), 400, "268435456");
    let stall = |_| {
        let mut connection = server.connect();
        connection.send(&announce(250 << 20)).unwrap().expect(100);
        connection.write("only this much").unwrap();
        connection
    };
    let _stalled: Vec<_> = (0..64).map(stall).collect();

    let empty_chunks = format!(r#"{{"chunks":[{}{{}}]}}"#, "{},".repeat(1_300_000));
    server.upload(format!("{}?cm=true", fid(2)), empty_chunks).expect(201);
    assert_refused(server.get(fid(2)).send(), 500, "limit of 100000 chunks");
    server.assert_little_memory();
}

#[test]
fn headers_parts_and_ranges_have_generous_limits() {
    let (_cluster, server) = serving(&[]);
    let pairs = (0..110).fold(server.put(fid(1)), |request, n| request.header(&format!("Seaweed-N{n}"), n));
    pairs.header("Cookie", "c".repeat(64 << 10)).body(noise(1, 10_000)).send().expect(201);
    assert_eq!(server.head(fid(1)).send().header("N109"), Some("109"));
    server.get(fid(1)).header("Cookie", "c".repeat(260 << 10)).send().expect(431);

    let ranges = |count| (0..count).map(|at| format!("{at}-{at}")).collect::<Vec<_>>().join(",");
    server.get(fid(1)).header("Range", format!("bytes={}", ranges(1000))).send().expect(206);
    let refusal = server.get(fid(1)).header("Range", format!("bytes={}", ranges(3000))).send().expect(416);
    assert!(refusal.text().contains("limit of 1024 ranges"), "{refusal:?}");
    assert_refused(
        server.post(fid(2)).multipart(vec![Part::field("a", "b"); 2000]).send(),
        400,
        "1000 parts",
    );
    server.assert_little_memory();
}

#[test]
fn transfers_over_the_concurrent_limits_wait_and_then_get_429() {
    let (_cluster, server) = serving(&[
        "-concurrentUploadLimitMB=1",
        "-concurrentDownloadLimitMB=1",
        "-inflightUploadDataTimeout=200ms",
        "-inflightDownloadDataTimeout=200ms",
    ]);
    let large = noise(1, 24 << 20);
    let mut uploading = server.connect();
    let announce = server.put(fid(1)).header("Expect", "100-continue").header("Content-Length", large.len());
    uploading.send(&announce).unwrap().expect(100);
    assert_refused(server.upload(fid(2), "x"), 429, "inflight upload data");
    server.upload(format!("{}?type=replicate", fid(2)), "x").expect(201);
    uploading.write(&large).unwrap();
    uploading.read_response().unwrap().expect(201);
    server.upload(fid(3), "x").expect(201);

    let mut downloading = server.connect();
    downloading.write(server.get(fid(1)).to_bytes()).unwrap();
    downloading.read_head().unwrap().expect(200);
    assert_refused(server.get(fid(2)).send(), 429, "inflight download data");
    drop(downloading);
    wait_until("the abandoned download has made room", || server.get(fid(2)).send().status == 200);
}

#[test]
fn a_damaged_needle_is_never_a_complete_success() {
    let (_cluster, server) = serving(&["-verifyRanges"]);
    server.upload(fid(1), noise(1, 3 << 20)).expect(201);
    server.upload(fid(2), noise(2, 1000)).expect(201);
    let start = || server.get(fid(1)).header("Range", "bytes=0-9").send();
    assert_eq!(start().expect(206).body, noise(1, 3 << 20)[..10]);
    let data = server.file("1.dat");
    flip_byte(&data, 2 << 20);
    flip_byte(&data, file_len(&data) - 500);
    assert!(!server.get(fid(1)).try_send().is_ok_and(|response| response.status == 200));
    start().expect(500);
    server.get(fid(2)).send().expect(500);
}
