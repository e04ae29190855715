use super::*;

#[test]
fn shows_and_extracts_what_go_stored() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Go).start();
    churned(&server, 1, &mut Blobs::default());
    let (text, large) = ("a line of text\n".repeat(5000), noise(1, 3 << 20));
    let name = "note\u{9b}31m\u{202e}.txt";
    server.post(Fid::new(1, 0x20)).multipart([Part::file(name, &text)]).send().expect(201);
    server.upload(Fid::new(1, 0x21), &large).expect(201);
    server.stop();
    let large_row = *IndexRow::read_all(&server.file("1.idx"), 5).last().unwrap();
    let before = fingerprint(server.dir());
    let inspect = |args: &[&str], status| reports(&cluster, &server, "inspect", args, status);

    let volume = &inspect(&["1"], 0)[0];
    assert_eq!((&volume["needles"], &volume["replication"]), (&10.into(), &"000".into()));
    let listed = inspect(&["1", "-list"], 0);
    assert_eq!((listed.len(), &listed[9]["fid"]), (10, &Fid::new(1, 0x21).to_string().into()));
    assert_eq!(inspect(&["1:4"], 0)[0]["deleted"], true);
    inspect(&["1:999"], 1);
    inspect(&["1,2000000000"], 1);
    let shown = tool(&cluster, &server, "inspect", &["1:20"]).success();
    assert!(shown.is_ascii() && shown.contains("31m"), "{shown}");

    let out = cluster.folder();
    let to = |name: &str| format!("-extract={}", out.join(name).display());
    let needle = &inspect(&[&Fid::new(1, 0x20).to_string(), &to("text")], 0)[0];
    assert_eq!((&needle["name"], &needle["compressed"]), (&name.into(), &true.into()));
    inspect(&["1:21", &to("large")], 0);
    inspect(&["1:21", &to("text")], 1);
    assert!(
        fs::read(out.join("text")).unwrap() == text.as_bytes()
            && fs::read(out.join("large")).unwrap() == large
    );
    assert_eq!(fingerprint(server.dir()), before);

    flip_byte(&server.file("1.dat"), large_row.offset + 1000);
    assert_eq!(inspect(&["1:21", &to("refused")], 4)[0]["intact"], false);
    inspect(&["1:21", &to("raw"), "-raw"], 4);
    assert_eq!(file_names(&out), ["large", "raw", "text"]);
    assert_eq!(file_len(&out.join("raw")), large.len() as u64);
}
