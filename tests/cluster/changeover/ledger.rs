//! What each blob may hold, given the answers that a client got.

use std::collections::BTreeMap;

use crate::harness::*;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    Absent,
    /// Holds the [`noise`] of this seed.
    Holds(u64),
}

#[derive(Debug)]
pub struct Blob {
    pub len: usize,
    /// One state after an acknowledged change. Any other change may have been made or not, and adds its own.
    pub possible: Vec<State>,
    /// Such a change may still be on its way to a replica, where it could overtake the next one.
    pub is_unsettled: bool,
}

#[derive(Default)]
pub struct Ledger(BTreeMap<Fid, Blob>);

impl Blob {
    pub fn is_surely_live(&self) -> bool {
        matches!(self.possible[..], [State::Holds(_)])
    }

    pub fn is_surely_absent(&self) -> bool {
        self.possible == [State::Absent]
    }

    pub fn allows(&self, answer: &Response) -> bool {
        self.possible.iter().any(|state| match *state {
            State::Absent => answer.status == 404,
            State::Holds(seed) => answer.status == 200 && answer.body == noise(seed, self.len),
        })
    }
}

impl Ledger {
    pub fn add(&mut self, fid: Fid, len: usize) {
        self.0.entry(fid).or_insert(Blob { len, possible: vec![State::Absent], is_unsettled: false });
    }

    pub fn record(&mut self, fid: Fid, state: State, acknowledged: bool) {
        let blob = self.0.get_mut(&fid).expect("a known blob");
        if acknowledged {
            blob.possible.clear();
        }
        blob.possible.push(state);
        blob.is_unsettled = !acknowledged;
    }

    /// Once nothing is on its way any more.
    pub fn settle(&mut self) {
        self.0.values_mut().for_each(|blob| blob.is_unsettled = false);
    }

    pub fn blob(&self, fid: Fid) -> &Blob {
        &self.0[&fid]
    }

    pub fn blobs(&self, volume: u32) -> impl Iterator<Item = (Fid, &Blob)> {
        let first = |volume| Fid { volume, key: 0, cookie: 0 };
        self.0.range(first(volume)..first(volume + 1)).map(|(fid, blob)| (*fid, blob))
    }
}
