//! Where we differ from Go on purpose. `access` has the differences that need tokens, and `images` its own.

use super::*;

#[test]
fn every_url_form_takes_an_upload_under_the_id_that_a_read_would_use() {
    let (_cluster, server) = serving(&[]);
    let slash = |key| fid(key).to_string().replace(',', "/");
    let smuggled = format!("{}/name{}", slash(3), &fid(4).to_string()[1..]);
    for (key, target) in [(1, slash(1)), (2, slash(2) + "/a.txt"), (3, smuggled)] {
        server.upload(&target, &target).expect(201);
        assert_eq!(server.read(fid(key)), target.as_bytes());
    }
    server.get(fid(4)).send().expect(404);
}

#[test]
fn pairs_set_no_cookies_framing_or_hop_by_hop_headers() {
    let (_cluster, server) = serving(&[]);
    let reserved = ["Set-Cookie", "Transfer-Encoding", "Connection", "Upgrade", "Content-Range", "Trailer"];
    let upload =
        server.put(fid(1)).header("Seaweed-Content-Length", 1).header("Seaweed-Kept", "yes").body("data");
    reserved
        .iter()
        .fold(upload, |upload, name| upload.header(&format!("Seaweed-{name}"), "close"))
        .send()
        .expect(201);
    let response = server.get(fid(1)).send().expect(200);
    assert_eq!((response.header("Kept"), &*response.text()), (Some("yes"), "data"));
    assert!(reserved.iter().all(|name| response.header(name).is_none()), "{response:?}");
}

#[test]
fn a_body_labelled_as_a_urlencoded_form_is_stored() {
    let (_cluster, server) = serving(&[]);
    for (key, method) in [(1, "PUT"), (2, "POST")] {
        let upload =
            server.request(method, fid(key)).header("Content-Type", "application/x-www-form-urlencoded");
        upload.body("a=%zz&ttl=1m").send().expect(201);
        assert_eq!(server.read(fid(key)), b"a=%zz&ttl=1m");
    }
}

#[test]
fn truncated_gzip_is_refused_and_an_old_one_is_no_empty_success() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Go).start();
    server.allocate(1);
    let whole = gzip(prose(9000));
    let upload = |server: &VolumeServer, key| {
        server.put(fid(key)).header("Content-Encoding", "gzip").body(&whole[..whole.len() - 5]).send()
    };
    upload(&server, 1).expect(201);
    server.swap(Ours);
    assert_refused(server.get(fid(1)).send(), 500, "gzip");
    assert_refused(upload(&server, 2), 400, "gzip");
    server.get(fid(2)).send().expect(404);
}

#[test]
fn stale_validators_and_refused_encodings_are_honoured() {
    let (_cluster, server) = serving(&[]);
    let text = prose(2000);
    server.upload(fid(1), &text).expect(201);
    let get = || server.get(fid(1));
    for stale in ["\"00000000\"", "Tue, 14 Nov 2023 22:13:20 GMT"] {
        assert_eq!(get().header("Range", "bytes=5-").header("If-Range", stale).send().expect(200).body, text);
    }
    assert_eq!(get().header("If-Match", "\"00000000\"").send().expect(412).body, b"");
    assert_eq!(get().header("Accept-Encoding", "gzip;q=0").send().expect(200).body, text);
    assert_eq!(
        get().header("Range", "bytes=-0").send().expect(416).header("Content-Range"),
        Some("bytes */2000")
    );
}

#[test]
fn an_empty_file_needs_its_cookie() {
    let (_cluster, server) = serving(&[]);
    server.upload(fid(1), "").expect(201);
    let guessed = Fid { cookie: 1, ..fid(1) };
    server.get(guessed).send().expect(404);
    server.delete(guessed).send().expect(400);
    assert_eq!(server.read(fid(1)), b"");
}

#[test]
fn new_labels_on_the_same_bytes_are_stored_but_a_new_time_is_not() {
    let (_cluster, server) = serving(&[]);
    let upload = |name, kind, owner, time| {
        let part = Part::file(name, "same").header("Content-Type", kind);
        server
            .post(format!("{}?ts={time}", fid(1)))
            .header("Seaweed-Owner", owner)
            .multipart([part])
            .send()
            .status
    };
    let statuses = [
        upload("a", "x/a", "a", 1),
        upload("b", "x/a", "a", 1),
        upload("b", "x/b", "a", 1),
        upload("b", "x/b", "b", 1),
        upload("b", "x/b", "b", 2),
    ];
    assert_eq!(statuses, [201, 201, 201, 201, 204]);
    let response = server.get(fid(1)).send();
    let labels = ["Content-Disposition", "Content-Type", "Owner"].map(|name| response.header(name).unwrap());
    assert_eq!(labels, ["inline; filename=b", "x/b", "b"]);
}

#[test]
fn form_fields_before_the_file_give_its_time_and_ttl() {
    let (_cluster, server) = serving(&[]);
    let parts = [Part::field("ts", "1700000000"), Part::field("ttl", "7d"), Part::file("a", "data")];
    server.post(fid(1)).multipart(parts).send().expect(201);
    assert_eq!(server.head(fid(1)).send().header("Last-Modified"), Some("Tue, 14 Nov 2023 22:13:20 GMT"));
    let request = pb::VolumeNeedleStatusRequest { volume_id: 1, needle_id: 1 };
    assert_eq!(server.rpc().call(Client::volume_needle_status, request).unwrap().ttl, "1w");
}

#[test]
fn a_read_of_a_malformed_id_says_what_is_wrong() {
    let (_cluster, server) = serving(&[]);
    for (target, cause) in [
        ("/stats/disk", "volume id"),
        ("/1,zz", "hex digits"),
        ("/a/b/c/1,0112345678", "volume id"),
        ("/4294967297,0112345678", "volume id"),
    ] {
        assert_refused(server.get(target).send(), 400, cause);
    }
    assert!(!server.get("/1,%3Cscript%3E").send().text().contains('<'));
}

#[test]
fn strict_http_follows_the_standard_where_go_does_not() {
    let public = Port::reserve();
    let (_cluster, server) = serving(&["-strictHttp", &format!("-port.public={}", public.number())]);
    let etag = server.upload(fid(1), "0123456789").header("ETag").unwrap().to_owned();
    let get = || server.get(fid(1));
    assert_eq!(get().header("Range", "bytes=0-,0-").send().expect(200).text(), "0123456789");
    let future = "Fri, 01 Jan 2100 00:00:00 GMT";
    get().header("If-Modified-Since", future).header("If-None-Match", "\"other\"").send().expect(200);
    assert_eq!(
        get().header("If-None-Match", format!("\"a\", W/{etag}")).send().expect(304).header("ETag"),
        Some(&*etag)
    );
    assert_eq!(public.upload(fid(2), "x").expect(405).header("Allow"), Some("GET, HEAD, OPTIONS"));
    let unknown = server.request("PATCH", fid(1)).send().expect(405);
    assert_eq!(unknown.header("Allow"), Some("GET, HEAD, POST, PUT, DELETE, OPTIONS"));
}
