//! Requests as old and careless clients write them.

use super::*;

fn raw(line: &[u8], rest: &str) -> Vec<u8> {
    [line, b" HTTP/1.1\r\nHost: test\r\n", rest.as_bytes()].concat()
}

#[test]
fn empty_headers_count_as_absent() {
    let mut pair = Pair::start();
    pair.each(|server| server.allocate(1));
    let conditions =
        ["If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since", "If-Range", "Range"];
    let others =
        ["Expect", "Content-Type", "Content-Encoding", "Content-MD5", "Content-Disposition", "Authorization"];
    for (key, name) in (1..).zip(conditions.into_iter().chain(others)) {
        let answers = pair.same(name, |server| {
            let written = server.put(fid(key)).header(name, "").body("hello").send();
            let read = server.get(fid(key)).header(name, "").header("Range", "bytes=1-").send();
            (written.status, read.status, read.text())
        });
        let expected = if name == "Range" { (201, 200, "hello".into()) } else { (201, 206, "ello".into()) };
        assert_eq!(answers, expected, "{name}");
    }
}

#[test]
fn names_keep_their_bytes_whether_escaped_or_raw() {
    let mut pair = Pair::start();
    pair.each(|server| server.allocate(1));
    let names: [(&[u8], &str); 5] = [
        (b"%B1%A8.jpg", "%B1%A8.jpg"),
        (b"\xb1\xa8.jpg", "%B1%A8.jpg"),
        ("é.jpg".as_bytes(), "%C3%A9.jpg"),
        (b"<a>`|^{}.jpg", "<a>`|^{}.jpg"),
        (b"a.jpg?x=\"<\xb1>\"", "a.jpg"),
    ];
    for (key, (name, expected)) in (1..).zip(names) {
        let path = format!("/{}", fid(key)).replace(',', "/");
        let line = |start: String| [start.as_bytes(), name].concat();
        let given = pair.same(expected, |server| {
            // On one connection, since only its first request is sure to start with the first byte.
            let mut connection = server.connect();
            let mut ask = |request: Vec<u8>, status| {
                connection.write(request).unwrap();
                connection
                    .read_response()
                    .unwrap()
                    .expect(status)
                    .header("Content-Disposition")
                    .map(str::to_owned)
            };
            ask(raw(&line(format!("PUT /{}?name=", fid(key))), "Content-Length: 4\r\n\r\ndata"), 201);
            ask(raw(&line(format!("GET {path}/")), "\r\n"), 200).unwrap()
        });
        assert!(given.contains(expected), "{given}");
    }
}

#[test]
fn a_file_that_looks_like_such_a_request_is_stored_as_it_is() {
    let (_cluster, server) = serving(&[]);
    let data = raw(b"GET /\xb1\xa8", "\r\n");
    let head =
        |key| server.put(fid(key)).header("Expect", "100-continue").header("Content-Length", data.len());
    let mut connection = server.connect();
    // The body arrives by itself, after a head that was pipelined behind a whole request.
    connection.write([server.get("/healthz").to_bytes(), head(1).to_bytes()].concat()).unwrap();
    connection.read_response().unwrap().expect(200);
    for key in [1, 2] {
        connection.read_response().unwrap().expect(100);
        connection.write([&data[..], &head(key + 1).to_bytes()].concat()).unwrap();
        connection.read_response().unwrap().expect(201);
        assert_eq!(server.read(fid(key)), data);
    }
}
