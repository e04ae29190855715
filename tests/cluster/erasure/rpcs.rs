//! The same calls to Go and to us on copies of the same shards.

use tonic::Code;

use super::*;

fn encoded_pair() -> (Pair, i64) {
    let pair = Pair::start();
    stock(&pair.go);
    encode(&pair.go);
    copy_files(pair.go.dir(), pair.ours.dir(), "1.");
    mount(&pair.ours, ALL);
    settle(&pair.go_cluster, &[&pair.go]);
    let info = read_json(&pair.go.file("1.vif"));
    let encoded_at_ns = info["ecShardConfig"]["encodeTsNs"].as_str().unwrap().parse().unwrap();
    (pair, encoded_at_ns)
}

#[test]
fn reads_and_deletes_answer_as_in_go() {
    let (pair, encoded_at) = encoded_pair();
    let delete = |volume_id, file_key| VolumeEcBlobDeleteRequest {
        volume_id,
        file_key,
        version: 3,
        ..Default::default()
    };
    for request in [delete(1, 2), delete(1, 2), delete(2, 2)] {
        pair.call(Client::volume_ec_blob_delete, request).unwrap();
    }
    pair.refused(Client::volume_ec_blob_delete, delete(1, 99), "not found");
    pair.same("the journal", |server| fs::read(server.file("1.ecj")).unwrap());
    pair.call(Client::volume_ec_shards_info, VolumeEcShardsInfoRequest { volume_id: 1 }).unwrap();
    pair.refused(Client::volume_ec_shards_info, VolumeEcShardsInfoRequest { volume_id: 2 }, "not found");
    for needle_id in [1, 2, 4, 9] {
        let status =
            pair.call(Client::volume_needle_status, VolumeNeedleStatusRequest { volume_id: 1, needle_id });
        assert_eq!(status.is_ok(), [1, 9].contains(&needle_id));
    }

    let whole =
        VolumeEcShardReadRequest { volume_id: 1, shard_id: 11, size: MIB as i64, ..Default::default() };
    for request in [
        whole,
        VolumeEcShardReadRequest { offset: MIB as i64 - 5, encode_ts_ns: encoded_at, file_key: 1, ..whole },
        VolumeEcShardReadRequest { offset: 2 * MIB as i64, ..whole },
        VolumeEcShardReadRequest { size: 0, file_key: 99, ..whole },
        VolumeEcShardReadRequest { file_key: 2, ..whole },
        VolumeEcShardReadRequest { encode_ts_ns: encoded_at + 1, ..whole },
        VolumeEcShardReadRequest { shard_id: 14, ..whole },
        VolumeEcShardReadRequest { volume_id: 2, ..whole },
    ] {
        let _ = pair.same(&format!("{request:?}"), |server| {
            let answers =
                server.rpc().stream(Client::volume_ec_shard_read, request).map_err(|status| status.code())?;
            let data: Vec<_> = answers.iter().map(|answer| &answer.data[..]).collect();
            let last = answers.last().map(|answer| (answer.is_deleted, answer.encode_ts_ns));
            Ok::<_, Code>((crc_fast::crc32_iscsi(&data.concat()), last))
        });
    }

    let file_ids = vec![Fid::new(1, 1).to_string(), Fid::new(1, 2).to_string()];
    pair.same("the statuses", |server| {
        let request = BatchDeleteRequest { file_ids: file_ids.clone(), skip_cookie_check: false };
        let results = server.rpc().call(Client::batch_delete, request).unwrap().results;
        (Vec::from_iter(results.iter().map(|result| result.status)), server.get(Fid::new(1, 1)).send().status)
    });
}

