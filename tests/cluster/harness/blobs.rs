//! File ids, test data, and a record of what servers acknowledged.

use std::{collections::BTreeMap, fmt};

use super::{Cluster, Endpoint};

/// A file id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fid {
    pub volume: u32,
    pub key: u64,
    pub cookie: u32,
}

impl Fid {
    /// An id that no master dealt. The same key always has the same cookie.
    pub const fn new(volume: u32, key: u64) -> Self {
        Self { volume, key, cookie: (key as u32).wrapping_mul(0x9e37_79b1) | 1 }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (volume, rest) = text.split_once(',')?;
        let both = u128::from_str_radix(rest, 16).ok()?;
        Some(Self { volume: volume.parse().ok()?, key: (both >> 32) as u64, cookie: both as u32 })
    }
}

impl fmt::Display for Fid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A master writes the key in whole bytes.
        let digits = 2 * (8 - self.key.leading_zeros() as usize / 8);
        write!(f, "{},{:0digits$x}{:08x}", self.volume, self.key, self.cookie)
    }
}

/// Bytes that depend only on `seed`, and that no server takes for text or compresses.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    // No file signature starts with this byte, and no text holds it.
    if let Some(first) = bytes.first_mut() {
        *first = 0x02;
    }
    bytes
}

/// What must read back and what must stay deleted.
#[derive(Default, Clone)]
pub struct Blobs {
    /// `None` stands for a deleted blob.
    expected: BTreeMap<Fid, Option<Vec<u8>>>,
    writes: u64,
}

impl Blobs {
    /// Uploads or overwrites a blob.
    #[track_caller]
    pub fn put(&mut self, server: &impl Endpoint, fid: Fid, data: impl AsRef<[u8]>) {
        server.upload(fid, &data).expect(201);
        self.record(fid, Some(data.as_ref().to_vec()));
    }

    #[track_caller]
    pub fn delete(&mut self, server: &impl Endpoint, fid: Fid) {
        server.delete(fid).send().expect(202);
        self.record(fid, None);
    }

    /// Notes a write or a delete that was made some other way.
    pub fn record(&mut self, fid: Fid, data: Option<Vec<u8>>) {
        self.expected.insert(fid, data);
    }

    /// Uploads `count` small blobs to one volume, under keys that are new to it.
    #[track_caller]
    pub fn fill(&mut self, server: &impl Endpoint, volume: u32, count: u64) {
        let last =
            self.expected.keys().filter(|fid| fid.volume == volume).map(|fid| fid.key).max().unwrap_or(0);
        for key in last + 1..=last + count {
            let data = self.fresh_data();
            self.put(server, Fid::new(volume, key), data);
        }
    }

    /// Uploads `count` small blobs wherever the master says. `query` is that of [`Cluster::assign`].
    #[track_caller]
    pub fn fill_assigned(&mut self, cluster: &Cluster, query: &str, count: u64) {
        for _ in 0..count {
            let (assigned, data) = (cluster.assign(query), self.fresh_data());
            self.put(&assigned, assigned.fid, data);
        }
    }

    /// Overwrites a quarter of the live blobs and deletes another quarter.
    #[track_caller]
    pub fn churn(&mut self, server: &impl Endpoint) {
        for (position, fid) in self.live().into_iter().enumerate() {
            match position % 4 {
                1 => {
                    let data = self.fresh_data();
                    self.put(server, fid, data);
                }
                3 => self.delete(server, fid),
                _ => {}
            }
        }
    }

    pub fn live(&self) -> Vec<Fid> {
        self.iter().filter(|(_, data)| data.is_some()).map(|(fid, _)| fid).collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Fid, Option<&[u8]>)> {
        self.expected.iter().map(|(fid, data)| (*fid, data.as_deref()))
    }

    /// Reads every blob from `server`.
    #[track_caller]
    pub fn verify(&self, server: &impl Endpoint) {
        assert!(!self.expected.is_empty(), "there is nothing to verify");
        let mut connection = server.connect();
        for (fid, expected) in self.iter() {
            let answer = connection.send(&server.get(fid));
            let sound = answer.as_ref().is_ok_and(|answer| match expected {
                Some(data) => answer.status == 200 && answer.body == data,
                None => answer.status == 404,
            });
            let wanted =
                expected.map_or("be deleted".into(), |data| format!("hold its {} bytes", data.len()));
            assert!(sound, "{fid} on {} should {wanted}, but gave {answer:?}", server.address());
        }
    }

    /// Reads every blob from every server that the master lists for its volume.
    #[track_caller]
    pub fn verify_everywhere(&self, cluster: &Cluster) {
        assert!(!self.expected.is_empty(), "there is nothing to verify");
        let mut by_volume = BTreeMap::<u32, Self>::new();
        for (fid, data) in &self.expected {
            by_volume.entry(fid.volume).or_default().record(*fid, data.clone());
        }
        for (volume, blobs) in by_volume {
            let holders = super::wait_for(&format!("the master knows volume {volume}"), || {
                Some(cluster.lookup(volume)).filter(|holders| !holders.is_empty())
            });
            for holder in holders {
                blobs.verify(&holder);
            }
        }
    }

    /// Different bytes each time, in lengths that meet every amount of padding.
    fn fresh_data(&mut self) -> Vec<u8> {
        self.writes += 1;
        noise(self.writes, 16 + (self.writes * 397 % 3000) as usize)
    }
}
