//! What is done in the background about a volume that is suspect, or that has what a vacuum left beside it.

use super::{
    JobError, Replicas, Volume, audit, load,
    recovery::{Counsel, Decision, Depth, Doubt, Stored, Verdict},
};
use crate::{disk::Open, format::Superblock};

/// Whom a verification may ask.
#[derive(Clone, Copy)]
pub(crate) enum Witnesses<'a> {
    Replicas(&'a dyn Replicas),
    /// There should be replicas, and none has answered yet.
    Awaited,
    /// Likewise, for so long that writes which were never synced are given up.
    Overdue,
    None,
}

/// Reads all that it takes to decide about a suspect volume, and repairs it if that gives a proof. Reads go on
/// meanwhile. Returns the doubt that remains.
pub(crate) fn verify(volume: &Volume, witnesses: Witnesses) -> Result<Option<Doubt>, JobError> {
    let snapshot = volume.snapshot();
    let Some(before) = volume.status().suspect else { return Ok(None) };
    let (files, width) = (&volume.files, snapshot.width);
    // A job's doubt is about something that samples have missed.
    let depth = if before <= Doubt::Lost { Depth::AsNeeded } else { Depth::Headers };
    let examine = |counsel| -> Result<(Stored, Decision), JobError> {
        let stored =
            Stored::open(files, &files.read_info()?.unwrap_or_default(), Some(width), |_| Ok(width))?;
        let decision = stored.examine(depth, counsel, &mut |_| ())?;
        Ok((stored, decision))
    };
    let (mut stored, mut decision) = examine(match witnesses {
        Witnesses::None => Counsel::Nobody,
        _ => Counsel::Replicas,
    })?;

    match witnesses {
        Witnesses::Replicas(replicas) if stored.writable => {
            let dat = stored.dat.file.clone();
            let write = |bytes: &[u8], offset| {
                let _held = volume.hold(&snapshot)?;
                Ok(dat.write(&[bytes], offset)?)
            };
            let restored =
                decision.restore(replicas, |range| files.disk().set_aside(&dat, range).map(drop), &write)?;
            if restored > 0 {
                dat.sync()?;
                tracing::warn!(
                    "recovered volume {}: fetched {restored} records from its replicas",
                    volume.id()
                );
                (stored, decision) = examine(Counsel::Replicas)?;
            }
            decision.reconcile(&stored.dat, replicas, &write)?;
        }
        Witnesses::Overdue => decision.give_up_torn_writes(),
        _ => {}
    }

    let mut held = volume.hold(&snapshot)?;
    let loaded = load::finish(files, stored, decision)?;
    let doubt = loaded.doubt;
    volume.take_on(&mut held, loaded, doubt);
    Ok(doubt)
}

/// Disposes of the files of a vacuum or a copy that was never committed. They are deleted only if they were made
/// from this `.dat`, and every needle in that passes its checksum.
pub(crate) fn clear_leftovers(volume: &Volume) -> Result<(), JobError> {
    let (_no_vacuum, files) = (volume.vacuum_step()?, &volume.files);
    if !volume.status().has_leftovers {
        return Ok(());
    }
    let checkpoint = volume.checkpoint()?;
    let mut first_bytes = [0; Superblock::LEN];
    let cpd = files.disk().open_if_present(&files.in_data_dir("cpd"), Open::Read)?;
    let next_revision = checkpoint.snapshot.superblock.revision.wrapping_add(1);
    let is_derived = cpd.is_some_and(|cpd| match cpd.read_exact(&mut first_bytes, 0) {
        Ok(()) => Superblock::parse(first_bytes).is_ok_and(|superblock| superblock.revision == next_revision),
        Err(_) => cpd.stat().is_ok_and(|stat| stat.len == 0),
    });
    let is_intact = || {
        let examined = audit::examine(volume, &checkpoint, Depth::Checksums);
        examined.is_ok_and(|(verdict, findings)| verdict == Verdict::Sound && findings.damaged.is_empty())
    };
    let is_redundant = is_derived && is_intact();

    let _held = volume.hold(&checkpoint.snapshot)?;
    if is_redundant { files.abandon_swap() } else { files.set_leftovers_aside() }?;
    volume.marks.lock().has_leftovers = false;
    Ok(())
}
