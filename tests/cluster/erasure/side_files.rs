//! Damage to the small files that go with shards.

use std::path::Path;

use super::*;

/// A file's extension, and what happens to it.
type Damage = (&'static str, &'static str, fn(&Path));

fn remove_file(path: &Path) {
    fs::remove_file(path).unwrap();
}

fn empty(path: &Path) {
    set_file_len(path, 0);
}

fn tear(path: &Path) {
    set_file_len(path, file_len(path) / 2 - 1);
}

fn zero(path: &Path) {
    overwrite(path, 0, &vec![0; file_len(path) as usize]);
}

fn garble(path: &Path) {
    overwrite(path, 0, &noise(7, file_len(path) as usize));
}

fn damages() -> Vec<Damage> {
    let kinds: [(_, fn(&Path)); 5] =
        [("missing", remove_file), ("empty", empty), ("torn", tear), ("zeroed", zero), ("garbled", garble)];
    let files = ["ecx", "vif", "ecsum"].into_iter();
    let mut damages: Vec<_> = files.flat_map(|file| kinds.map(|(name, apply)| (file, name, apply))).collect();
    damages.push(("ecj", "half an entry", |path| set_file_len(path, file_len(path) + 3)));
    damages.push(("ecj", "ending in zeros", |path| set_file_len(path, file_len(path) + 4096)));
    damages
}

fn renumbered(blobs: &Blobs, volume: u32) -> Blobs {
    let mut renumbered = Blobs::default();
    blobs.iter().for_each(|(fid, data)| renumbered.record(Fid { volume, ..fid }, data.map(Vec::from)));
    renumbered
}

#[test]
fn shards_are_served_whatever_befalls_the_files_beside_them_and_go_takes_them_back() {
    let cluster = Cluster::start();
    let mut source = cluster.volume_server(Ours).start();
    let mut blobs = Blobs::default();
    source.allocate(1);
    blobs.fill(&source, 1, 8);
    encode(&source);
    blobs.delete(&source, Fid::new(1, 3));
    source.stop();

    // The data is all in shard 0, so that two shards are enough for each copy of the volume.
    let [mut peer, mut server] = [Go, Ours].map(|kind| cluster.volume_server(kind).stopped());
    let mut volumes = Vec::new();
    for (volume, damage) in (2..).zip(damages()) {
        for (holder, shard) in [(&server, "ec00"), (&peer, "ec13")] {
            for file in [shard, "ecx", "ecj", "ecsum", "vif"] {
                fs::copy(source.file(&format!("1.{file}")), holder.file(&format!("{volume}.{file}")))
                    .unwrap();
            }
        }
        damage.2(&server.file(&format!("{volume}.{}", damage.0)));
        volumes.push((volume, damage, renumbered(&blobs, volume)));
    }
    peer.start();
    server.start();
    wait_until("the five indexes are fetched", || {
        server.log().matches("fetched the missing index").count() == 5
    });

    for kind in [Ours, Go] {
        server.swap(kind);
        for (volume, (file, damage, _), blobs) in &mut volumes {
            println!("{kind:?} on volume {volume}, whose .{file} was {damage}");
            if kind == Ours {
                blobs.delete(&server, Fid::new(*volume, 5));
            }
            blobs.verify(&server);
        }
    }
}

fn among_go_4_18(cluster: &Cluster) -> VolumeServer {
    cluster.volume_server(Ours).flags(["-compatVersion=4.18", "-selfHeal=false"]).start()
}

#[test]
fn a_decoded_volume_keeps_no_key_that_the_cluster_rejects() {
    let cluster = Cluster::start();
    let mut server = cluster.volume_server(Ours).start();
    stock(&server);
    encode(&server);
    let vif = server.file("1.vif");
    let contiguous = fs::read(&vif).unwrap();
    server.flags.push("-compatVersion=4.18".into());
    server.restart();
    assert_eq!(fs::read(&vif).unwrap(), contiguous);
    decode(&server).unwrap();
    assert!(read_json(&vif)["ecShardConfig"].is_null());

    server.stop();
    fs::write(&vif, contiguous).unwrap();
    server.start();
    wait_until("the file is tidied", || read_json(&vif)["ecShardConfig"].is_null());
}

/// The `.ecsum` of a small volume's contiguous shards.
fn earlier_sums(cluster: &Cluster) -> Vec<u8> {
    let mut server = cluster.volume_server(Ours).start();
    server.allocate(1);
    Blobs::default().fill(&server, 1, 3);
    generate(&server, 1);
    server.stop();
    fs::read(server.file("1.ecsum")).unwrap()
}

#[test]
fn what_go_4_09_leaves_of_an_earlier_encode_neither_misleads_nor_deletes() {
    let cluster = Cluster::start();
    let sums = earlier_sums(&cluster);
    for large_files in [0, 12] {
        let mut server = among_go_4_18(&cluster);
        let mut blobs = stock(&server);
        (100..100 + large_files).for_each(|key| blobs.put(&server, Fid::new(1, key), noise(key, 900_000)));
        encode(&server);
        server.stop();
        let (index, journal) = (fs::read(server.file("1.ecx")).unwrap(), server.file("1.ecj"));
        remove_file(&server.file("1.vif"));
        fs::write(server.file("1.ecsum"), &sums).unwrap();
        fs::write(&journal, 9_u64.to_be_bytes()).unwrap();
        fs::File::open(&journal).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
        server.start();
        blobs.verify(&server);

        // A copy marks all that the journal has, and this one no longer shows its age.
        fs::write(&journal, 9_u64.to_be_bytes()).unwrap();
        let request = VolumeEcShardsCopyRequest { copy_ecx_file: false, ..copying(&server, []) };
        server.rpc().call(Client::volume_ec_shards_copy, request).unwrap();
        assert!(fs::read(server.file("1.ecx")).unwrap() == index);
    }
}

#[test]
fn ten_sound_shards_are_rebuilt_from_beside_a_stale_or_garbled_ecsum() {
    let cluster = Cluster::start();
    let (stale, server) = (earlier_sums(&cluster), among_go_4_18(&cluster));
    let blobs = stock(&server);
    encode(&server);
    for sums in [stale, noise(1, 200)] {
        remove(&server, 0..4);
        fs::write(server.file("1.ecsum"), sums).unwrap();
        assert_eq!(rebuild(&server, 1).unwrap(), [0, 1, 2, 3]);
        mount(&server, 0..4);
        blobs.verify(&server);
    }
}
