//! Tokens and the whitelist, as the handlers apply them.

use jsonwebtoken::{EncodingKey, Header};

use super::*;

const KEYS: &str = "[jwt.signing]\nkey = 'the write key of this test cluster'\n[jwt.signing.read]\nkey = 'the read key of this test cluster'\n";

fn token(access: &str, fid: Fid) -> String {
    let key = EncodingKey::from_secret(format!("the {access} key of this test cluster").as_bytes()).unwrap();
    jsonwebtoken::encode(&Header::default(), &json!({ "fid": fid.to_string() }), &key).unwrap()
}

fn signed(access: &str, fid: Fid) -> String {
    format!("{fid}?jwt={}", token(access, fid))
}

fn guarded(flags: &[&str]) -> (Cluster, VolumeServer) {
    let cluster = Cluster::builder().file("security.toml", KEYS).start();
    let server = cluster.volume_server(Ours).flags(flags).start();
    server.allocate(1);
    wait_for_holders(&cluster, 1, 1);
    (cluster, server)
}

#[test]
fn a_token_opens_one_file_and_its_suffixes_for_one_kind_of_access() {
    let (_cluster, server) = guarded(&[]);
    let (read, write) = (token("read", fid(1)), token("write", fid(1)));
    for target in [fid(1).to_string(), signed("read", fid(1)), format!("{}?jwt={write}", fid(2))] {
        assert_refused(server.upload(&target, "x"), 401, "wrong jwt");
        assert_refused(server.delete(&target).send(), 401, "wrong jwt");
    }
    server.put(fid(1)).header("Authorization", format!("Bearer {write}")).body("one").send().expect(201);
    server.upload(format!("{}_5?jwt={write}", fid(1)), "five").expect(201);
    server.get(signed("write", fid(1))).send().expect(401);
    assert_eq!(
        server.get(format!("{}_5", fid(1))).header("Cookie", format!("AT={read}")).send().text(),
        "five"
    );

    let smuggled =
        format!("{}/x{}?jwt={write}", fid(1).to_string().replace(',', "/"), &fid(2).to_string()[1..]);
    server.upload(smuggled, "smuggled").expect(201);
    server.get(signed("read", fid(2))).send().expect(404);
    assert_eq!(server.read(signed("read", fid(1))), b"smuggled");
}

#[test]
fn only_a_trusted_manifest_reaches_other_files() {
    for (flags, read, chunk_afterwards) in [(&[][..], 500, 200), (&["-trustManifests"], 200, 404)] {
        let (_cluster, server) = guarded(flags);
        server.upload(signed("write", fid(1)), "chunk").expect(201);
        server.upload(signed("write", fid(2)) + "&cm=true", manifest(&[(fid(1), 5)])).expect(201);
        server.get(signed("read", fid(2))).send().expect(read);
        server.delete(signed("write", fid(2))).send().expect(202);
        server.get(signed("read", fid(1))).send().expect(chunk_afterwards);
        if flags.is_empty() {
            let names_the_chunk =
                |line: &str| line.contains("-trustManifests") && line.contains(&fid(1).to_string());
            wait_until("the kept chunk is logged", || server.log().lines().any(names_the_chunk));
        }
    }
}

#[test]
fn tokens_travel_to_replicas_in_both_directions() {
    let cluster = Cluster::builder().file("security.toml", KEYS).start();
    let servers = [Ours, Go].map(|kind| cluster.volume_server(kind).start());
    servers.iter().for_each(|server| server.allocate_with(1, |volume| volume.replication = "001".into()));
    wait_for_holders(&cluster, 1, 2);
    for (key, first, second) in [(10, &servers[0], &servers[1]), (20, &servers[1], &servers[0])] {
        let target = |access| format!("{}_1?jwt={}", fid(key), token(access, fid(key)));
        first.upload(target("write"), "data").expect(201);
        assert_eq!(second.read(target("read")), b"data");
        // Go passes the token of a delete on only over HTTPS.
        servers[0].delete(target("write")).send().expect(202);
        servers[1].get(target("read")).send().expect(404);
    }
}

#[test]
fn the_whitelist_guards_writes_but_not_reads() {
    let (_cluster, mut server) = serving(&["-whiteList=127.0.0.0/8"]);
    server.upload(fid(1), "data").expect(201);
    server.flags.push("-whiteList=192.0.2.1".into());
    server.restart();
    server.put(fid(1)).header("X-Forwarded-For", "192.0.2.1").body("other").send().expect(401);
    server.delete(fid(1)).send().expect(401);
    assert_eq!(server.read(fid(1)), b"data");
}
