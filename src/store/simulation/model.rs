//! What a volume's needles may read as, and when it may expire, given what clients were told.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use super::Violation;
use crate::volume::Durability;

/// A needle's data, or `None` if it is absent or deleted.
pub(super) type State = Option<Vec<u8>>;

/// The most by which the removal of an expired volume is put off.
const GRACE: Duration = Duration::from_secs(11 * 60);

pub(super) struct Model {
    needles: BTreeMap<u64, Needle>,
    ttl: Option<Duration>,
    /// The latest time of any acknowledged write, and of any that is sure to outlast a power cut.
    written: Option<SystemTime>,
    written_durably: Option<SystemTime>,
    /// The most that the clock has ever shown. Append times never fall, so the next write may bear this one.
    latest: SystemTime,
    /// The least that it has shown since the start. A running server takes no step forwards for time that has passed.
    earliest: SystemTime,
    /// No write can bear a later time.
    written_by: SystemTime,
}

struct Needle {
    /// The last version that is sure to outlast a power cut, and all that were asked for since.
    versions: Vec<Version>,
    /// Those before this one have been replaced for certain, unless the power fails.
    acknowledged: usize,
}

#[derive(Default)]
struct Version {
    state: State,
    expires: Option<SystemTime>,
    /// The clock has been past that time, so a vacuum may have dropped it.
    has_lapsed: bool,
}

impl Needle {
    fn make_durable(&mut self) {
        self.versions.drain(..std::mem::take(&mut self.acknowledged));
    }
}

impl Model {
    pub(super) fn new(ttl: Option<Duration>, now: SystemTime) -> Self {
        Self {
            needles: BTreeMap::new(),
            ttl,
            written: None,
            written_durably: None,
            latest: now,
            earliest: now,
            written_by: now,
        }
    }

    /// Notes a change, which was acknowledged with that `durability` or else failed, and may have happened or not.
    pub(super) fn record(
        &mut self,
        id: u64,
        state: State,
        acknowledged: Option<Durability>,
        now: SystemTime,
    ) {
        if state.is_some() {
            self.written_by = self.latest;
            self.written = self.written.max(acknowledged.map(|_| now));
            if acknowledged == Some(Durability::Synced) {
                self.written_durably = self.written_durably.max(Some(now));
            }
        }

        let expires = self.ttl.map(|ttl| now + ttl);
        let needle = self.needle(id);
        // An empty file whose index entry is lost is taken for a delete; only the entry could tell them apart.
        if state.as_ref().is_some_and(Vec::is_empty) {
            needle.versions.push(Version::default());
        }
        needle.versions.push(Version { state, expires, has_lapsed: false });
        if acknowledged.is_some() {
            needle.acknowledged = needle.versions.len() - 1;
        }
        if acknowledged == Some(Durability::Synced) {
            needle.make_durable();
        }
    }

    /// Everything that was acknowledged is now on the device.
    pub(super) fn was_synced(&mut self) {
        self.needles.values_mut().for_each(Needle::make_durable);
        self.written_durably = self.written;
    }

    pub(super) fn power_was_cut(&mut self) {
        self.needles.values_mut().for_each(|needle| needle.acknowledged = 0);
        self.written = self.written_durably;
    }

    /// As in Go, the lifetime of shards, and of the volume that is made from them, starts afresh.
    pub(super) fn was_recoded(&mut self) {
        self.written_by = self.latest;
    }

    pub(super) fn was_started(&mut self, now: SystemTime) {
        self.earliest = now;
    }

    pub(super) fn clock_shows(&mut self, now: SystemTime) {
        (self.earliest, self.latest) = (self.earliest.min(now), self.latest.max(now));
        let versions = self.needles.values_mut().flat_map(|needle| &mut needle.versions);
        versions.for_each(|version| version.has_lapsed |= version.expires.is_some_and(|end| end <= now));
    }

    pub(super) fn may_expire(&self, now: SystemTime) -> bool {
        self.ttl.is_some_and(|ttl| self.written.is_none_or(|written| written + ttl <= now))
    }

    pub(super) fn must_expire(&self) -> bool {
        self.ttl.is_some_and(|ttl| self.written_by + ttl + GRACE < self.earliest)
    }

    /// Checks what a read gave. From then on, nothing older may come back without a power cut.
    pub(super) fn observe(&mut self, id: u64, found: &State) -> Result<(), Violation> {
        let needle = self.needle(id);
        let allowed = &needle.versions[needle.acknowledged..];
        let fits = |version: &Version| version.state == *found || (version.has_lapsed && found.is_none());
        let Some(at) = allowed.iter().position(fits) else {
            let len = |state: &State| state.as_ref().map(Vec::len);
            let allowed: Vec<_> = allowed.iter().map(|version| len(&version.state)).collect();
            return Err(format!(
                "needle {id} has the length {:?}, and should be one of {allowed:?}",
                len(found)
            ));
        };
        needle.acknowledged += at;
        Ok(())
    }

    /// Every id that a client has used.
    pub(super) fn ids(&self) -> Vec<u64> {
        self.needles.keys().copied().collect()
    }

    fn needle(&mut self, id: u64) -> &mut Needle {
        self.needles
            .entry(id)
            .or_insert_with(|| Needle { versions: vec![Version::default()], acknowledged: 0 })
    }
}
