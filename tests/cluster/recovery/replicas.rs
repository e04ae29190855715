//! Damage that only a replica can put right. The replica is Go's.

use std::path::Path;

use super::*;

/// Each gets the `.dat` and the `.idx` of a volume whose last records are an overwrite and a tombstone.
const DAMAGE: &[fn(&Path, &Path)] = &[
    |dat, _| set_file_len(dat, 0),
    |dat, _| set_file_len(dat, file_len(dat) / 2),
    |dat, idx| flip_bit(dat, last(idx, 2).offset + 16),
    |dat, idx| flip_bit(dat, last(idx, 2).offset + 13),
    |dat, idx| flip_bit(dat, last(idx, 1).offset + 11),
    |dat, idx| overwrite(dat, last(idx, 2).offset, &vec![0; (file_len(dat) - last(idx, 2).offset) as usize]),
    |dat, idx| {
        overwrite(dat, last(idx, 6).offset, &[0xa5; 16]);
        fs::remove_file(idx).unwrap();
    },
];

fn last(idx: &Path, from_the_end: usize) -> IndexRow {
    IndexRow::read_all(idx, 5).into_iter().nth_back(from_the_end - 1).unwrap()
}

fn flip_bit(path: &Path, offset: u64) {
    overwrite(path, offset, &[fs::read(path).unwrap()[offset as usize] ^ 1]);
}

fn replicate(cluster: &Cluster, servers: [&VolumeServer; 2], volume: u32) {
    servers
        .iter()
        .for_each(|server| server.allocate_with(volume, |volume| volume.replication = "001".into()));
    wait_until("the master knows both replicas", || cluster.lookup(volume).len() == 2);
}

#[test]
fn a_damaged_replica_is_made_whole_from_the_other_and_takes_writes_again() {
    let cluster = Cluster::start();
    let [go, mut ours] =
        [Go, Ours].map(|kind| cluster.volume_server(kind).flags(["-readMode=local"]).start());
    let (mut blobs, volumes) = (Blobs::default(), 1..=DAMAGE.len() as u32);
    for volume in volumes.clone() {
        replicate(&cluster, [&go, &ours], volume);
        (1..=8)
            .chain([3])
            .zip(0..)
            .for_each(|(key, seed)| blobs.put(&ours, Fid::new(volume, key), noise(seed, 3000)));
        blobs.delete(&ours, Fid::new(volume, 4));
    }
    ours.stop();
    for (volume, damage) in volumes.clone().zip(DAMAGE) {
        damage(&ours.file(&format!("{volume}.dat")), &ours.file(&format!("{volume}.idx")));
    }

    ours.start();
    for volume in volumes.clone() {
        assert_eq!(verdict(&ours, volume), None, "volume {volume}");
        wait_until("the master knows both replicas", || cluster.lookup(volume).len() == 2);
        blobs.fill(&ours, volume, 1);
    }
    blobs.verify(&ours);
    assert!(volumes.into_iter().all(|volume| vacuum(&ours, volume)));
    ours.swap(Go);
    blobs.verify(&ours);
    ours.assert_scrubs_clean();
}

#[test]
fn after_a_power_cut_old_rot_and_a_torn_write_both_come_back_from_the_replica() {
    let cluster = Cluster::start();
    let [go, mut ours] =
        [Go, Ours].map(|kind| cluster.volume_server(kind).flags(["-readMode=local"]).start());
    replicate(&cluster, [&go, &ours], 1);
    let mut blobs = Blobs::default();
    (1..=5).for_each(|key| blobs.put(&ours, Fid::new(1, key), noise(key, 3000)));
    ours.restart();
    wait_until("the master knows both replicas", || cluster.lookup(1).len() == 2);
    (6..=8).for_each(|key| blobs.put(&ours, Fid::new(1, key), noise(key, 3000)));
    ours.kill();
    let (dat, rows) = (ours.file("1.dat"), entries(&ours, 1));
    flip_byte(&dat, rows[1].offset + 500);
    overwrite(&dat, rows[6].offset, &[0; 1024]);
    mark_power_cut(&ours);

    ours.start();
    assert_eq!(verdict(&ours, 1), None);
    blobs.verify(&ours);
    ours.assert_scrubs_clean();
}
