//! One pass along a `.dat`, which notes what lies where each entry points, and what lies between.

use std::{
    collections::{HashMap, HashSet},
    ops::Range,
};

use super::evidence::{Gap, Harm, Link, Seen, Unindexed, Walked};
use crate::{
    disk::{self, PIECE_LEN},
    format::{
        ALIGNMENT, Cookie, Extent, NeedleId, Row, Version,
        needle::{HEADER_LEN, Head},
    },
    volume::dat::{Dat, EARLIEST_APPEND_NS, Reader, Record, SECTOR_LEN, names},
};

/// Is told how far into the `.dat` a job has come.
pub(crate) type Progress<'a> = &'a mut dyn FnMut(u64);

/// Each with its offset.
type Heads = Vec<(u64, Head)>;

pub(super) struct Walk<'a> {
    dat: &'a Dat,
    reader: Reader<'a>,
    entries: &'a [Row],
    /// The places in `entries` of those that point at what is still ahead, by falling offset.
    ahead: Vec<usize>,
    /// Indexed records from this offset on have their checksums verified. Others always have.
    verify_from: u64,
    /// Whether the place that has been reached is known to be the start of a record.
    in_chain: bool,
    /// The newest append time in the chain.
    chain_ns: u64,
    walked: Walked,
}

impl<'a> Walk<'a> {
    pub(super) fn new(dat: &'a Dat, entries: &'a [Row], verify_from: u64, last_append_ns: u64) -> Self {
        let mut ahead: Vec<_> = (0..entries.len()).rev().collect();
        ahead.sort_by_key(|&number| std::cmp::Reverse(entries[number].offset));
        let walked = Walked { seen: vec![Seen::Unconfirmed; entries.len()], ..Walked::default() };
        let reader = Reader::new(dat, PIECE_LEN);
        Self { dat, reader, entries, ahead, verify_from, in_chain: true, chain_ns: last_append_ns, walked }
    }

    /// A record must start at `offset`.
    pub(super) fn run(mut self, mut offset: u64, progress: Progress) -> disk::Result<Walked> {
        self.walked.confirmed_end = offset;
        let mut here = Vec::new();
        while offset < self.dat.len {
            here.clear();
            while let Some(number) = self.ahead.pop_if(|number| self.entries[*number].offset <= offset) {
                here.extend((self.entries[number].offset == offset).then_some(number));
            }
            offset = self.step(offset, &here)?;
            progress(offset);
        }
        self.walked.last_append_ns = self.chain_ns;
        self.walked.cookies = self.disputed_cookies()?;
        Ok(self.walked)
    }

    /// Accounts for what starts at `offset`, where the entries `here` point, and returns its end.
    fn step(&mut self, offset: u64, here: &[usize]) -> disk::Result<u64> {
        let claimed = here.iter().map(|&number| self.entries[number].size).max().unwrap_or(0);
        self.reader.expect_record_of(claimed.max(0).cast_unsigned());
        let head = self.reader.head(offset)?;
        if let Some(head) = head
            && let Some(end) = self.indexed(offset, head, here)?
        {
            return Ok(end);
        }
        self.reader.expect_record_of(0);
        if let Some(record) = self.whole(offset, self.in_chain)? {
            // Zeros in its size make any header look like a tombstone's, and there is no data to prove otherwise.
            let is_in_doubt = record.head.size == 0 && claimed > 0 && record.end() < self.dat.len;
            if !is_in_doubt || self.whole(record.end(), true)?.is_some() {
                let later = record.append_at_ns() > self.chain_ns;
                self.note(&record, if self.in_chain { Link::Chained } else { Link::Found { later } });
                return Ok(record.end());
            }
        }
        if let Some(end) = self.bridged(here)? {
            return Ok(end);
        }
        match head {
            Some(head) if self.in_chain && self.is_borne_out(offset, head)? => {
                self.note_damaged(offset, head)
            }
            _ => self.gap(offset, head),
        }
    }

