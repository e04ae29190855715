//! A store of two disks, one of which fails in each way that a disk can.

use std::cell::Cell;

use bytes::Bytes;
use rustix::io::Errno;

use super::{watch::Witness, *};
use crate::{
    config,
    disk::faulty::FaultyDisk,
    format::{Cookie, Meta, NeedleId, NewNeedle, OffsetWidth, Superblock, Version, VolumeName},
    store::Allocation,
    volume::{Blueprint, Durability, ReadOptions},
};

const DAT: &str = "/a/1.dat";
const ID: VolumeId = VolumeId(1);

struct Rig {
    /// The first disk, which has volume 1.
    disk: FaultyDisk,
    store: Store,
    rounds: Rounds,
}

impl Rig {
    /// Volume 1 has needles 1 to 40, of a page each.
    async fn new() -> Self {
        let settings = config::parse(&["-dir=/a,/b", "-ip=127.0.0.1"], &Default::default()).unwrap().store;
        let (disk, is_first) = (FaultyDisk::default(), Cell::new(true));
        let next = || if is_first.replace(false) { disk.disk() } else { FaultyDisk::default().disk() };
        let rig = Self { store: Store::open_on(&settings, next).unwrap(), disk, rounds: Rounds::default() };
        rig.allocate(1);
        for id in 1..=40 {
            assert!(rig.write(id).await);
        }
        rig
    }

    fn allocate(&self, id: u32) {
        let superblock = Superblock::new(Version::V3, Default::default(), Default::default());
        let blueprint = Blueprint { superblock, width: OffsetWidth::Five, preallocate: 0 };
        let name = VolumeName::of_file(&format!("{id}.dat")).unwrap().0;
        self.store.allocate(Allocation { name, disk_type: String::new(), blueprint }).unwrap();
    }

    async fn write(&self, id: u64) -> bool {
        let data = vec![Bytes::from(vec![id as u8; 4096])];
        let needle = NewNeedle::new(NeedleId(id), Cookie(7), data, Meta::default()).unwrap();
        self.store.volume(ID).unwrap().write(needle, Durability::Synced).await.is_ok()
    }

    async fn read(&self, id: u64) -> bool {
        self.store.volume(ID).unwrap().read(NeedleId(id), None, ReadOptions::default()).await.is_ok()
    }

    /// Volume 1's fault, after enough rounds for any retry.
    fn fault(&mut self) -> Option<Fault> {
        for _ in 0..20 {
            self.store.make_round(&self.store.locations[0], &mut self.rounds);
        }
        self.store.troubles().volumes.first().map(|&(_, fault)| fault)
    }

    async fn assert_back_in_service(&mut self) {
        assert_eq!(self.fault(), None);
        assert!(self.write(99).await);
        for id in (1..=40).chain([99]) {
            assert!(self.read(id).await, "needle {id}");
        }
    }
}

#[tokio::test]
async fn a_bad_sector_or_a_passing_error_fails_only_its_own_requests() {
    let mut rig = Rig::new().await;
    rig.disk.spoil(DAT, 0..512);
    for _ in 0..50 {
        assert!(!rig.read(1).await && rig.read(2).await);
    }
    assert_eq!(rig.fault(), None);

    rig.disk.refuse_changes(Errno::IO);
    assert!(!rig.write(41).await);
    rig.disk.mend();
    rig.assert_back_in_service().await;
}

#[tokio::test]
async fn a_volume_that_cannot_be_read_is_out_of_service_until_it_can() {
    let mut rig = Rig::new().await;
    let content = rig.disk.content(DAT);
    rig.disk.spoil(DAT, 80_000..u64::MAX);
    assert!(!rig.read(40).await);
    assert_eq!(rig.fault(), Some(Fault::Unreadable));
    assert!(rig.read(1).await && !rig.write(41).await);
    assert_eq!((rig.store.check(&rig.store.locations[0]), rig.disk.content(DAT)), (Ok(()), content));
    rig.disk.mend();
    rig.assert_back_in_service().await;
}

