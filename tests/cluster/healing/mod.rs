//! Rot in volumes and shards: served right, and mended where it lies.

mod pace;
mod replicas;
mod shards;

use std::{fs, path::PathBuf, time::SystemTime};

use crate::harness::{pb::*, *};

const SMALL: Fid = Fid::new(1, 1);
const LARGE: Fid = Fid::new(1, 2);
const LARGE_LEN: usize = 5 << 20;
/// A pass in about a second.
const SCRUBBING: &str = "-scrubIntervalHours=0.0003";

fn stock(server: &VolumeServer) -> Blobs {
    let mut blobs = Blobs::default();
    blobs.put(server, SMALL, noise(1, 1000));
    blobs.put(server, LARGE, noise(2, LARGE_LEN));
    blobs.fill(server, 1, 3);
    blobs
}

/// A file as it was while it was sound.
struct Original {
    path: PathBuf,
    content: Vec<u8>,
    modified: SystemTime,
}

impl Original {
    fn of(server: &VolumeServer, name: &str) -> Self {
        let path = server.file(name);
        let modified = fs::metadata(&path).unwrap().modified().unwrap();
        Self { content: fs::read(&path).unwrap(), modified, path }
    }

    fn flip(&self, offset: u64) {
        self.rot(offset, &[!self.content[offset as usize]]);
    }

    /// Rot does not change a file's time.
    fn rot(&self, offset: u64, bytes: &[u8]) {
        overwrite(&self.path, offset, bytes);
        fs::File::open(&self.path).unwrap().set_modified(self.modified).unwrap();
    }

    fn is_back(&self) -> bool {
        fs::read(&self.path).unwrap() == self.content
    }

    #[track_caller]
    fn wait_until_back(&self) {
        wait_until(&format!("{:?} is mended, and has its old time", self.path), || {
            self.is_back() && fs::metadata(&self.path).unwrap().modified().unwrap() == self.modified
        });
    }
}

/// The first transfer must break, and the very next must succeed.
#[track_caller]
fn read_large_twice(server: &VolumeServer) {
    assert!(server.get(LARGE).try_send().is_err(), "a damaged needle was sent in full");
    assert!(server.read(LARGE) == noise(2, LARGE_LEN));
}
