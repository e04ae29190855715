//! The same calls to Go and to us, on copies of the same volumes.

use std::fmt::Debug;

use tonic::{Response, Streaming};

use super::*;

const DOCUMENTS: &str = r#"{"n":"ann","score":12,"ok":true,"tags":["a","b"],"at":{"x":1.50}}
{"n":"bob","score":3,"ok":false,"tags":[]} {"n":"cy\"d","score":18.0,"at":null}"#;

/// Both hold the volume 1 that Go made, with every kind of needle, and an empty volume 2 in a collection.
fn twins() -> (Pair, Vec<IndexRow>) {
    let mut pair = Pair::start();
    let go = &pair.go;
    let mut blobs = stock(go);
    let part = Part::file("a.bin", noise(1, 100)).header("Content-Type", "application/x-a");
    go.post(format!("{}?ts=1700000000&ttl=7d", Fid::new(1, 20))).multipart([part]).send().expect(201);
    blobs.put(go, Fid::new(1, 21), noise(2, 3 << 20));
    go.put(Fid::new(1, 22))
        .header("Content-Type", "application/octet-stream")
        .body(DOCUMENTS)
        .send()
        .expect(201);
    blobs.put(go, Fid::new(1, 23), []);
    blobs.delete(go, Fid::new(1, 1));
    go.allocate_with(2, |volume| (volume.collection, volume.ttl) = ("logs".into(), "3d".into()));

    pair.each(VolumeServer::stop);
    for name in file_names(pair.go.dir()).into_iter().filter(|name| name.starts_with(['1', 'l'])) {
        let (original, copy) = (pair.go.file(&name), pair.ours.file(&name));
        fs::copy(&original, &copy).unwrap();
        fs::File::open(copy).unwrap().set_modified(original.metadata().unwrap().modified().unwrap()).unwrap();
    }
    pair.each(VolumeServer::start);
    let rows = IndexRow::read_all(&pair.go.file("1.idx"), 5);
    (pair, rows)
}

/// Compares streamed answers, after `gist` has evened out how they were cut into messages.
#[track_caller]
fn same_stream<Q: Clone + Debug, A, T: PartialEq + Debug>(
    pair: &Pair,
    method: impl AsyncFnOnce(&mut Client, Q) -> Result<Response<Streaming<A>>, Status> + Copy,
    request: Q,
    gist: impl Fn(Vec<A>) -> T,
) -> Result<T, Code> {
    pair.same(&format!("{request:?}"), |server| {
        server.rpc().stream(method, request.clone()).map(&gist).map_err(|status| status.code())
    })
}

/// Stands for bytes that are too many to print.
fn digest<'a>(pieces: impl IntoIterator<Item = &'a bytes::Bytes>) -> (usize, u32) {
    let bytes = pieces.into_iter().map(|piece| &piece[..]).collect::<Vec<_>>().concat();
    (bytes.len(), crc_fast::crc32_iscsi(&bytes))
}

fn append_time(pair: &Pair, row: IndexRow) -> u64 {
    let request =
        ReadNeedleMetaRequest { volume_id: 1, needle_id: row.key, offset: row.offset as i64, size: row.size };
    pair.call(Client::read_needle_meta, request).unwrap().append_at_ns
}

