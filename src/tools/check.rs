//! `check`: verifies folders through a disk that refuses every change.

use std::{collections::BTreeSet, io::ErrorKind};

use super::{
    ToolError,
    arguments::Check,
    folders::{Folders, Found, Place},
    holders,
    output::{self, Output},
    report::{
        Report,
        Verdict::{self, Damaged, Failed, Mendable},
    },
    shards,
};
use crate::{
    disk::Disk,
    format::{ReplicaPlacement, VolumeInfo},
    volume::{self, Offline, OpenError, Progress, Survey},
};

pub(super) fn run(arguments: &Check) -> Result<Verdict, ToolError> {
    let folders = Folders::new(Disk::real().read_only(), &arguments.common)?;
    let volumes = folders.find(&arguments.volumes)?;
    if let Some(holder) = holders::find(&folders) {
        output::warn(format_args!("{holder}; changes that are under way will look like faults"));
    }
    let mut output = Output::new(arguments.common.json, volumes.iter().map(Found::bulk).sum());
    let mut ids = BTreeSet::new();
    for found in &volumes {
        for place in found.plain() {
            let is_first = ids.insert(found.name.id);
            output.report(&found.name, place.dat_len(), |progress| {
                let mut report = Report::new(place, "plain");
                if !is_first {
                    report.note(
                        "duplicate",
                        "there is another volume with this id, and a server loads only one",
                    );
                }
                add_leftovers(&mut report, place.extensions.iter().chain(&found.apart));
                // In the middle of a swap, the names may lead to one old file and one new.
                if !place.has("cpc")
                    && let Err(error) = check_plain(&folders, place, &mut report, progress)
                {
                    report.add(verdict_of(&error), "open", error);
                }
                report
            })?;
        }
        if let Some(place) = found.encoded().next() {
            output.report(&found.name, found.encoded().map(Place::shards_len).sum(), |progress| {
                let mut report = Report::new(place, "encoded");
                let only_encoded = found.encoded().filter(|place| !place.is_plain());
                add_leftovers(&mut report, only_encoded.flat_map(|place| &place.extensions));
                shards::check(&folders, &found.name, &mut report, progress);
                report
            })?;
        }
        for place in found.strays() {
            output.report(&found.name, 0, |_| check_strays(found, place))?;
        }
    }
    Ok(output.finish()?)
}

fn verdict_of(error: &OpenError) -> Verdict {
    match error {
        OpenError::Disk(error) if error.kind() == ErrorKind::PermissionDenied => Failed,
        _ => Damaged,
    }
}

fn check_plain(
    folders: &Folders,
    place: &Place,
    report: &mut Report,
    progress: Progress,
) -> Result<(), OpenError> {
    let volume = Offline::open(place.files.clone(), None, || folders.usual_width())?;
    report.note_tier(&volume);
    match &volume.info {
        _ if !place.has("vif") => report.note("vif", "there is no .vif; a server writes one"),
        Some(info) if place.files.has_valid_info()? => check_info(report, info, &volume),
        _ => report.add(Mendable, "vif", "the .vif is empty or does not parse"),
    }
    if !volume.has_sound_superblock() {
        report.add(Mendable, "superblock", "the superblock is damaged, and the records tell its version");
    }
    if volume.dat_len() > volume.width.max_volume_len() {
        let message = format!("the .dat has outgrown its {} offsets, and takes no more writes", volume.width);
        report.note("width", message);
    }
    let survey = volume.check(progress)?;
    report.count(volume.width, survey.totals.files - survey.totals.deleted);
    check_index(report, &survey, &volume);
    report.add_damage(&survey);
    Ok(())
}

fn check_info(report: &mut Report, info: &VolumeInfo, volume: &Offline) {
    let (declared, version) = (info.bytes_offset, volume.version() as u32);
    if ![0, volume.width as u32].contains(&declared) {
        let message =
            format!("the .vif says {declared}-byte offsets, and the rows have {} ones", volume.width);
        report.add(Mendable, "width", message);
    }
    if ![0, version].contains(&info.version) {
        report.add(Mendable, "vif", format_args!("the .vif says version {}, not {version}", info.version));
    }
    check_replication(report, info);
}

/// Nothing here tells what it should be.
pub(super) fn check_replication(report: &mut Report, info: &VolumeInfo) {
    if !info.replication.is_empty() && info.replication.parse::<ReplicaPlacement>().is_err() {
        report.add(
            Damaged,
            "vif",
            format_args!("the .vif has the invalid replication {:?}", info.replication),
        );
    }
}

fn check_index(report: &mut Report, survey: &Survey, volume: &Offline) {
    if let volume::Verdict::Suspect(doubt) = survey.verdict {
        report.add(
            Damaged,
            "suspect",
            format_args!("a server keeps it read-only until a replica or `fix` decides: {doubt}"),
        );
    }
    let (is_repairable, survey) = (survey.verdict == volume::Verdict::Repairable, &survey.findings);
    // A tiered volume's index cannot be rebuilt here, and it alone has the deletes.
    let verdict = if volume.local().is_some() { Mendable } else { Damaged };
    if !volume.has_index() {
        report.add(verdict, "no-index", "there is no .idx; is -dir.idx missing?");
    } else if survey.unindexed > 0 {
        report.add(verdict, "unindexed", format_args!("records that have no entry: {}", survey.unindexed));
    }
    if survey.bad_entries > 0 {
        report.add(verdict, "rows", format_args!("entries that lead to no record: {}", survey.bad_entries));
    }
    if survey.ends_in_part_of_an_entry {
        report.add(Mendable, "rows", "the .idx ends in part of an entry");
    }
    if !survey.tail.is_empty() {
        let len = survey.tail.end - survey.tail.start;
        report.add(Mendable, "tail", format_args!("the last {len} bytes of the .dat are no whole record"));
    }
    if is_repairable && report.verdict == Verdict::Sound {
        report.add(
            Mendable,
            "rows",
            "the .idx is from before the last vacuum, or has lost its first entries",
        );
    }
}

/// Files that have a volume's name, and no volume.
pub(super) fn check_strays(found: &Found, place: &Place) -> Report {
    let mut report = Report::new(place, "stray");
    add_leftovers(&mut report, &place.extensions);
    let is_elsewhere = found.plain().next().is_some() || found.encoded().next().is_some();
    if !is_elsewhere && !place.has("note") && (place.has("idx") || found.apart.contains("idx")) {
        report.add(Damaged, "no-data", "there is an .idx, but no .dat, and no .vif that names a remote one");
    } else {
        report.note("stray", format_args!("these files belong to no volume here: {:?}", place.extensions));
    }
    report
}

fn add_leftovers<'a>(report: &mut Report, extensions: impl IntoIterator<Item = &'a String>) {
    let extensions: Vec<_> = extensions.into_iter().collect();
    let is_decided = extensions.iter().any(|extension| *extension == "cpc");
    for extension in extensions {
        let (verdict, meaning) = match extension.as_str() {
            "cpc" => (Mendable, "marks a swap of files that has yet to be finished; check again after that"),
            "cpd" | "cpx" | "cpv" if !is_decided => (Mendable, "is left from a vacuum or a copy"),
            "note" => (Damaged, "marks a copy that never arrived in full; a server moves it to salvage/"),
            _ if Disk::is_staged(extension) => (Mendable, "was never finished"),
            _ => continue,
        };
        report.add(verdict, "leftover", format_args!("the .{} {meaning}", extension.escape_debug()));
    }
}
