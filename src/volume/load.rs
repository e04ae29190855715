//! From a volume's local files to what it serves from: examined, and repaired where that is proven right.

use std::sync::Arc;

use parking_lot::RwLock;

use super::{
    Appender, DatFile, OpenError, Snapshot, VolumeFiles,
    age::NewestWrite,
    recovery::{Counsel, Decision, Depth, Doubt, Stored, Verdict},
    snapshot::Contents,
    synced::{Note, Noted},
};
use crate::{
    disk::{self, File},
    format::{OffsetWidth, ReplicaPlacement, VolumeInfo},
};

pub(super) struct Loaded {
    pub(super) appender: Appender,
    pub(super) halted: bool,
    pub(super) guessed: bool,
    pub(super) doubt: Option<Doubt>,
    /// Whether the index is known to be this `.dat`'s.
    pub(super) index_belongs: bool,
    pub(super) noted: Option<Note>,
}

pub(super) fn local(
    files: &VolumeFiles,
    info: &VolumeInfo,
    declared_width: Option<OffsetWidth>,
    usual_width: impl FnOnce() -> OffsetWidth,
) -> Result<Loaded, OpenError> {
    let stored = Stored::open(files, info, declared_width, |told| Ok(told?.unwrap_or_else(usual_width)))?;
    let counsel = if has_replicas(&stored, info)? { Counsel::Replicas } else { Counsel::Nobody };
    let decision = stored.examine(Depth::Bounded, counsel, &mut |_| ())?;
    Ok(finish(files, stored, decision)?)
}

/// Whether the volume should have any, for all that its files say.
fn has_replicas(stored: &Stored, info: &VolumeInfo) -> disk::Result<bool> {
    let placement = info.placement().unwrap_or(stored.dat.superblock.placement);
    Ok(placement != ReplicaPlacement::default() || stored.is_guessed()?)
}

/// Carries the `decision` out, unless the volume is suspect.
pub(super) fn finish(
    files: &VolumeFiles,
    mut stored: Stored,
    mut decision: Decision,
) -> disk::Result<Loaded> {
    let (id, verdict, had_index) = (files.name.id, decision.verdict(), stored.idx.is_some());
    let modified_at = stored.dat.file.stat()?.modified;
    let mut halted = !stored.writable;
    if halted {
        tracing::warn!("volume {id} is read-only, because its files are");
    } else if !matches!(verdict, Verdict::Suspect(_)) {
        // What a vacuum has left may have the only copy of what is lost here.
        let kept = if decision.findings.lost.is_empty() { Ok(()) } else { files.set_leftovers_aside() };
        match kept.and_then(|()| stored.repair(&mut decision)) {
            Ok(salvaged) if verdict == Verdict::Repairable => {
                let kept = salvaged
                    .first()
                    .map(|path| format!("; the old bytes kept in {path:?}"))
                    .unwrap_or_default();
                let more = if salvaged.len() > 1 { " and beside it" } else { "" };
                tracing::warn!("recovered volume {id}: {}{kept}{more}", decision.findings);
            }
            Ok(_) => {}
            Err(error) => {
                tracing::error!("volume {id} is read-only, because it cannot be repaired: {error}");
                halted = true;
            }
        }
    }
    let doubt = decision.doubt();
    let takes_changes = !halted && doubt.is_none();
    let entries = stored.entries()?;
    let written = NewestWrite::stored(&stored.dat, entries.as_ref(), stored.noted, files.disk().now())?;

    // A note that no longer holds must not mislead the next start. A volume of Go's gets none before our first change.
    let mut noted = stored.noted.holding();
    let is_outdated = verdict == Verdict::Repairable || (noted.is_none() && stored.noted != Noted::Absent);
    if takes_changes
        && is_outdated
        && let (Some(idx), Some(entries)) = (&stored.idx, &entries)
    {
        let index_was_lost =
            !had_index || stored.noted.of_this_volume().is_some_and(|note| note.index_was_lost);
        let (dat_len, entries) = (stored.dat.len, entries.row_count());
        let note = Note { dat_len, entries, written_at: written.at, index_was_lost };
        let write = || {
            [&stored.dat.file, idx].into_iter().try_for_each(File::sync)?;
            note.replace(files, &stored.dat)
        };
        noted = write().map(|()| note).inspect_err(|error| tracing::warn!("volume {id}: {error}")).ok();
    }

    let last_append_ns = decision.last_append_ns();
    let contents = Contents {
        index: decision.into_index().into(),
        laps: stored.laps.clone(),
        dat_len: if takes_changes { stored.append_offset() } else { stored.dat.len },
        idx_len: stored.idx.as_ref().map(File::stat).transpose()?.map_or(0, |stat| stat.len),
        modified_at,
        written,
    };
    let guessed = stored.is_guessed()?;
    let snapshot = Snapshot {
        superblock: stored.dat.superblock,
        width: stored.width,
        dat: DatFile::Local(stored.dat.file),
        contents: Arc::new(RwLock::new(contents)),
        lost_a_page: false.into(),
    };
    let appender =
        Appender { snapshot: Arc::new(snapshot), idx: stored.idx.filter(|_| takes_changes), last_append_ns };
    let index_belongs = !doubt.is_some_and(Doubt::is_of_whole_index);
    Ok(Loaded { appender, halted, guessed, doubt, index_belongs, noted })
}