#[test]
fn scrubs_find_what_gos_find() {
    use VolumeScrubMode::*;
    let (mut pair, _) = encoded_pair();
    let findings = |pair: &Pair, mode: VolumeScrubMode| {
        pair.same(mode.as_str_name(), |server| {
            let report = scrub(server, mode);
            let shards = Vec::from_iter(report.broken_shard_infos.iter().map(|shard| shard.shard_id));
            (
                report.total_volumes,
                report.total_files,
                report.broken_volume_ids,
                report.details.is_empty(),
                shards,
            )
        })
    };
    let broken_shards =
        |pair: &Pair| [Index, Local, Full, Reads, Checksum].map(|mode| findings(pair, mode).4);
    assert!(broken_shards(&pair).iter().all(Vec::is_empty));
    for mode in [Unknown, Index, Local, Full, Reads, Checksum] {
        let request = ScrubEcVolumeRequest {
            mode: mode.into(),
            volume_ids: vec![1],
            force_deleted_needles_check: true,
        };
        let _ = pair.call(Client::scrub_ec_volume, request);
    }

    pair.each(|server| flip_byte(&shard_path(server, 12), 5));
    assert_eq!(broken_shards(&pair), [vec![], vec![], vec![], vec![], vec![12]]);
    pair.each(|server| remove(server, [1]));
    assert_eq!(broken_shards(&pair), [vec![], vec![], vec![1], vec![1], vec![12]]);
    pair.each(|server| flip_byte(&shard_path(server, 0), 40));
    assert_eq!(findings(&pair, Local).2, [1]);
    assert_eq!(
        pair.same("the rebuilt shards", |server| {
            let mut rebuilt = rebuild(server, 1).unwrap();
            rebuilt.sort();
            rebuilt
        }),
        [0, 1, 12]
    );
    pair.same("shard 0", |server| fs::read(shard_path(server, 0)).unwrap()[..4096].to_vec());
}

#[test]
fn removals_spare_what_go_spares() {
    let (mut pair, encoded_at) = encoded_pair();
    let files = |pair: &Pair| pair.same("the files", |server| volume_files(server.dir()));
    for (encode_ts_ns, left) in [(encoded_at, 14), (encoded_at + 1, 13)] {
        let request = VolumeEcShardsUnmountRequest { volume_id: 1, shard_ids: vec![3], encode_ts_ns };
        pair.call(Client::volume_ec_shards_unmount, request).unwrap();
        assert_eq!(pair.same("the mounted shards", mounted).len(), left);
    }
    pair.refused(Client::volume_ec_shards_mount, mounting([20]), "not found");
    let decoding = VolumeEcShardsToVolumeRequest { volume_id: 1, ..Default::default() };
    pair.refused(Client::volume_ec_shards_to_volume, decoding, "missing shard 3");

    pair.each(|server| {
        for name in ["1.ec00.v1", "1.ecx.v1", "1.ecj.v1", "1.vif.v1", "1.ecsum.v1", "1.ec00.v2", "1.ecsum.v2"]
        {
            fs::write(server.file(name), "x").unwrap();
        }
    });
    let deletion = VolumeEcShardsDeleteRequest { volume_id: 1, shard_ids: vec![3], ..Default::default() };
    let teardown =
        |encode_ts_ns| VolumeEcShardsDeleteRequest { full_teardown: true, encode_ts_ns, ..deletion.clone() };
    let generations = VolumeEcShardsDeleteRequest { delete_generations_older_than: 2, ..deletion.clone() };
    for request in [generations, deletion.clone(), teardown(encoded_at), teardown(encoded_at + 1)] {
        assert_ne!(files(&pair), "");
        pair.call(Client::volume_ec_shards_delete, request).unwrap();
    }
    assert_eq!((files(&pair), pair.same("the mounted shards", mounted)), (String::new(), vec![]));
}

#[test]
fn absurd_arguments_are_refused_and_change_nothing() {
    let cluster = Cluster::start();
    let server = cluster.volume_server(Ours).start();
    let blobs = stock(&server);
    encode(&server);
    let (rpc, before) = (server.rpc(), volume_files(server.dir()));
    let read = |offset, size| {
        let request = VolumeEcShardReadRequest { volume_id: 1, offset, size, ..Default::default() };
        rpc.stream(Client::volume_ec_shard_read, request)
    };
    let escape = || "../up".to_owned();
    // Go takes shard 256 for shard 0.
    let wrapping =
        VolumeEcShardsDeleteRequest { volume_id: 1, shard_ids: vec![1, 256], ..Default::default() };
    for refusal in [
        read(-1, 1).err(),
        read(0, -1).err(),
        rpc.call(Client::volume_ec_shards_delete, wrapping).err(),
        rpc.call(
            Client::volume_ec_shards_mount,
            VolumeEcShardsMountRequest { collection: escape(), ..mounting([1]) },
        )
        .err(),
        rpc.call(
            Client::volume_ec_shards_copy,
            VolumeEcShardsCopyRequest { collection: escape(), ..copying(&server, [1]) },
        )
        .err(),
    ] {
        assert_eq!(refusal.unwrap().code(), Code::InvalidArgument);
    }
    assert_eq!(read(i64::MAX, i64::MAX).unwrap(), []);
    assert_eq!(volume_files(server.dir()), before);
    blobs.verify(&server);
}
