//! `fix`: rebuilds and converts indexes, in folders that it has to itself.

use std::{io::ErrorKind, os::unix::fs::MetadataExt, path::Path};

use super::{
    ToolError,
    arguments::Fix,
    check,
    folders::{Folders, Found, Place},
    holders,
    output::{self, Output},
    report::{Report, Verdict},
    shards,
};
use crate::{
    disk::{Disk, FolderLock},
    format::OffsetWidth,
    volume::{self, FixError, Fixed, Offline, OpenError, Progress},
};

pub(super) fn run(arguments: &Fix) -> Result<Verdict, ToolError> {
    // Every file that is deleted is logged with its size.
    let _ =
        tracing_subscriber::fmt().without_time().with_target(false).with_writer(std::io::stderr).try_init();
    let folders = Folders::new(Disk::real(), &arguments.common)?;
    let _locks = take(&folders)?;
    let volumes = folders.find(&arguments.volumes)?;
    let mut output = Output::new(arguments.common.json, volumes.iter().map(Found::bulk).sum());
    for found in &volumes {
        remove_unfinished(&folders, found)?;
        let shares_index = arguments.common.index_dir.is_some() && found.plain().count() > 1;
        for place in found.plain() {
            output.report(&found.name, place.dat_len(), |progress| {
                let mut report = Report::new(place, "plain");
                if shares_index && !place.has("idx") {
                    let message = "it is in several folders, and nothing tells whose the .idx in -dir.idx is";
                    report.add(Verdict::Failed, "duplicate", message);
                } else if let Err(error) = fix_plain(&folders, place, arguments.width, &mut report, progress)
                {
                    let needs_width = matches!(error, FixError::Open(OpenError::UnknownWidth));
                    let advice = if needs_width { "; -offsetBytes settles that" } else { "" };
                    report.add(Verdict::Failed, "refused", format_args!("{error}{advice}"));
                }
                report
            })?;
        }
        if let Some(place) = found.encoded().next() {
            output.report(&found.name, found.encoded().map(Place::shards_len).sum(), |progress| {
                let mut report = Report::new(place, "encoded");
                if let Err(error) = shards::convert(&folders, &found.name, arguments.width, &mut report) {
                    report.add(Verdict::Failed, "refused", error);
                } else {
                    shards::check(&folders, &found.name, &mut report, progress);
                }
                report
            })?;
        }
        for place in found.strays() {
            let report = check::check_strays(found, place);
            if report.verdict != Verdict::Sound {
                output.report(&found.name, 0, |_| report)?;
            }
        }
    }
    Ok(output.finish()?)
}

/// Makes sure that no server runs on the folders, and that none of ours starts.
fn take(folders: &Folders) -> Result<Vec<FolderLock>, ToolError> {
    let mut locks = Vec::new();
    for dir in folders.dirs() {
        match folders.disk.lock(dir) {
            Ok(lock) => locks.push(lock),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Err(ToolError::Locked(dir.into())),
            Err(error) => output::warn(format_args!("nothing keeps a server out of this folder: {error}")),
        }
        warn_of_another_owner(dir);
    }
    holders::find(folders).map_or(Ok(locks), |holder| Err(ToolError::Held(holder)))
}

fn warn_of_another_owner(dir: &Path) {
    let user = rustix::process::geteuid().as_raw();
    if let Some(owner) = dir.metadata().ok().map(|folder| folder.uid()).filter(|&owner| owner != user) {
        output::warn(format_args!(
            "{dir:?} belongs to user {owner}, and new files will belong to user {user}; \
             a server needs to be able to write them"
        ));
    }
}

fn remove_unfinished(folders: &Folders, found: &Found) -> Result<(), ToolError> {
    let extensions = found.places.iter().flat_map(|place| &place.extensions).chain(&found.apart);
    for file in extensions.map(|extension| found.name.file(extension)).filter(|file| Disk::is_staged(file)) {
        for dir in folders.dirs() {
            folders.disk.delete(&dir.join(&file), "it was never finished")?;
        }
    }
    Ok(())
}

fn fix_plain(
    folders: &Folders,
    place: &Place,
    wanted: Option<OffsetWidth>,
    report: &mut Report,
    progress: Progress,
) -> Result<(), FixError> {
    Offline::settle(&place.files)?;
    let volume = Offline::open(place.files.clone(), wanted, || folders.usual_width())?;
    report.note_tier(&volume);
    volume.info.iter().for_each(|info| check::check_replication(report, info));
    if !volume.has_sound_superblock() {
        report.note("superblock", "wrote a new superblock");
    }
    let (had_index, before, after) = (volume.has_index(), volume.width, wanted.unwrap_or(volume.width));
    let Fixed { survey, wrote_index, wrote_info, set_aside } = volume.fix(after, progress)?;

    report.count(after, survey.totals.files - survey.totals.deleted);
    if let volume::Verdict::Suspect(doubt) = survey.verdict {
        report.note("suspect", format_args!("decided this without proof: {doubt}"));
    }
    if wrote_index {
        let (added, dropped) = (survey.findings.unindexed, survey.findings.bad_entries);
        let how = if had_index { "replaced the .idx" } else { "found no .idx, and wrote one" };
        report.note("rebuilt", format_args!("{how} (entries added: {added}, dropped: {dropped})"));
    }
    if before != after {
        report.note("converted", format_args!("changed {before} offsets to {after} ones"));
    }
    if wrote_info {
        report.note("vif", "wrote the .vif");
    }
    if let len @ 1.. = survey.findings.tail.end - survey.findings.tail.start {
        report.note("tail", format_args!("cut the {len} bytes after the last whole record off the .dat"));
    }
    let kept = set_aside.iter().map(|path| format!("kept the old bytes in {path:?}"));
    report.add_all(Verdict::Sound, "set-aside", kept);
    report.add_damage(&survey);
    Ok(())
}
