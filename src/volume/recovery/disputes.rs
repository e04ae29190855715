//! An entry and the header of its record have different ids, and no checksum covers either.
//!
//! Go goes by the entry, and so do reads here. That is safe for as long as no vacuum would drop a record that
//! is live if the header is right.

use super::{
    draft::Draft,
    evidence::{Seen, Unindexed},
    pairing::{Pairing, is_flipped, is_zeroed},
    verdict::{Counsel, Doubt, IfUnknown},
};
use crate::{
    format::{Cookie, NeedleId, Row},
    volume::dat::VACUUM_COOKIE,
};

/// A master deals ids in order, so neighbouring entries have ids that are about equally far from each other.
const FAR: u64 = 16;

/// Decides about entry `number`, which leads to the unindexed record `at`.
pub(super) fn settle(draft: &mut Draft, pairing: &Pairing, number: usize, at: usize, counsel: Counsel) {
    let evidence = draft.evidence;
    let (row, record) = (evidence.entries[number], &evidence.walked.unindexed[at]);
    // All records of one id have one cookie.
    let has_its_cookie = |id| {
        let cookie = evidence.walked.cookies.get(&id).filter(|_| record.cookie != Cookie(0));
        cookie.map(|&cookie| cookie == record.cookie)
    };
    let (of_entry, of_header) = (has_its_cookie(row.id), has_its_cookie(record.id));
    let header_is_wrong = of_header == Some(false) && of_entry != Some(false);
    let (replaced, other) = (draft.live(row.id), draft.live(record.id));

    if row.size < 0 {
        if other.is_none() || header_is_wrong || record.cookie == VACUUM_COOKIE {
            return draft.push(row);
        }
        if replaced.is_none() || of_entry == Some(false) {
            draft.keep_copy(other);
            follow_header(draft, Row::delete(record.id, record.offset));
            draft.decision.meanwhile.extend(other.map(|extent| (record.id, Row::put(record.id, extent))));
            draft.decision.meanwhile.insert(row.id, row);
        } else {
            follow_entry(draft, row, record);
        }
        return leave_open(draft, row, record);
    }

    let is_flipped = is_flipped(row.id.0, record.id.0);
    let last_entry = |id| pairing.last_entry.get(&id).copied();
    let has_own_entry = last_entry(record.id).is_some_and(|last| evidence.walked.seen[last] == Seen::Record);
    // `WriteNeedleBlob` can file one needle's record under another id.
    let is_a_copy = has_own_entry && of_header == Some(true) && !is_flipped;
    let is_stray = counsel == Counsel::Operator && !is_a_copy && is_far_off(draft, number, record.id);
    if record.is_in_sdx || is_stray || (is_flipped && replaced.is_some() && of_entry == Some(false)) {
        return follow_header(draft, Row::put(record.id, record.extent()));
    }
    let is_superseded = |id| last_entry(id) > Some(number);
    let would_drop_one = replaced.is_some() || (is_superseded(row.id) && !is_superseded(record.id));
    // Otherwise an entry from before a vacuum may have met the record that took its place.
    let looks_like_rot = is_flipped || is_zeroed(record.id.0, row.id.0) || evidence.superblock.revision == 0;
    if !header_is_wrong && !is_a_copy && (would_drop_one || !(looks_like_rot || has_own_entry)) {
        draft.keep_copy(Some(record.extent()));
        follow_entry(draft, row, record);
        return leave_open(draft, row, record);
    }
    draft.push(row);
    if !is_a_copy {
        draft.decision.findings.damaged.insert(row.id, row);
    }
    if !header_is_wrong && !has_own_entry {
        draft.ask_about(record.id, IfUnknown::Keep);
    }
}

fn follow_header(draft: &mut Draft, row: Row) {
    draft.decision.findings.bad_entries += 1;
    draft.decision.findings.unindexed += 1;
    draft.push(row);
}

/// Makes the header agree, and keeps the version that the entry supersedes.
fn follow_entry(draft: &mut Draft, row: Row, record: &Unindexed) {
    draft.keep_copy(draft.live(row.id));
    draft.decision.repair.relabelled.push((record.offset, row.id));
    draft.push(row);
}

fn leave_open(draft: &mut Draft, row: Row, record: &Unindexed) {
    draft.decision.raise(Doubt::Disputed(record.offset));
    draft.ask_about(row.id, IfUnknown::Keep);
    draft.ask_about(record.id, IfUnknown::Keep);
}

/// Whether the entry's id is nowhere near those of its neighbours, while the header's is.
fn is_far_off(draft: &Draft, number: usize, header: NeedleId) -> bool {
    let entries = &draft.evidence.entries;
    let neighbours = [number.wrapping_sub(1), number + 1].into_iter().filter_map(|at| entries.get(at));
    let distance = |id: NeedleId| neighbours.clone().map(|row| row.id.0.abs_diff(id.0)).min().unwrap_or(0);
    distance(entries[number].id) > distance(header).max(1).saturating_mul(FAR)
}
