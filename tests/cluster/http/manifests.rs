//! Files made of chunks.

use memchr::memmem;

use super::*;

#[track_caller]
fn store_manifest(server: &VolumeServer, fid: Fid, chunks: &[(Fid, usize)]) {
    server.upload(format!("{fid}?cm=true"), manifest(chunks)).expect(201);
}

#[test]
fn chunks_are_read_and_deleted_on_both_kinds_of_server_and_may_be_manifests() {
    let (cluster, ours) = serving(&[]);
    let go = cluster.volume_server(Go).start();
    go.allocate(2);
    (1..=2).for_each(|volume| wait_for_holders(&cluster, volume, 1));
    let (here, there, nested) = (fid(1), Fid::new(2, 1), Fid::new(2, 2));
    let (text, binary) = (prose(50_000), noise(1, 1_500_000));
    ours.upload(here, &text).expect(201);
    go.upload(there, &binary).expect(201);
    store_manifest(&go, nested, &[(there, binary.len()), (here, text.len())]);
    store_manifest(
        &ours,
        fid(2),
        &[(here, text.len()), (there, binary.len()), (nested, binary.len() + text.len())],
    );

    let whole = [&text[..], &binary, &binary, &text].concat();
    assert!(ours.read(fid(2)) == whole);
    for (first, last) in [(49_990, 50_010), (1_549_999, 1_550_000), (3_000_000, 3_099_999)] {
        let part = ours.get(fid(2)).header("Range", format!("bytes={first}-{last}")).send().expect(206);
        assert!(part.body == whole[first..=last], "{first}-{last}");
    }
    let several = ours.get(fid(2)).header("Range", "bytes=-3,0-2,49998-50001").send().expect(206);
    for (first, last) in [(3_099_997, 3_099_999), (0, 2), (49_998, 50_001)] {
        let label = format!("Content-Range: bytes {first}-{last}/{}\r\n", whole.len());
        let part = &several.body[memmem::find(&several.body, label.as_bytes()).unwrap()..];
        let data = &part[memmem::find(part, b"\r\n\r\n").unwrap() + 4..];
        assert!(data.starts_with(&[&whole[first..=last], b"\r\n--"].concat()), "{first}-{last}");
    }
    assert_eq!(ours.delete(fid(2)).send().expect(202).json()["size"], whole.len());
    for fid in [fid(2), here, there, nested] {
        ours.get(fid).send().expect(404);
    }
}

#[test]
fn a_manifest_that_lies_or_loops_is_an_error() {
    let (cluster, server) = serving(&[]);
    wait_for_holders(&cluster, 1, 1);
    server.upload(fid(1), "chunk").expect(201);
    for (key, chunk) in [
        (2, (fid(9), 5)),
        (3, (fid(1), 4)),
        (4, (fid(1), 1 << 50)),
        (5, (fid(5), 1000)),
        (6, (Fid::new(7, 1), 5)),
    ] {
        store_manifest(&server, fid(key), &[chunk]);
        server.get(fid(key)).send().expect(500);
    }
    assert_refused(server.delete(fid(6)).send(), 500, "volume id 7 not found");
    server.delete(fid(5)).send().expect(202);

    store_manifest(&server, fid(7), &[(fid(1), 5), (fid(9), 5)]);
    assert!(server.get(fid(7)).try_send().is_err(), "half a file passed for the whole");
    server.upload(format!("{}?cm=true", fid(8)), vec![b' '; 5 << 20]).expect(201);
    assert_refused(server.get(fid(8)).send(), 500, "over the limit");
}
