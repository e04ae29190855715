//! A client that writes, reads and deletes whatever happens to the cluster, and keeps a ledger of it.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Weak},
    thread,
    time::Duration,
};

use parking_lot::Mutex;
use serde_json::Value;

use super::ledger::{Ledger, State};
use crate::harness::*;

const PAUSE: Duration = Duration::from_millis(25);
/// The blobs of a sealed volume that are kept for the changes that the test insists on.
const RESERVE: usize = 30;

/// What the client does with a volume, besides reading it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Use {
    /// Writes and deletes.
    Plain,
    /// Likewise, while `ec.encode` is at work on it.
    Encoding,
    /// Deletes.
    Encoded,
    /// Deletes.
    Tiered,
    Reads,
    /// Not even reads.
    Nothing,
}

#[derive(Debug, Default)]
pub struct Tally {
    writes: u64,
    deletes: u64,
    unacknowledged: u64,
    reads: u64,
    failed_reads: u64,
    /// A holder of shards that missed a delete serves the blob until it has caught up.
    reads_before_catching_up: u64,
    reads_of_a_frozen_copy: u64,
}

#[derive(Default)]
pub struct Customer {
    masters: Vec<String>,
    uses: BTreeMap<u32, Use>,
    stocked: Vec<u32>,
    /// Kept until a request fails, as real clients do.
    holders: HashMap<u32, Vec<String>>,
    ledger: Ledger,
    wrong_answers: Vec<String>,
    /// A volume that is being moved, and its source. The shell lets the target take changes while the source, which
    /// it has marked read-only, still answers reads as of that moment.
    pub frozen: Option<(u32, String)>,
    pub tally: Tally,
}

impl Customer {
    pub fn of(cluster: &Cluster) -> Self {
        Self { masters: cluster.masters.iter().map(Master::address).collect(), ..Self::default() }
    }

    /// Works on a thread of its own until it is dropped, and waits while it is locked.
    pub fn set_to_work(shared: &Arc<Mutex<Self>>) {
        let weak = Arc::downgrade(shared);
        thread::spawn(move || {
            while Weak::upgrade(&weak).map(|client| client.lock().act()).is_some() {
                thread::sleep(PAUSE);
            }
        });
    }

    pub fn set_use(&mut self, volume: u32, purpose: Use) {
        self.uses.insert(volume, purpose);
    }

    /// Fills a new volume with `count` blobs that have `bytes` together.
    pub fn stock(&mut self, volume: u32, count: u64, bytes: u64) {
        self.set_use(volume, Use::Plain);
        self.stocked.push(volume);
        for fid in (1..=count).map(|key| Fid::new(volume, key)) {
            self.ledger.add(fid, (bytes / count) as usize);
            self.insist_on_write(fid);
        }
    }

    /// Whatever the thread has managed, every stage of the test then has acknowledged changes to lose.
    pub fn change_every_volume(&mut self) {
        self.insist_on_new_blob();
        let stocked = self
            .stocked
            .iter()
            .copied()
            .filter(|volume| !matches!(self.uses[volume], Use::Reads | Use::Nothing));
        Vec::from_iter(stocked).into_iter().for_each(|volume| self.insist_on_change(volume));
    }

    pub fn insist_on_new_blob(&mut self) {
        wait_until("a new blob is stored", || self.write_new());
    }

    /// Deletes a blob, and writes one if the volume takes writes.
    pub fn insist_on_change(&mut self, volume: u32) {
        if self.uses[&volume] == Use::Plain {
            let settled = self.ledger.blobs(volume).filter(|(_, blob)| !blob.is_unsettled);
            let (fid, _) = settled.min_by_key(|(_, blob)| blob.is_surely_live()).expect("a blob to write");
            self.insist_on_write(fid);
        }
        let first_live = |ledger: &Ledger| {
            ledger.blobs(volume).find(|(_, blob)| blob.is_surely_live()).expect("a blob to delete").0
        };
        let mut fid = first_live(&self.ledger);
        wait_until(&format!("volume {volume} takes a delete"), || {
            let is_deleted = self.delete(fid);
            // A delete that was made without an acknowledgement never gets one.
            if !is_deleted && self.fetch(fid).is_some_and(|(_, answer)| answer.status == 404) {
                fid = first_live(&self.ledger);
            }
            is_deleted
        });
    }

    fn insist_on_write(&mut self, fid: Fid) {
        let seed = fastrand::u64(..);
        wait_until(&format!("{fid} is stored"), || self.write(fid, seed));
    }

    /// The volumes that have an acknowledged blob. One whose creation was cut short may lack a replica for good.
    pub fn volumes(&self) -> Vec<u32> {
        self.uses.keys().copied().collect()
    }

    /// Reads every blob of `volume` from `server`, and waits out errors: Go keeps stale locations of shards.
    pub fn verify(&self, volume: u32, server: &VolumeServer) {
        for (fid, blob) in self.ledger.blobs(volume) {
            let place = format!("{fid} on {} ({:?})", server.address(), server.kind);
            let answer = wait_for(&format!("{place} is {blob:?}"), || {
                let answer = server.get(fid).send();
                (answer.status < 500 && !self.may_be_catching_up(fid, &answer)).then_some(answer)
            });
            assert!(blob.allows(&answer), "{place} should be {blob:?}, but gave {answer:?}");
        }
    }

