//! Deciding whether a volume's index and its `.dat` agree, and what to do if they do not. The server, its jobs,
//! `check` and `fix` all come here, so they cannot disagree.
//!
//! 1. **Gather** [`evidence`], changing nothing: [`skim`] takes the entries that samples bear out, and [`walk`] goes
//!    along the rest of the `.dat`.
//! 2. **[`decide`]**, in a pure function: the volume is sound, provably repairable or suspect. [`replicas`] may then
//!    supply the proof that the files lack.
//! 3. **Carry out** the [`repair`].

mod decide;
mod disputes;
mod draft;
mod evidence;
mod foreign;
mod gather;
mod overwritten;
mod pairing;
mod repair;
mod replicas;
mod skim;
mod stored;
mod superblock;
mod unindexed;
mod verdict;
mod walk;
pub(super) mod width;

pub(super) use evidence::History;
pub(super) use gather::{Depth, SHORT_DAT_LEN, examine_entries};
pub(super) use overwritten::Overwritten;
pub(crate) use replicas::Replicas;
pub(super) use stored::{Stored, open_as_allowed};
pub(super) use superblock::write as write_superblock;
pub(super) use verdict::{Counsel, Decision};
pub(crate) use verdict::{Doubt, Findings, Verdict};
pub(crate) use walk::Progress;
