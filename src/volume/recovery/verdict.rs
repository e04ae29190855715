//! What is concluded about a volume.

use std::{
    collections::{BTreeMap, HashMap},
    fmt,
    ops::Range,
};

use super::repair::Repair;
use crate::{
    format::{NeedleId, Row},
    index::Index,
};

/// Why a volume is suspect. Where there are several reasons, the last of these stands for all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub(crate) enum Doubt {
    #[error("some of its records are torn, and its replicas have yet to be asked for them")]
    Torn,
    #[error("its .dat lacks records that its index lists, and no replica has supplied them")]
    Lost,
    #[error("its .dat has lost all of its records")]
    Emptied,
    #[error("the record at offset {0} and its index entry have different ids")]
    Disputed(u64),
    #[error("the whole record at offset {0} has no index entry, and no later one supersedes it")]
    Unnamed(u64),
    #[error("its .dat is damaged at offset {0}, and no index entry tells what was there")]
    Gap(u64),
    #[error("its index and its .dat disagree, and have yet to be compared in full")]
    Unverified,
    #[error("its index was not made for this .dat")]
    ForeignIndex,
    #[error("its .dat is from before a vacuum that the volume has had")]
    OlderData,
}

impl Doubt {
    /// A word for a metric's label.
    pub(crate) fn code(self) -> &'static str {
        match self {
            Self::Torn => "torn",
            Self::Lost => "lost_records",
            Self::Emptied => "emptied",
            Self::Disputed(_) => "disputed_id",
            Self::Unnamed(_) => "unindexed_record",
            Self::Gap(_) => "gap",
            Self::Unverified => "unverified",
            Self::ForeignIndex => "foreign_index",
            Self::OlderData => "older_data",
        }
    }

    /// Whether an entry that leads to another id's record may simply be another `.dat`'s.
    pub(in crate::volume) fn is_of_whole_index(self) -> bool {
        self >= Self::ForeignIndex
    }

    /// Whether any needle may be affected, and not just those that can be named.
    pub(super) fn is_of_any_needle(self) -> bool {
        matches!(self, Self::Emptied | Self::Gap(_)) || self.is_of_whole_index()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Sound,
    Repairable,
    Suspect(Doubt),
}

/// Who could settle what the files leave open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::volume) enum Counsel {
    Nobody,
    /// Nothing is given up as lost before they have been asked.
    Replicas,
    /// An operator has asked for the best that can be made of the files.
    Operator,
}

/// What becomes of a needle in question that no replica has heard of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum IfUnknown {
    Keep,
    /// It had no entry here either, so no server has ever served it.
    Delete,
}

#[derive(Default)]
pub(in crate::volume) struct Decision {
    pub(super) doubt: Option<Doubt>,
    pub(super) index_is_foreign: bool,
    /// Of a suspect volume, this is a guess: it takes replicas or an operator to have it carried out.
    pub(super) repair: Repair,
    /// As it will be after the repair, but for the stand-ins.
    pub(super) index: Index,
    pub(super) last_append_ns: u64,
    /// What reads go by for as long as the volume is suspect, where that is not the guess.
    pub(super) meanwhile: HashMap<NeedleId, Row>,
    /// Likewise in place of the whole guess.
    pub(super) served: Option<Index>,
    pub(super) questions: BTreeMap<NeedleId, IfUnknown>,
    /// The entries whose records a replica's could replace where they lie.
    pub(super) restorable: BTreeMap<NeedleId, Row>,
    pub(in crate::volume) findings: Findings,
}

/// What is wrong with the files, for reports.
#[derive(Debug, Default)]
pub(crate) struct Findings {
    /// Records that get an entry.
    pub(crate) unindexed: u64,
    /// Entries that are dropped or corrected.
    pub(crate) bad_entries: u64,
    pub(crate) ends_in_part_of_an_entry: bool,
    /// Where records may have been, apart from the tail.
    pub(crate) stretches: Vec<Range<u64>>,
    /// What follows the last record.
    pub(crate) tail: Range<u64>,
    /// The last entries of their needles, whose records are not there.
    pub(crate) lost: BTreeMap<NeedleId, Row>,
    /// Likewise, whose records fail their checks.
    pub(crate) damaged: BTreeMap<NeedleId, Row>,
    /// Damaged records of needles that were overwritten or deleted later.
    pub(crate) damaged_garbage: u64,
    /// Whole records that an index sorted by a tool leaves out, and that it may have lost instead.
    pub(crate) left_out: Vec<Range<u64>>,
}

impl Decision {
    pub(in crate::volume) fn verdict(&self) -> Verdict {
        match self.doubt {
            Some(doubt) => Verdict::Suspect(doubt),
            None if self.repair.is_empty() => Verdict::Sound,
            None => Verdict::Repairable,
        }
    }

    pub(in crate::volume) fn doubt(&self) -> Option<Doubt> {
        self.doubt
    }

    pub(in crate::volume) fn last_append_ns(&self) -> u64 {
        self.last_append_ns
    }

    pub(in crate::volume) fn changes_index(&self) -> bool {
        self.repair.changes_index()
    }

    pub(super) fn raise(&mut self, doubt: Doubt) {
        self.doubt = self.doubt.max(Some(doubt));
    }

    /// Stops waiting for replicas, if all that they might have is writes that were never promised.
    pub(in crate::volume) fn give_up_torn_writes(&mut self) {
        self.doubt = self.doubt.filter(|&doubt| doubt != Doubt::Torn);
    }

    /// What the volume serves from: the repaired index, or else the one for as long as it is suspect.
    pub(in crate::volume) fn into_index(mut self) -> Index {
        if self.doubt.is_none() {
            return self.into_repaired_index();
        }
        self.served.take().unwrap_or_else(|| {
            let meanwhile = std::mem::take(&mut self.meanwhile);
            let mut index = self.into_repaired_index();
            meanwhile.into_values().for_each(|row| index.apply(row));
            index
        })
    }

    pub(in crate::volume) fn into_repaired_index(self) -> Index {
        let Self { repair, mut index, .. } = self;
        repair.stand_in_entries().for_each(|row| index.apply(row));
        index
    }
}

/// What the repair comes to.
impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const MAX_NAMED: usize = 100;
        let Self { unindexed, bad_entries, tail, lost, .. } = self;
        write!(f, "{unindexed} index entries added, {bad_entries} dropped or corrected")?;
        if !tail.is_empty() {
            write!(
                f,
                "; the .dat cut from {} to {} bytes, the end of its last whole record",
                tail.end, tail.start
            )?;
        }
        if !lost.is_empty() {
            let ids = Vec::from_iter(lost.keys().take(MAX_NAMED).map(ToString::to_string)).join(", ");
            write!(f, "; the last writes of {} needles lost ({ids})", lost.len())?;
        }
        Ok(())
    }
}
