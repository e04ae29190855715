//! Shards, mended from parity.

use std::ops::Range;

use super::*;

/// Volume 1 as fourteen shards of 1 MiB. The large needle lies in the first six.
fn encoded(flags: &[&str]) -> (Cluster, VolumeServer, Blobs) {
    let cluster = Cluster::start();
    let server = cluster.volume_server(Ours).flags(flags).start();
    server.allocate(1);
    let (blobs, rpc) = (stock(&server), server.rpc());
    let generate = VolumeEcShardsGenerateRequest { volume_id: 1, ..Default::default() };
    rpc.call(Client::volume_ec_shards_generate, generate).unwrap();
    mount(&server, 0..14);
    rpc.call(Client::volume_delete, VolumeDeleteRequest { volume_id: 1, ..Default::default() }).unwrap();
    (cluster, server, blobs)
}

fn mount(server: &VolumeServer, shards: Range<u32>) {
    let request =
        VolumeEcShardsMountRequest { volume_id: 1, shard_ids: shards.collect(), ..Default::default() };
    server.rpc().call(Client::volume_ec_shards_mount, request).unwrap();
}

fn shard(server: &VolumeServer, number: u32) -> Original {
    Original::of(server, &format!("1.ec{number:02}"))
}

#[test]
fn a_read_mends_a_flipped_byte_with_or_without_the_ecsum() {
    let (_cluster, mut server, blobs) = encoded(&[]);
    let (first, third) = (shard(&server, 0), shard(&server, 2));
    for has_sums in [true, false] {
        if !has_sums {
            fs::remove_file(server.file("1.ecsum")).unwrap();
            server.restart();
        }
        first.flip(500);
        assert_eq!(server.read(SMALL), noise(1, 1000));
        first.wait_until_back();
        third.flip(77);
        read_large_twice(&server);
        third.wait_until_back();
        third.rot(0, &vec![0; 1 << 20]);
        blobs.verify(&server);
        third.wait_until_back();
    }
}

#[test]
fn the_scrubber_mends_data_and_parity_so_that_go_finds_nothing() {
    let (_cluster, mut server, _) = encoded(&[SCRUBBING]);
    // The last holds only the zeros after the end of the volume.
    let shards = [0, 12, 9].map(|number| shard(&server, number));
    for (shard, offset) in shards.iter().zip([500, 600, 700]) {
        shard.flip(offset);
        shard.wait_until_back();
    }
    // Each is at first rebuilt from the other.
    shards[0].flip(800);
    shards[2].flip(900);
    shards.iter().for_each(Original::wait_until_back);

    server.flags.retain(|flag| flag != SCRUBBING);
    server.swap(Go);
    for mode in [VolumeScrubMode::Checksum, VolumeScrubMode::Local] {
        let request = ScrubEcVolumeRequest { mode: mode.into(), ..Default::default() };
        let report = server.rpc().call(Client::scrub_ec_volume, request).unwrap();
        assert!(report.total_volumes == 1 && report.broken_volume_ids.is_empty(), "{report:#?}");
    }
}

#[test]
fn without_the_ecsum_the_scrubber_goes_by_the_needles() {
    let (_cluster, mut server, _) = encoded(&[]);
    fs::remove_file(server.file("1.ecsum")).unwrap();
    let damaged = shard(&server, 3);
    damaged.flip(500);
    server.flags.push(SCRUBBING.into());
    server.restart();
    damaged.wait_until_back();
}

#[test]
fn a_read_elsewhere_has_the_holder_mend_its_shard() {
    let (cluster, mut holder, _) = encoded(&[]);
    let mut reader = cluster.volume_server(Ours).stopped();
    holder.stop();
    for name in ["1.ecx", "1.vif", "1.ecsum"] {
        fs::copy(holder.file(name), reader.file(name)).unwrap();
    }
    for name in (7..14).map(|number| format!("1.ec{number:02}")) {
        fs::rename(holder.file(&name), reader.file(&name)).unwrap();
    }
    holder.start();
    reader.start();
    wait_until("the shards are found", || reader.get(SMALL).send().status == 200);

    let (first, third) = (shard(&holder, 0), shard(&holder, 2));
    first.flip(500);
    assert_eq!(reader.read(SMALL), noise(1, 1000));
    first.wait_until_back();
    third.flip(77);
    read_large_twice(&reader);
    third.wait_until_back();
}

#[test]
fn more_damage_than_parity_covers_changes_nothing() {
    let (_cluster, server, mut blobs) = encoded(&[]);
    let numbers = [0, 10, 11, 12, 13];
    numbers.iter().for_each(|&number| shard(&server, number).flip(500));
    let damaged = numbers.map(|number| shard(&server, number));
    server.get(SMALL).send().expect(500);
    assert!(server.log().contains("cannot mend needle 1 of volume 1"));
    assert!(damaged.iter().all(Original::is_back));
    blobs.delete(&server, SMALL);
    server.get(SMALL).send().expect(404);
}