#[test]
fn statuses_and_files() {
    let (pair, rows) = twins();
    for volume_id in [1, 2, 9] {
        let known = [
            pair.call(Client::volume_sync_status, VolumeSyncStatusRequest { volume_id }).is_ok(),
            pair.call(Client::read_volume_file_status, ReadVolumeFileStatusRequest { volume_id }).is_ok(),
            pair.call(Client::vacuum_volume_check, VacuumVolumeCheckRequest { volume_id }).is_ok(),
            pair.call(Client::volume_consolidate_index, VolumeConsolidateIndexRequest { volume_id }).is_ok(),
        ];
        assert_eq!(known, [volume_id != 9; 4]);
    }

    let whole = CopyFileRequest { volume_id: 1, stop_offset: i64::MAX as u64, ..Default::default() };
    for ext in [".dat", ".idx", ".vif", ".ec00"] {
        let whole = CopyFileRequest { ext: ext.into(), ..whole.clone() };
        for request in [
            CopyFileRequest { stop_offset: 0, ..whole.clone() },
            CopyFileRequest { stop_offset: 21, ..whole.clone() },
            CopyFileRequest { compaction_revision: 1, ..whole.clone() },
            CopyFileRequest { compaction_revision: u32::MAX, ..whole.clone() },
            CopyFileRequest { ignore_source_file_not_found: true, ..whole.clone() },
            CopyFileRequest { is_ec_volume: true, ..whole.clone() },
            CopyFileRequest { volume_id: 2, ..whole.clone() },
            CopyFileRequest { volume_id: 9, ..whole },
        ] {
            let gist = |pieces: Vec<CopyFileResponse>| {
                (
                    pieces.first().map(|first| first.modified_ts_ns),
                    digest(pieces.iter().map(|p| &p.file_content)),
                )
            };
            let _ = same_stream(&pair, Client::copy_file, request, gist);
        }
    }

    let times = [0, append_time(&pair, rows[5]), append_time(&pair, rows[rows.len() - 1])];
    for (volume_id, since_ns) in times.map(|time| (1, time)).into_iter().chain([(2, 0), (9, 0)]) {
        let request = VolumeIncrementalCopyRequest { volume_id, since_ns };
        let gist =
            |pieces: Vec<VolumeIncrementalCopyResponse>| digest(pieces.iter().map(|p| &p.file_content));
        assert_eq!(
            same_stream(&pair, Client::volume_incremental_copy, request, gist).is_ok(),
            volume_id != 9
        );
    }
    for (volume_id, since_ns) in [(1, times[1]), (9, 0)] {
        let request = VolumeTailSenderRequest { volume_id, since_ns, idle_timeout_seconds: 1 };
        let gist = |chunks: Vec<VolumeTailSenderResponse>| {
            let records = chunks.into_iter().filter(|chunk| !chunk.needle_header.is_empty());
            records
                .map(|c| (c.needle_header, digest([&c.needle_body]), c.is_last_chunk, c.version))
                .collect::<Vec<_>>()
        };
        assert_eq!(same_stream(&pair, Client::volume_tail_sender, request, gist).is_ok(), volume_id != 9);
    }
}

#[test]
fn needles_as_they_are_stored() {
    let (mut pair, rows) = twins();
    let blob_of = |row: IndexRow| {
        let request =
            ReadNeedleBlobRequest { volume_id: 1, offset: row.offset as i64, size: row.size.max(0) };
        pair.call(Client::read_needle_blob, request).unwrap().needle_blob
    };
    for &row in &rows {
        assert!(append_time(&pair, row) > 0 && blob_of(row).len() >= 32);
    }
    let wrong_size = ReadNeedleMetaRequest { volume_id: 1, needle_id: 1, offset: 8, size: 5 };
    pair.refused(Client::read_needle_meta, wrong_size, "size mismatch");
    pair.refused(
        Client::read_needle_meta,
        ReadNeedleMetaRequest { volume_id: 9, ..wrong_size },
        "not found volume",
    );

    let row = rows[2];
    let write = WriteNeedleBlobRequest {
        volume_id: 2,
        needle_id: row.key,
        size: row.size,
        needle_blob: blob_of(row),
    };
    for _ in 0..2 {
        pair.call(Client::write_needle_blob, write.clone()).unwrap();
    }
    let fid = Fid::new(2, row.key);
    pair.same("the needle, once", |server| (server.read(fid), server.volume_status(2).file_count));
    let refiled = Fid { volume: 3, key: 88, ..fid };
    pair.each(|server| server.allocate(3));
    pair.call(
        Client::write_needle_blob,
        WriteNeedleBlobRequest { volume_id: 3, needle_id: refiled.key, ..write.clone() },
    )
    .unwrap();
    let status = VolumeNeedleStatusRequest { volume_id: 3, needle_id: refiled.key };
    assert_eq!(pair.call(Client::volume_needle_status, status).unwrap().needle_id, row.key);
    pair.same("the needle under its new id", |server| server.read(refiled));
    for bad in [
        WriteNeedleBlobRequest { size: row.size - 1, ..write.clone() },
        WriteNeedleBlobRequest { needle_blob: write.needle_blob.slice(..9), ..write.clone() },
        WriteNeedleBlobRequest { needle_id: 77, needle_blob: write.needle_blob.slice(..40), ..write.clone() },
        WriteNeedleBlobRequest { volume_id: 9, ..write },
    ] {
        pair.call(Client::write_needle_blob, bad).unwrap_err();
    }

    let all = |volume_ids: &[u32]| {
        let gist = |needles: Vec<ReadAllNeedlesResponse>| {
            let gist = |n: ReadAllNeedlesResponse| {
                (digest([&n.needle_blob]), ReadAllNeedlesResponse { needle_blob: Default::default(), ..n })
            };
            // Go also hands out needles that have been deleted, until the next vacuum.
            let is_live = |n: &ReadAllNeedlesResponse| ![1, 4, 8, 12].contains(&n.needle_id);
            needles.into_iter().filter(is_live).map(gist).collect::<Vec<_>>()
        };
        same_stream(
            &pair,
            Client::read_all_needles,
            ReadAllNeedlesRequest { volume_ids: volume_ids.into() },
            gist,
        )
    };
    assert_eq!(all(&[1, 2]).unwrap().len(), 13);
    let ours =
        pair.ours.rpc().stream(Client::read_all_needles, ReadAllNeedlesRequest { volume_ids: vec![1] });
    assert_eq!(ours.unwrap().len(), 12);
    all(&[1, 9]).unwrap_err();
}

