//! A volume's age, from which its TTL runs: that of its newest write.
//!
//! It never moves backwards, and only a write moves it forwards. Since it decides when data is deleted, no step of
//! the wall clock counts towards it while the server runs.

use std::time::{Duration, Instant, SystemTime};

use super::{
    JobError,
    checkpoint::Checkpoint,
    dat::{Dat, EARLIEST_APPEND_NS, Reader},
    synced::Noted,
};
use crate::{
    disk,
    format::{Ttl, Version, needle::is_whole_time},
    index::IndexFile,
};

const MINUTE: Duration = Duration::from_secs(60);
const MAX_REMOVAL_DELAY: Duration = Duration::from_secs(10 * 60);

/// Where a volume stands with its TTL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Age {
    Alive,
    /// Its last record has expired. A vacuum by Go sorts records by id, so the newest may be any other.
    Unknown,
    /// No longer reported, but kept a little longer for writes that the master had already sent here.
    Expired,
    Removable,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct NewestWrite {
    pub(crate) at: SystemTime,
    /// Otherwise there may be a newer one.
    pub(super) is_confirmed: bool,
    loaded: Reading,
    /// At the last write, or else at the load.
    latest: Reading,
}

/// What the wall clock said at some moment.
#[derive(Clone, Copy, Debug)]
struct Reading(SystemTime, Instant);

impl Reading {
    /// What it would say now, had it made no step since.
    fn carried_on(self) -> SystemTime {
        self.0 + self.1.elapsed()
    }
}

pub(super) fn time_of(append_at_ns: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_nanos(append_at_ns)
}

impl NewestWrite {
    pub(super) fn known(at: SystemTime, now: SystemTime) -> Self {
        let loaded = Reading(now, Instant::now());
        Self { at, is_confirmed: true, loaded, latest: loaded }
    }

    /// Of a volume that is being loaded. The file's time is a last resort: a delete, a copy or a restore moves it.
    pub(super) fn stored(
        dat: &Dat,
        entries: Option<&IndexFile>,
        noted: Noted,
        now: SystemTime,
    ) -> disk::Result<Self> {
        const LOOKED_AT: u64 = 256;
        let modified = dat.file.stat()?.modified;
        let Some(entries) = entries.filter(|_| dat.superblock.ttl.duration().is_some()) else {
            return Ok(Self::known(modified, now));
        };
        let noted_at = noted.of_this_volume().map(|note| note.written_at);
        if dat.version() != Version::V3 {
            let is_complete = noted.holding().is_some_and(|note| note.dat_len == dat.len);
            return Ok(Self::known(
                noted_at.filter(|_| is_complete).map_or(modified, |at| at.min(modified)),
                now,
            ));
        }
        let count = entries.row_count();
        let last = entries
            .read(count.saturating_sub(LOOKED_AT)..count)?
            .into_iter()
            .rfind(|row| row.live().is_some());
        let record = last.map(|row| dat.record_of(row)).transpose()?.flatten();
        let at = time_of(record.map_or(0, |record| record.append_at_ns()));
        Ok(Self { is_confirmed: false, ..Self::known(noted_at.map_or(at, |noted| noted.max(at)), now) })
    }

    /// Takes a write that was given the append time `at`.
    pub(super) fn advance(&mut self, at: SystemTime) {
        let at = at.max(self.latest.carried_on());
        (self.at, self.latest) = (self.at.max(at), Reading(at, Instant::now()));
    }

    /// The wall clock's time, less any step forwards that it has made since the load.
    pub(super) fn sure_now(&self, now: SystemTime) -> SystemTime {
        now.min(self.loaded.carried_on())
    }

    pub(super) fn age(&self, ttl: Ttl, now: SystemTime) -> Age {
        let Some(ttl) = ttl.duration() else { return Age::Alive };
        match now.min(self.latest.carried_on()).duration_since(self.at).unwrap_or_default() {
            idle if idle < ttl + MINUTE => Age::Alive,
            _ if !self.is_confirmed => Age::Unknown,
            idle if idle < ttl + (ttl / 10).min(MAX_REMOVAL_DELAY) => Age::Expired,
            _ => Age::Removable,
        }
    }
}

/// Reads the append time of every write. One that is damaged counts as new as the file.
pub(super) fn confirm(checkpoint: &Checkpoint) -> Result<(), JobError> {
    if checkpoint.snapshot.contents.read().written.is_confirmed {
        return Ok(());
    }
    let dat = checkpoint.dat()?;
    let (modified, mut reader, mut newest) = (dat.file.stat()?.modified, Reader::new(&dat, 0), time_of(0));
    checkpoint.rows(0)?.for_each(|row| {
        let Some(extent) = row.live().filter(|&extent| dat.holds(extent)) else { return Ok(()) };
        reader.expect_record_of(extent.size);
        match reader.append_time(extent)? {
            at @ EARLIEST_APPEND_NS.. if is_whole_time(at) => newest = newest.max(time_of(at)),
            _ if checkpoint.snapshot.is_current(row)? => newest = newest.max(modified),
            _ => {}
        }
        Ok(())
    })?;
    let written = &mut checkpoint.snapshot.contents.write().written;
    (written.at, written.is_confirmed) = (written.at.max(newest), true);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn minutes(count: u64) -> SystemTime {
        time_of(EARLIEST_APPEND_NS) + MINUTE * count as u32
    }

    #[test]
    fn a_volume_expires_a_minute_after_its_ttl_and_goes_a_little_later() {
        let age = |now| NewestWrite::known(minutes(0), minutes(now)).age("1h".parse().unwrap(), minutes(now));
        assert_eq!([60, 62, 67].map(age), [Age::Alive, Age::Expired, Age::Removable]);
    }

    #[test]
    fn no_step_of_the_clock_ages_a_volume() {
        let (ttl, mut written) = ("1h".parse().unwrap(), NewestWrite::known(minutes(200), minutes(200)));
        assert_eq!(written.age(ttl, minutes(1000)), Age::Alive, "the clock is fast");
        written.advance(minutes(0));
        assert!(written.at >= minutes(200), "the clock was slow for a write");
        assert_eq!(written.age(ttl, minutes(201)), Age::Alive);
    }
}