    /// Whether the length in the header of a damaged record is right, whatever its data looks like. If Go has
    /// written on behind half a record, one of the later ones may happen to end where that would have.
    fn is_borne_out(&mut self, start: u64, head: Head) -> disk::Result<bool> {
        let end = start + head.record_len();
        let leads_on = end == self.dat.len || (end < self.dat.len && self.whole(end, true)?.is_some());
        if head.size == 0 || !leads_on || self.has_indexed_record_before(end)? {
            return Ok(false);
        }
        for offset in (start + ALIGNMENT..end).step_by(ALIGNMENT as usize) {
            let ends_there =
                self.reader.head(offset)?.is_some_and(|inner| offset + inner.record_len() == end);
            if ends_there && self.whole(offset, false)?.is_some() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn note_damaged(&mut self, offset: u64, head: Head) -> disk::Result<u64> {
        let (record, harm) =
            (self.reader.record(offset, head)?, self.harm(Extent { offset, size: head.size })?);
        self.note(&record, Link::Damaged(harm));
        Ok(record.end())
    }

    /// The end of the record with this `head`, if one of the entries `here` is for it.
    fn indexed(&mut self, offset: u64, head: Head, here: &[usize]) -> disk::Result<Option<u64>> {
        let entries = self.entries;
        let naming = || here.iter().copied().filter(|&number| names(entries[number], &head));
        let extent = Extent { offset, size: head.size };
        if naming().next().is_none() {
            return Ok(None);
        }
        let fits = self.dat.holds(extent);
        let record = fits.then(|| self.reader.record(offset, head)).transpose()?;
        // Go writes on behind half a record, whose entry may have survived.
        if self.has_indexed_record_before(extent.end(self.dat.version()))? {
            return Ok(None);
        }
        let Some(record) = record else {
            naming().for_each(|number| self.walked.seen[number] = Seen::CutShort);
            return Ok(None);
        };

        let is_in_question = offset >= self.verify_from || record.checksum().0 == 0;
        let is_damaged = head.size > 0 && is_in_question && !self.passes(&record)?;
        let harm = is_damaged.then(|| self.harm(extent)).transpose()?;
        for number in naming() {
            self.walked.seen[number] = match (harm, entries[number].size) {
                (Some(harm), 1..) => Seen::Damaged(harm),
                (_, 0) if record.is_surely_a_tombstone() => Seen::Tombstone,
                _ => Seen::Record,
            };
        }
        if naming().any(|number| !matches!(self.walked.seen[number], Seen::Damaged(_))) {
            self.walked.confirmed_end = record.end();
            self.chain_ns = self.chain_ns.max(record.append_at_ns());
        }
        self.in_chain = true;
        Ok(Some(record.end()))
    }

    /// The end of a damaged record, if one of the entries `here` gives it.
    fn bridged(&mut self, here: &[usize]) -> disk::Result<Option<u64>> {
        for &number in here.iter().rev() {
            let row = self.entries[number];
            let Some(extent) = row.record().filter(|&extent| self.dat.holds(extent)) else { continue };
            let end = extent.end(self.dat.version());
            if row.id != NeedleId(0) && row.size >= -1 && !self.has_indexed_record_before(end)? {
                self.walked.seen[number] = Seen::Damaged(self.harm(extent)?);
                // With the header gone, it takes a second entry to bear the length out.
                self.in_chain = self.ahead.last().is_some_and(|&next| self.entries[next].offset == end);
                return Ok(Some(end));
            }
        }
        Ok(None)
    }

    /// Goes on to the next whole record, or the next place that an entry points at.
    fn gap(&mut self, start: u64, head: Option<Head>) -> disk::Result<u64> {
        let limit = self.ahead.last().map_or(u64::MAX, |&next| self.entries[next].offset).min(self.dat.len);
        let mut is_zeros = self.reader.is_zeros(start..limit.min(start + ALIGNMENT))?;
        let mut end = start + ALIGNMENT;
        while end < limit {
            // A record starts no sooner than the last eight bytes of a run of zeros.
            let block = end..limit.min(end + 8 * SECTOR_LEN);
            if block.end - block.start > 2 * ALIGNMENT && self.reader.is_zeros(block.clone())? {
                end = (block.end - ALIGNMENT) / ALIGNMENT * ALIGNMENT;
            }
            if self.whole(end, false)?.is_some() {
                break;
            }
            is_zeros &= self.reader.is_zeros(end..limit.min(end + ALIGNMENT))?;
            end += ALIGNMENT;
        }
        let end = end.min(limit);
        // With no whole record in it, nothing but the headers' sizes has to be right.
        let (is_in_step, heads) = self.steps(start, end)?;
        if let Some(heads) = heads.filter(|_| self.in_chain && is_in_step) {
            heads.into_iter().try_for_each(|(offset, head)| self.note_damaged(offset, head).map(drop))?;
            return Ok(end);
        }

        let has_zeros = self.has_zeros(start..end)?;
        let is_cut_short = self.in_chain && head.is_some_and(|head| start + head.record_len() > self.dat.len);
        let id = self.reader.bytes(start..self.dat.len.min(start + HEADER_LEN))?.get(4..12);
        let id = NeedleId(id.and_then(|id| id.try_into().ok()).map_or(0, u64::from_be_bytes));
        match self.walked.gaps.last_mut().filter(|last| last.range.end == start) {
            Some(last) => {
                (last.range.end, last.is_zeros) = (end, last.is_zeros && is_zeros);
                last.has_zeros |= has_zeros;
            }
            None => self.walked.gaps.push(Gap {
                range: start..end,
                is_zeros,
                has_zeros,
                is_in_step,
                is_cut_short,
                id,
            }),
        }
        self.in_chain = false;
        Ok(end)
    }

    /// Whether the sizes in what should be headers lead from `start` exactly to `end`, and those headers, if all
    /// are of needles.
    fn steps(&mut self, start: u64, end: u64) -> disk::Result<(bool, Option<Heads>)> {
        const MAX_ZEROS: u64 = 16 << 20;
        let (version, mut heads, mut offset) = (self.dat.version(), Some(Vec::new()), start);
        while offset + HEADER_LEN <= end && (heads.is_some() || end - start <= MAX_ZEROS) {
            let header = self.reader.bytes(offset..offset + HEADER_LEN)?;
            let Ok(head) = Head::parse(header, Version::V1) else { break };
            // As far as anything here goes, all of the body is data.
            let head = Head { version, data_len: head.size.saturating_sub(4), ..head };
            heads = heads.filter(|_| head.size > 4 && head.id != NeedleId(0));
            heads.iter_mut().for_each(|heads| heads.push((offset, head)));
            offset += head.record_len();
        }
        Ok((offset == end, heads))
    }

    /// The record at `offset`, if it passes all checks. Out of the chain, it must be no coincidence of other bytes.
    fn whole(&mut self, offset: u64, in_chain: bool) -> disk::Result<Option<Record>> {
        let fits = |head: &Head| self.dat.holds(Extent { offset, size: head.size });
        let Some(head) = self.reader.head(offset)?.filter(fits) else { return Ok(None) };
        if head.id == NeedleId(0) && head.data_len == 0 {
            return Ok(None);
        }
        let record = self.reader.record(offset, head)?;
        let is_whole = match (head.data_len, head.version) {
            (1.., _) => self.passes(&record)?,
            // There is no data to check, and zeros would pass for the rest of the record.
            (0, Version::V3) if in_chain => record.append_at_ns() != 0,
            (0, Version::V3) => (EARLIEST_APPEND_NS..1 << 63).contains(&record.append_at_ns()),
            (0, _) => in_chain && head.size == 0,
        };
        Ok(is_whole.then_some(record))
    }

    fn passes(&mut self, record: &Record) -> disk::Result<bool> {
        // No checksum covers the cookie, which may be all that a lost sector held of a record.
        let lost_its_start = record.head.cookie == Cookie(0)
            && (record.offset % SECTOR_LEN == SECTOR_LEN - ALIGNMENT || record.head.id == NeedleId(0));
        Ok(!(lost_its_start && record.offset >= self.verify_from) && self.reader.verifies(record)?)
    }

    fn harm(&mut self, extent: Extent) -> disk::Result<Harm> {
        let starts_in_zeros = self.reader.is_zeros(extent.offset..extent.offset + HEADER_LEN)?;
        Ok(match (starts_in_zeros, self.reader.ends_in_zeros(extent)?) {
            (true, true) => Harm::Wiped,
            (false, true) => Harm::EndsInZeros,
            (_, false) if self.has_zeros(extent.offset..extent.end(self.dat.version()))? => Harm::HasZeros,
            (_, false) => Harm::Rot,
        })
    }

    /// A sector that was never written covers at least one aligned word of each record that it touches.
    fn has_zeros(&mut self, range: Range<u64>) -> disk::Result<bool> {
        for start in range.clone().step_by(PIECE_LEN) {
            let piece = self.reader.bytes(start..range.end.min(start + PIECE_LEN as u64))?;
            if piece.as_chunks().0.contains(&[0; ALIGNMENT as usize]) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn has_indexed_record_before(&self, end: u64) -> disk::Result<bool> {
        let rows = self.ahead.iter().rev().map(|&number| self.entries[number]);
        for row in rows.take_while(|row| row.offset < end) {
            if self.dat.head_of(row)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn note(&mut self, record: &Record, link: Link) {
        if link == Link::Chained {
            self.chain_ns = self.chain_ns.max(record.append_at_ns());
        }
        let (Head { id, size, cookie, .. }, offset) = (record.head, record.offset);
        let checksum = record.checksum();
        self.walked.unindexed.push(Unindexed { id, offset, size, cookie, checksum, link, is_in_sdx: false });
    }

    fn disputed_cookies(&self) -> disk::Result<HashMap<NeedleId, Cookie>> {
        let entries = || self.entries.iter().zip(&self.walked.seen);
        let mut disputed = HashSet::new();
        for (row, _) in entries().filter(|(_, seen)| **seen == Seen::Unconfirmed) {
            let records = &self.walked.unindexed;
            if let Ok(at) = records.binary_search_by_key(&row.offset, |record| record.offset) {
                disputed.extend([row.id, records[at].id]);
            }
        }
        let mut cookies = HashMap::new();
        for (&row, _) in entries().filter(|(row, seen)| **seen == Seen::Record && row.size >= 0) {
            if disputed.contains(&row.id) {
                cookies.extend(self.dat.head_of(row)?.map(|head| (row.id, head.cookie)));
            }
        }
        Ok(cookies)
    }
}
