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