#[tokio::test]
async fn a_disk_that_fails_every_write_takes_no_other_down() {
    let mut rig = Rig::new().await;
    rig.disk.refuse_changes(Errno::IO);
    assert!(!rig.write(41).await);
    assert_eq!(rig.fault(), Some(Fault::Unwritable));

    let location = rig.store.locations[0].clone();
    rig.store.testify(&location, Witness::Check, Some(rig.store.check(&location).unwrap_err()));
    assert_eq!((rig.fault(), rig.store.troubles().folders.len()), (Some(Fault::Disk), 1));
    for id in 2..5 {
        rig.allocate(id);
        assert_eq!(rig.store.mounted(VolumeId(id)).unwrap().location.id, 1);
    }

    rig.disk.mend();
    rig.store.testify(&location, Witness::Check, rig.store.check(&location).err());
    rig.assert_back_in_service().await;
}

#[tokio::test]
async fn a_volume_halted_by_a_full_or_read_only_disk_stays_listed_and_resumes_by_itself() {
    for errno in [Errno::NOSPC, Errno::ROFS] {
        let mut rig = Rig::new().await;
        rig.disk.refuse_changes(errno);
        assert!(!rig.write(41).await);
        assert_eq!(rig.fault(), None);
        assert!(rig.store.volume(ID).unwrap().status().halted && rig.read(1).await);
        rig.disk.mend();
        rig.assert_back_in_service().await;
    }
}

#[tokio::test]
async fn a_volume_whose_file_is_removed_waits_for_a_whole_one() {
    for path in [DAT, "/a/1.idx"] {
        let mut rig = Rig::new().await;
        let (disk, content) = (rig.disk.disk(), rig.disk.content(path));
        disk.remove(path.as_ref()).unwrap();
        assert_eq!(rig.fault(), Some(Fault::Removed));
        assert!(rig.read(1).await && !rig.write(41).await);

        disk.replace(path.as_ref(), &content[..100]).unwrap();
        assert_eq!((rig.fault(), rig.disk.content(path).len()), (Some(Fault::Removed), 100));
        disk.replace(path.as_ref(), &content).unwrap();
        rig.assert_back_in_service().await;
    }
}

#[tokio::test]
async fn a_shard_that_cannot_be_read_is_out_of_service_until_it_can() {
    let mut rig = Rig::new().await;
    let disk = rig.disk.disk();
    for (file, len) in [("2.ec00", 1 << 20), ("2.ec01", 1 << 20), ("2.ecx", 17)] {
        disk.replace(format!("/a/{file}").as_ref(), &vec![1; len]).unwrap();
    }
    rig.store.load_new_volumes();
    let volume = rig.store.encoded(VolumeId(2)).unwrap();
    let mut faulty_shards = || {
        assert_eq!(rig.fault(), None);
        let shards = rig.store.troubles().shards.into_iter();
        (shards.map(|(_, shard, fault)| (shard.number(), fault)).collect::<Vec<_>>(), rig.disk.clone())
    };

    let faulty = faulty_shards().1;
    faulty.spoil("/a/2.ec00", 0..512);
    faulty.spoil("/a/2.ec01", 0..u64::MAX);
    assert!(volume.shards.iter().all(|shard| shard.file.read_vec(0, 1).is_err()));
    assert_eq!(faulty_shards().0, [(1, Fault::Unreadable)]);
    faulty.mend();
    assert_eq!(faulty_shards().0, []);

    faulty.spoil("/a/2.ecx", 0..17);
    assert!(volume.find(NeedleId(1)).await.is_err());
    assert_eq!(faulty_shards().0, [(0, Fault::Unreadable), (1, Fault::Unreadable)]);
    faulty.mend();
    assert_eq!(faulty_shards().0, []);
}
