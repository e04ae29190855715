//! The same `.dat` gives the same files here as in Go, and each reads what the other wrote.

use reed_solomon_erasure::galois_8::ReedSolomon;
use serde_json::json;

use super::*;

/// Fills a new volume until its `.dat` has exactly `len` bytes.
fn fill_to(server: &VolumeServer, blobs: &mut Blobs, volume: u32, len: u64) {
    let dat_len = || file_len(&server.file(&format!("{volume}.dat")));
    server.allocate(volume);
    for key in [7, 3, 5] {
        blobs.put(server, Fid::new(volume, key), noise(key, 800));
    }
    let overhead = (dat_len() - 8) / 3 - 800;
    blobs.delete(server, Fid::new(volume, 5));
    blobs.put(server, Fid::new(volume, 4), noise(len, (len - dat_len() - overhead) as usize));
    assert_eq!(dat_len(), len);
}

#[track_caller]
fn assert_same_shards(pair: &Pair, volume: u32) {
    let of_volume = |name: &String| name.starts_with(&format!("{volume}.ec")) && !name.ends_with(".ecj");
    let names = pair
        .same("the files", |server| Vec::from_iter(file_names(server.dir()).into_iter().filter(of_volume)));
    assert!(names.len() > 10);
    for name in names {
        let [mut go, mut ours] = [&pair.go, &pair.ours].map(|server| fs::read(server.file(&name)).unwrap());
        if name.ends_with(".ecsum") {
            // It ends in a random id, which its own checksum covers.
            for sums in [&mut go, &mut ours] {
                sums.truncate(sums.len() - 16);
                sums[10..14].fill(0);
            }
        }
        assert!(go == ours, "{name} differs");
    }
    pair.same("the .vif", |server| {
        let mut info = read_json(&server.file(&format!("{volume}.vif")));
        assert_ne!(info["ecShardConfig"]["encodeTsNs"].take(), "0");
        info
    });
}

#[test]
fn shards_equal_gos_around_every_block_boundary_and_each_rebuilds_the_others() {
    let lengths =
        [4096, MIB - 8, MIB, MIB + 8, 10 * MIB - 8, 10 * MIB, 10 * MIB + 8, 20 * MIB, 20 * MIB + 8, 7 * MIB];
    let (mut pair, mut blobs) = (Pair::start(), Blobs::default());
    (1..).zip(lengths).for_each(|(volume, len)| fill_to(&pair.go, &mut blobs, volume, len));
    pair.each(VolumeServer::stop);
    edit_vif(&pair.go.file("10.vif"), |info| {
        info["ecShardConfig"] = json!({"dataShards": 6, "parityShards": 5})
    });
    (1..=10).for_each(|volume| copy_files(pair.go.dir(), pair.ours.dir(), &format!("{volume}.")));
    pair.each(VolumeServer::start);
    for volume_id in 1..=10 {
        pair.each(|server| generate(server, volume_id));
        assert_same_shards(&pair, volume_id);
    }

    pair.each(|server| {
        server.stop();
        for name in file_names(server.dir()) {
            let lost = name.starts_with("9.") || name.starts_with("10.");
            let lost = lost && [".ec00", ".ec04", ".ec05", ".ec10"].iter().any(|shard| name.ends_with(shard));
            if lost || name.ends_with(".dat") || name.ends_with(".idx") {
                fs::remove_file(server.file(&name)).unwrap();
            }
        }
        server.swap(if server.kind == Go { Ours } else { Go });
    });
    for volume_id in [9, 10] {
        assert_eq!(
            pair.same("the rebuilt shards", |server| rebuild(server, volume_id).unwrap()),
            [0, 4, 5, 10]
        );
        assert_same_shards(&pair, volume_id);
    }
    let (mut go, mut ours) = (pair.ours, pair.go);
    for server in [&mut go, &mut ours] {
        server.restart();
        wait_until("the master knows the shards", || server.get(Fid::new(10, 3)).send().status == 200);
        assert_eq!(scrub(server, VolumeScrubMode::Checksum).details, [""; 0]);
    }
    blobs.verify(&ours);
    // Go reads a little past each record, and so fails on one that ends where the shards do.
    let readable = |fid: &Fid| ![5, 6, 8].contains(&fid.volume) || fid.key != 4;
    for (fid, data) in blobs.iter().filter(|(fid, data)| data.is_some() && readable(fid)) {
        assert!(Some(&go.get(fid).send().body[..]) == data, "{fid}");
    }
}