#[test]
fn queries() {
    use query_request::{Filter, InputSerialization};
    let (pair, _) = twins();
    let query = |file_id: &str, field: &str, operand: &str, value: &str| {
        let request = QueryRequest {
            selections: ["n", "score", "at.x", "tags.1", "tags.#", "sc?r*", "absent"].map(Into::into).into(),
            from_file_ids: vec![file_id.into()],
            filter: Some(Filter { field: field.into(), operand: operand.into(), value: value.into() }),
            input_serialization: Some(InputSerialization {
                json_input: Some(Default::default()),
                ..Default::default()
            }),
            output_serialization: None,
        };
        same_stream(&pair, Client::query, request, |stripes| stripes)
    };
    let fid = Fid::new(1, 22).to_string();
    assert!(query(&fid, "score", ">", "12").unwrap()[0].records.starts_with(br#"{n:"cy\"d",score:18.0,"#));
    for operand in ["", "=", "!=", "<", "<=", ">", ">=", "%", "!%", "~"] {
        for (field, value) in
            [("n", "bob"), ("n", "*b"), ("score", "12"), ("ok", "true"), ("ok", "false"), ("at", "")]
        {
            query(&fid, field, operand, value).unwrap();
        }
    }
    assert_eq!(query(&Fid { cookie: 7, ..Fid::new(1, 22) }.to_string(), "n", "", ""), Ok(vec![]));
    for absent in ["nonsense".into(), Fid::new(1, 99).to_string(), Fid::new(9, 1).to_string()] {
        query(&absent, "n", "", "").unwrap_err();
    }
}

#[test]
fn scrubs_and_vacuums() {
    let (mut pair, rows) = twins();
    let scrub = |pair: &Pair, mode: i32, volume_ids: &[u32], mark_broken_volumes_readonly: bool| {
        let request =
            ScrubVolumeRequest { mode, volume_ids: volume_ids.into(), mark_broken_volumes_readonly };
        pair.same(&format!("{request:?}"), |server| {
            let report =
                server.rpc().call(Client::scrub_volume, request.clone()).map_err(|status| status.code())?;
            Ok::<_, Code>((
                report.total_volumes,
                report.total_files,
                report.broken_volume_ids,
                report.details.len(),
            ))
        })
    };
    for mode in 0..7 {
        assert_eq!(scrub(&pair, mode, &[], true).is_ok(), [1, 2, 3, 5].contains(&mode));
    }
    scrub(&pair, 2, &[1, 9], false).unwrap_err();

    // The first row is of a needle that has been deleted since.
    for row in [rows[0], rows[2]] {
        pair.each(|server| flip_byte(&server.file("1.dat"), row.offset + 24));
        assert_eq!(scrub(&pair, 1, &[1], false).unwrap().2, [0; 0]);
        let _ = scrub(&pair, 2, &[], false);
    }
    assert_eq!(scrub(&pair, 2, &[], true).unwrap().2, [1]);
    pair.each(|server| flip_byte(&server.file("1.dat"), rows[2].offset + 24));
    // Go's vacuum would drop the needle that has a TTL of its own.
    pair.call(Client::volume_mark_writable, VolumeMarkWritableRequest { volume_id: 1 }).unwrap();
    pair.each(|server| drop(server.delete(Fid::new(1, 20)).send().expect(202)));

    for volume_id in [1, 2, 9] {
        let request = VacuumVolumeCompactRequest { volume_id, preallocate: 0 };
        let done = [
            pair.call(Client::vacuum_volume_cleanup, VacuumVolumeCleanupRequest { volume_id }).is_ok(),
            same_stream(&pair, Client::vacuum_volume_compact, request, |reports| reports).is_ok(),
            pair.call(Client::vacuum_volume_commit, VacuumVolumeCommitRequest { volume_id }).is_ok(),
            pair.call(Client::volume_sync_status, VolumeSyncStatusRequest { volume_id }).is_ok(),
            pair.call(Client::volume_status, VolumeStatusRequest { volume_id }).is_ok(),
        ];
        assert_eq!(done, [volume_id != 9; 5]);
    }
    assert_eq!(scrub(&pair, 2, &[], false).unwrap().2, [0; 0]);
    pair.call(Client::vacuum_volume_commit, VacuumVolumeCommitRequest { volume_id: 2 }).unwrap_err();
}

#[test]
fn maintenance_mode_and_the_whitelist_refuse_the_same_calls() {
    let mut pair = Pair::start();
    let refusals = |server: &VolumeServer| {
        let rpc = server.rpc();
        let nothing = tokio_stream::empty::<ReceiveFileRequest>();
        let file = CopyFileRequest { ext: ".dat".into(), ..Default::default() };
        let tail = VolumeTailReceiverRequest { source_volume_server: server.address(), ..Default::default() };
        [
            rpc.call(Client::vacuum_volume_check, VacuumVolumeCheckRequest::default()).err(),
            compact(server, 0).err(),
            commit(server, 0).err(),
            rpc.call(Client::vacuum_volume_cleanup, VacuumVolumeCleanupRequest::default()).err(),
            rpc.stream(Client::volume_copy, copy_order(server, 0)).err(),
            rpc.call(Client::read_volume_file_status, ReadVolumeFileStatusRequest::default()).err(),
            rpc.stream(Client::copy_file, file).err(),
            rpc.call(Client::receive_file, nothing).err(),
            rpc.call(Client::volume_sync_status, VolumeSyncStatusRequest::default()).err(),
            rpc.stream(Client::volume_incremental_copy, VolumeIncrementalCopyRequest::default()).err(),
            rpc.stream(Client::volume_tail_sender, VolumeTailSenderRequest::default()).err(),
            rpc.call(Client::volume_tail_receiver, tail).err(),
            rpc.call(Client::volume_consolidate_index, VolumeConsolidateIndexRequest::default()).err(),
            rpc.call(Client::read_needle_blob, ReadNeedleBlobRequest::default()).err(),
            rpc.call(Client::read_needle_meta, ReadNeedleMetaRequest::default()).err(),
            rpc.call(Client::write_needle_blob, WriteNeedleBlobRequest::default()).err(),
            rpc.stream(Client::read_all_needles, ReadAllNeedlesRequest::default()).err(),
            rpc.stream(Client::query, QueryRequest::default()).err(),
            rpc.call(Client::scrub_volume, ScrubVolumeRequest::default()).err(),
        ]
        .map(|refusal| refusal.map(|status| (status.code(), status.message().contains("maintenance mode"))))
    };
    let state = Some(VolumeServerState { maintenance: true, version: 0 });
    pair.same("in service", refusals);
    pair.call(Client::set_state, SetStateRequest { state }).unwrap();
    assert!(pair.same("in maintenance", refusals).contains(&Some((Code::Unknown, true))));
    pair.each(|server| {
        server.flags.push("-whiteList=192.0.2.1".into());
        server.restart();
    });
    assert!(pair.same("off the whitelist", refusals).contains(&Some((Code::PermissionDenied, false))));
}