    /// For quiet moments, when no change that went unanswered can still be on its way.
    pub fn review(&mut self) {
        self.ledger.settle();
        assert!(self.wrong_answers.is_empty(), "{:#?}", self.wrong_answers);
    }

    fn act(&mut self) {
        let Some((&volume, &purpose)) = fastrand::choice(&self.uses).filter(|(_, it)| **it != Use::Nothing)
        else {
            return;
        };
        let fids = Vec::from_iter(self.ledger.blobs(volume).map(|(fid, _)| fid));
        let live = self.ledger.blobs(volume).filter(|(_, blob)| blob.is_surely_live()).count();
        let Some(fid) = fastrand::choice(fids) else { return };
        let blob = self.ledger.blob(fid);
        match (purpose, fastrand::u8(..100)) {
            (_, ..3) => self.write_new(),
            _ if blob.is_unsettled => self.read(fid),
            (Use::Plain | Use::Encoding, ..15) if blob.is_surely_live() => self.delete(fid),
            (Use::Plain | Use::Encoding, ..35) => self.write(fid, fastrand::u64(..)),
            (Use::Encoded | Use::Tiered, ..15) if blob.is_surely_live() && live > RESERVE => self.delete(fid),
            _ => self.read(fid),
        };
    }

    fn write_new(&mut self) -> bool {
        // Without a size, the master would take each blob for a MiB, and the volume for full.
        let answer = self.ask_master("/dir/assign?collection=live&replication=010&dataSize=1000");
        let Some(fid) = answer["fid"].as_str().and_then(Fid::parse) else { return false };
        self.ledger.add(fid, fastrand::usize(16..1000));
        let is_stored = self.write(fid, fastrand::u64(..));
        if is_stored {
            self.set_use(fid.volume, Use::Plain);
        }
        is_stored
    }

    fn write(&mut self, fid: Fid, seed: u64) -> bool {
        let data = noise(seed, self.ledger.blob(fid).len);
        let upload = |holder: &String| holder.post(fid).multipart([Part::file("", &data)]);
        let acknowledged = self.change(fid, State::Holds(seed), upload);
        self.tally.writes += u64::from(acknowledged);
        acknowledged
    }

    fn delete(&mut self, fid: Fid) -> bool {
        let acknowledged = self.change(fid, State::Absent, |holder| holder.delete(fid));
        self.tally.deletes += u64::from(acknowledged);
        acknowledged
    }

    fn change(&mut self, fid: Fid, state: State, request: impl Fn(&String) -> Request) -> bool {
        let Some((holder, mut connection)) = self.connect(fid.volume) else { return false };
        let answer = connection.send(&request(&holder));
        let acknowledged = answer.is_ok_and(|answer| (200..300).contains(&answer.status));
        self.ledger.record(fid, state, acknowledged);
        if !acknowledged {
            self.tally.unacknowledged += 1;
            self.holders.remove(&fid.volume);
        }
        acknowledged
    }

    /// A server that has lost the volume and cannot reach a master answers 404, so only a 200 can be wrong.
    fn read(&mut self, fid: Fid) -> bool {
        let (answer, blob) = (self.fetch(fid), self.ledger.blob(fid));
        match answer {
            Some((_, answer)) if blob.allows(&answer) => {
                self.tally.reads += 1;
                return true;
            }
            Some((_, answer)) if self.may_be_catching_up(fid, &answer) => {
                self.tally.reads_before_catching_up += 1;
            }
            Some((holder, _)) if self.frozen == Some((fid.volume, holder.clone())) => {
                self.tally.reads_of_a_frozen_copy += 1;
            }
            Some((holder, answer)) if answer.status == 200 => {
                self.wrong_answers.push(format!("{fid} on {holder} should be {blob:?}, but gave {answer:?}"));
            }
            _ => self.tally.failed_reads += 1,
        }
        self.holders.remove(&fid.volume);
        false
    }

    /// Who answered, and what.
    fn fetch(&mut self, fid: Fid) -> Option<(String, Response)> {
        let (holder, mut connection) = self.connect(fid.volume)?;
        let answer = connection.send(&holder.get(fid)).ok()?;
        Some((holder, answer))
    }

    fn may_be_catching_up(&self, fid: Fid, answer: &Response) -> bool {
        matches!(self.uses[&fid.volume], Use::Encoding | Use::Encoded)
            && self.ledger.blob(fid).is_surely_absent()
            && answer.status == 200
    }

    fn connect(&mut self, volume: u32) -> Option<(String, Connection)> {
        let holders = self.holders.remove(&volume).unwrap_or_else(|| {
            let answer = self.ask_master(&format!("/dir/lookup?volumeId={volume}"));
            let locations = answer["locations"].as_array().into_iter().flatten();
            locations.filter_map(|location| Some(location["url"].as_str()?.into())).collect()
        });
        let holder = fastrand::choice(&holders)?.clone();
        let connection = Connection::open(&holder).ok()?;
        self.holders.insert(volume, holders);
        Some((holder, connection))
    }

    /// `Null` while no master leads.
    fn ask_master(&self, target: &str) -> Value {
        let ask = |master: &String, target| {
            serde_json::from_slice::<Value>(&master.get(target).try_send().ok()?.body).ok()
        };
        let leads =
            |master: &&String| ask(master, "/cluster/status").is_some_and(|it| it["IsLeader"] == true);
        self.masters.iter().find(leads).and_then(|leader| ask(leader, target)).unwrap_or_default()
    }
}
