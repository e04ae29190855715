//! Calls about single needles.

use super::*;

#[test]
fn volume_and_needle_status() {
    let (mut pair, _) = stocked();
    pair.each(|server| {
        let part = Part::file("a.bin", noise(1, 100)).header("Content-Type", "application/x-a");
        server.post(format!("{}?ts=1700000000&ttl=7d", Fid::new(1, 20))).multipart([part]).send().expect(201);
        server.upload(Fid::new(1, 21), []).expect(201);
    });
    let counts = status(&pair, 1).unwrap();
    assert_eq!((counts.file_count, counts.file_deleted_count), (12, 4));

    let needle = |volume_id, needle_id| VolumeNeedleStatusRequest { volume_id, needle_id };
    let found = pair.call(Client::volume_needle_status, needle(1, 20)).unwrap();
    assert_eq!(
        (found.cookie, found.last_modified, &*found.ttl),
        (Fid::new(1, 20).cookie, 1_700_000_000, "1w")
    );
    let empty = pair.same("an empty file", |server| {
        server.rpc().call(Client::volume_needle_status, needle(1, 21)).unwrap().size
    });
    assert_eq!(empty, 0);
    pair.refused(Client::volume_needle_status, needle(1, 4), "deleted");
    pair.refused(Client::volume_needle_status, needle(1, 99), "not found");
    pair.refused(Client::volume_needle_status, needle(9, 1), "not found");
}

#[test]
fn batch_delete_answers_for_each_file() {
    let (mut pair, _) = stocked();
    pair.each(|server| {
        let manifest =
            format!(r#"{{"size":1,"chunks":[{{"fid":"{}","offset":0,"size":1}}]}}"#, Fid::new(1, 7));
        for key in [20, 21] {
            server.upload(format!("{}?cm=true", Fid::new(1, key)), &manifest).expect(201);
        }
    });
    let delete = |skip_cookie_check, file_ids: &[String]| {
        let request = BatchDeleteRequest { file_ids: file_ids.to_vec(), skip_cookie_check };
        let results = pair.same(&format!("{request:?}"), |server| {
            let results = server.rpc().call(Client::batch_delete, request.clone()).unwrap().results;
            // Go's filer looks for these words, to tell a failure from a file that is gone already.
            let gist = |error: &str| {
                (error.is_empty(), error.contains("not found"), error.contains("already deleted"))
            };
            results
                .into_iter()
                .map(|r| (r.status, r.size, r.version, gist(&r.error), r.file_id))
                .collect::<Vec<_>>()
        });
        results.into_iter().map(|result| result.0).collect::<Vec<_>>()
    };
    let fid = |key| Fid::new(1, key).to_string();
    let wrong_cookie = |key| Fid { cookie: 7, ..Fid::new(1, key) }.to_string();
    let elsewhere = Fid::new(9, 1).to_string();

    assert_eq!(delete(false, &[]), [0; 0]);
    let checked = [
        fid(1),
        fid(1),
        wrong_cookie(2),
        fid(99),
        elsewhere.clone(),
        "nonsense".into(),
        "1,zz".into(),
        fid(20),
    ];
    assert_eq!(delete(false, &checked), [202, 404, 400, 404, 404, 400, 400, 406]);
    let unchecked = [wrong_cookie(2), fid(2), fid(99), elsewhere, "1,zz".into(), fid(21)];
    assert_eq!(delete(true, &unchecked), [202, 304, 304, 500, 400, 202]);
    // `volume.fsck` sends an odd number of digits.
    assert_eq!(delete(true, &["1,300000000".into()]), [202]);

    pair.call(Client::volume_mark_readonly, VolumeMarkReadonlyRequest { volume_id: 1, ..Default::default() })
        .unwrap();
    assert_eq!(delete(false, &[fid(5)]), [500]);

    let rows = pair.same("the index", |server| IndexRow::read_all(&server.file("1.idx"), 5));
    pair.same("the tombstones", |server| {
        let dat = fs::read(server.file("1.dat")).unwrap();
        rows.iter()
            .filter(|row| row.size < 0)
            .map(|row| dat[row.offset as usize..][..20].to_vec())
            .collect::<Vec<_>>()
    });
}