/// Replaces volume 1 with shards as releases up to 4.44 made them: rows of 1 MiB blocks, and no `.ecsum`.
fn encode_in_rows(server: &VolumeServer, width: usize) {
    let dat = fs::read(server.file("1.dat")).unwrap();
    let mut shards = vec![Vec::new(); 14];
    dat.chunks(MIB as usize)
        .enumerate()
        .for_each(|(block, bytes)| shards[block % 10].extend_from_slice(bytes));
    let shard_len = shards[0].len().next_multiple_of(MIB as usize);
    shards.iter_mut().for_each(|shard| shard.resize(shard_len, 0));
    ReedSolomon::new(10, 4).unwrap().encode(&mut shards).unwrap();
    ALL.zip(shards).for_each(|(id, shard)| fs::write(shard_path(server, id), shard).unwrap());
    IndexRow::write_all(&server.file("1.ecx"), width, &IndexRow::read_all(&server.file("1.idx"), 5));
    fs::write(server.file("1.vif"), json!({"version": 3, "datFileSize": dat.len().to_string()}).to_string())
        .unwrap();
    ["1.dat", "1.idx"].into_iter().for_each(|name| fs::remove_file(server.file(name)).unwrap());
}

#[test]
fn the_older_layout_is_read_rebuilt_and_decoded_in_both_widths() {
    for width in [4, 5] {
        let cluster = Cluster::start();
        let (mut server, mut blobs) = (cluster.volume_server(Ours).start(), Blobs::default());
        server.allocate(1);
        (1..=6).for_each(|key| blobs.put(&server, Fid::new(1, key), noise(key, key as usize * 600_000)));
        blobs.fill(&server, 1, 3);
        server.stop();
        encode_in_rows(&server, width);
        if width == 5 {
            server.swap(Go);
            settle(&cluster, &[&server]);
            blobs.verify(&server);
        }

        server.swap(Ours);
        let original = fs::read(shard_path(&server, 1)).unwrap();
        remove(&server, [1, 12]);
        blobs.verify(&server);
        assert_eq!(rebuild(&server, 1).unwrap(), [1, 12]);
        assert!(fs::read(shard_path(&server, 1)).unwrap() == original && server.file("1.ecsum").exists());
        mount(&server, [1, 12]);
        [2, 8, 9].into_iter().for_each(|key| blobs.delete(&server, Fid::new(1, key)));
        decode(&server).unwrap();
        blobs.verify(&server);
        assert_eq!(IndexRow::read_all(&server.file("1.idx"), width).len(), 6);
    }
}

#[test]
fn a_decoded_volume_equals_gos() {
    let mut pair = Pair::start();
    let mut blobs = Blobs::default();
    pair.go.allocate(1);
    blobs.fill(&pair.go, 1, 20);
    encode(&pair.go);
    settle(&pair.go_cluster, &[&pair.go]);
    [1, 7, 20].into_iter().for_each(|key| blobs.delete(&pair.go, Fid::new(1, key)));
    copy_files(pair.go.dir(), pair.ours.dir(), "1.");
    mount(&pair.ours, ALL);
    pair.each(|server| decode(server).unwrap());
    assert_eq!(volume_files(pair.ours.dir()), "1.dat 1.idx 1.vif");
    for name in ["1.dat", "1.idx"] {
        pair.same(name, |server| fs::read(server.file(name)).unwrap());
    }
    pair.ours.swap(Go);
    blobs.fill(&pair.ours, 1, 2);
    blobs.verify(&pair.ours);
}
