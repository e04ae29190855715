//! Write and read tokens.

use super::*;

fn with_keys(server: VolumeServerBuilder) -> VolumeServerBuilder {
    server.env("WEED_JWT_SIGNING_KEY", "write").env("WEED_JWT_SIGNING_READ_KEY", "read")
}

#[test]
fn tokens_are_judged_as_go_judges_them() {
    let mut pair = Pair::start_with(with_keys);
    pair.each(|server| server.allocate(1));
    let fid = Fid::new(1, 1);
    let neighbour = Fid { key: 2, ..fid };
    let (good, bad) = (token("write", fid, 600), token("read", fid, 600));
    let bearer = |token: &str| ("Authorization", format!("Bearer {token}"));
    let nothing = ("Accept", "*/*".to_owned());
    for (target, (header, value), status) in [
        (fid.to_string(), nothing.clone(), 401),
        (fid.to_string(), bearer(&good), 201),
        (fid.to_string(), ("Authorization", format!("bEARER {good}")), 201),
        (fid.to_string(), ("Cookie", format!("a=b; AT={good}")), 201),
        (format!("{fid}?jwt={good}"), bearer(&bad), 201),
        (format!("{fid}?jwt={bad}"), bearer(&good), 401),
        (format!("{fid}_1"), bearer(&good), 201),
        (neighbour.to_string(), bearer(&good), 401),
        (format!("{fid}?type=replicate"), nothing, 401),
        (fid.to_string(), bearer(&token("write", fid, -2)), 401),
        (fid.to_string(), bearer("not.a.token"), 401),
    ] {
        let what = format!("POST {target} with {header}: {value}");
        assert_eq!(
            pair.same(&what, |server| upload(server, &target).header(header, &value).send().status),
            status,
            "{what}"
        );
    }
    for (method, key, status) in [
        ("GET", "write", 401),
        ("HEAD", "", 401),
        ("GET", "read", 200),
        ("DELETE", "read", 401),
        ("DELETE", "write", 202),
    ] {
        let ask = |server: &VolumeServer| match key {
            "" => server.request(method, fid).send().status,
            key => signed(server.request(method, fid), key, fid).send().status,
        };
        assert_eq!(pair.same(method, ask), status, "{method} with the {key} key");
    }
    assert_eq!(pair.same("the status page", |server| server.get("/ui/index.html").send().status), 401);
}

#[test]
fn a_token_never_reaches_a_second_file_named_in_the_url() {
    let cluster = Cluster::start();
    let server = with_keys(cluster.volume_server(Ours)).start();
    server.allocate(1);
    let (mine, theirs) = (Fid::new(1, 1), Fid::new(1, 2));
    signed(server.put(theirs).body("theirs"), "write", theirs).send().expect(201);
    let key = |fid: Fid| fid.to_string()[2..].to_owned();
    for target in [format!("/1/{}/name,{}", key(mine), key(theirs)), format!("/1/{}/{theirs}", key(mine))] {
        signed(upload(&server, &target), "write", mine).send();
        assert_ne!(signed(server.get(&target), "read", mine).send().body, b"theirs");
        signed(server.delete(&target), "write", mine).send();
        assert_eq!(signed(server.get(theirs), "read", theirs).send().expect(200).body, b"theirs", "{target}");
    }
}

#[test]
fn with_tokens_a_manifest_deletes_its_chunks_only_if_manifests_are_trusted() {
    let cluster = Cluster::start();
    for (volume, trusted, chunk_status) in [(1, false, 200), (2, true, 404)] {
        let server =
            with_keys(cluster.volume_server(Ours)).flags([format!("-trustManifests={trusted}")]).start();
        server.allocate(volume);
        wait_until("the master knows the volume", || !cluster.lookup(volume).is_empty());
        let (chunk, manifest) = (Fid::new(volume, 1), Fid::new(volume, 2));
        signed(server.put(chunk).body("chunk"), "write", chunk).send().expect(201);
        let listing = json!({"size": 5, "chunks": [{"fid": chunk.to_string(), "offset": 0, "size": 5}]});
        let store =
            server.post(format!("{manifest}?cm=true")).multipart([Part::file("m", listing.to_string())]);
        signed(store, "write", manifest).send().expect(201);

        signed(server.delete(manifest), "write", manifest).send().expect(202);
        signed(server.get(chunk), "read", chunk).send().expect(chunk_status);
        assert!(trusted || server.log().contains(&chunk.to_string()), "the chunk that stays is not logged");
    }
}
