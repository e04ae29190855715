//! Connections, ports and the protocol itself.

use std::net::Shutdown;
use std::time::Duration;

use super::*;

#[test]
fn pipelined_requests_are_answered_in_order_and_refusals_leave_the_connection_usable() {
    let (_cluster, server) = serving(&["-fileSizeLimitMB=1"]);
    let large = noise(1, 3 << 20);
    let chunked = [format!("{:x}\r\n", large.len()).as_bytes(), &large, b"\r\n0\r\n\r\n"].concat();
    let exchanges = [
        (server.put(fid(1)).body("one"), 201),
        (server.put("/1,zz").body(&large), 400),
        (server.put(fid(2)).body(&large), 400),
        (server.put(fid(2)).header("Transfer-Encoding", "chunked").body(chunked), 400),
        (
            server
                .post(fid(2))
                .header("Content-Type", "multipart/form-data; boundary=b")
                .body("--b\r\n\r\nx"),
            400,
        ),
        (server.get(fid(1)).body("a body on a read"), 200),
        (server.get(fid(2)), 404),
    ];
    let mut connection = server.connect();
    exchanges.iter().for_each(|(request, _)| connection.write(request.to_bytes()).unwrap());
    for (_, status) in exchanges {
        connection.read_response().unwrap().expect(status);
    }
}

#[test]
fn a_client_that_expects_100_is_told_to_continue_only_if_it_may() {
    let (_cluster, server) = serving(&["-fileSizeLimitMB=1"]);
    let announce =
        |len: u64| server.put(fid(1)).header("Expect", "100-continue").header("Content-Length", len);
    let mut connection = server.connect();
    connection.send(&announce(4)).unwrap().expect(100);
    connection.write("data").unwrap();
    connection.read_response().unwrap().expect(201);
    assert_refused(connection.send(&announce(1 << 50)).unwrap(), 400, "file over the limited 1048576 bytes");
    server.get(fid(1)).header("Expect", "this, 100-Continue that").send().expect(200);
    server.get(fid(1)).header("Expect", "miracles").send().expect(417);
}

#[test]
fn old_and_abrupt_clients_are_served() {
    let (_cluster, server) = serving(&[]);
    server.upload(fid(1), "data").expect(201);
    let mut connection = server.connect();
    connection.write(format!("GET /{} HTTP/1.0\r\nConnection: keep-alive\r\n\r\n", fid(1))).unwrap();
    assert_eq!(connection.read_response().unwrap().header("Connection"), Some("keep-alive"));
    connection.write(format!("GET /{} HTTP/1.0\r\n\r\n", fid(1))).unwrap();
    connection.stream().shutdown(Shutdown::Write).unwrap();
    assert!(connection.read_to_end().unwrap().ends_with(b"\r\n\r\ndata"));

    let mut connection = server.connect();
    connection.write(server.put(fid(2)).header("Content-Length", 10).body("half").to_bytes()).unwrap();
    connection.stream().shutdown(Shutdown::Write).unwrap();
    assert_refused(connection.read_response().unwrap(), 400, "cut short");
    server.get(fid(2)).send().expect(404);

    let mut connection = server.connect();
    connection.write("GET /healthz HTTP/1.1\r\n\r\n").unwrap();
    assert_refused(connection.read_response().unwrap(), 400, "Host");
}

#[test]
fn a_stalled_client_is_dropped_and_a_slow_one_is_served() {
    let (_cluster, server) = serving(&["-idleTimeout=2"]);
    let (mut silent, mut stalled, mut slow) = (server.connect(), server.connect(), server.connect());
    stalled.write("GET /heal").unwrap();
    slow.write(server.put(fid(1)).header("Content-Length", 30).to_bytes()).unwrap();
    for _ in 0..30 {
        std::thread::sleep(Duration::from_millis(100));
        slow.write("x").unwrap();
    }
    slow.read_response().unwrap().expect(201);
    assert_eq!(server.read(fid(1)), [b'x'; 30]);
    assert_eq!((silent.read_to_end().unwrap(), stalled.read_to_end().unwrap()), (vec![], vec![]));
}

#[test]
fn a_stalled_download_is_dropped_and_a_slow_one_is_served() {
    let (_cluster, server) = serving(&["-idleTimeout=2"]);
    let data = noise(1, 16 << 20);
    server.upload(fid(1), &data).expect(201);
    let [mut stalled, mut slow] = [(); 2].map(|()| {
        let mut connection = server.connect();
        // Keeps the client's own buffer from hiding its reads from the server.
        rustix::net::sockopt::set_socket_recv_buffer_size(&*connection.stream(), 128 << 10).unwrap();
        connection.write(server.get(fid(1)).to_bytes()).unwrap();
        connection.read_head().unwrap().expect(200);
        connection
    });
    let mut received = Vec::new();
    for _ in 0..40 {
        std::thread::sleep(Duration::from_millis(100));
        received.extend(slow.read_exactly(32 << 10).unwrap());
    }
    received.extend(slow.read_exactly(data.len() - received.len()).unwrap());
    assert!(received == data);
    // This ends once `slow` has been idle for the timeout, which `stalled` has been for far longer.
    slow.read_to_end().unwrap();
    assert!(stalled.read_exactly(data.len()).is_err());
}

#[test]
fn the_public_port_only_reads() {
    let public = Port::reserve();
    let (_cluster, server) = serving(&[&format!("-port.public={}", public.number())]);
    server.upload(fid(1), "data").expect(201);
    assert_eq!(public.upload(fid(1), "other").expect(200).body, b"");
    public.delete(fid(1)).send().expect(200);
    assert_eq!(public.read(fid(1)), b"data");
    public.get("/status").send().expect(400);
    assert_eq!(
        public.request("OPTIONS", "/").send().header("Access-Control-Allow-Methods"),
        Some("GET, OPTIONS")
    );
    for port in [public.address(), server.address()] {
        let png = port.read("/seaweedfsstatic/seaweed50x50.png");
        assert_eq!(image::load_from_memory(&png).unwrap().width(), 50);
        assert!(port.read("/favicon.ico").ends_with(&png));
    }
}

#[test]
fn a_stop_lets_an_upload_in_progress_finish() {
    let (_cluster, mut server) = serving(&[]);
    let mut connection = server.connect();
    connection
        .send(&server.put(fid(1)).header("Expect", "100-continue").header("Content-Length", 4))
        .unwrap()
        .expect(100);
    server.signal(Signal::TERM);
    wait_until("the port is closed", || Connection::open(&server.address()).is_err());
    connection.write("data").unwrap();
    connection.read_response().unwrap().expect(201);
    assert!(server.wait_for_exit().success());
}
