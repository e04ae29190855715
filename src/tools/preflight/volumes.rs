//! What loading would do to each volume.

use std::collections::HashSet;
use std::{path::Path, time::SystemTime};

use super::{
    directories::writable,
    findings::{Findings, Level, Subject},
};
use crate::{
    cluster::Choice,
    disk,
    erasure::{self, EncodedVolume, plan},
    format::{OffsetWidth, RemoteFile, ShardSet, VolumeId, VolumeInfo, VolumeName},
    tools::{
        ToolError,
        folders::{Folders, Found, Place},
    },
    volume::{Forecast, Offline, OpenError},
};

/// What the other checks need to know of the volumes.
#[derive(Default)]
pub(super) struct Holdings {
    pub(super) widths: Vec<(VolumeId, OffsetWidth)>,
    /// Those of them whose index has no entry.
    pub(super) empty: HashSet<VolumeId>,
    pub(super) objects: Vec<(VolumeName, RemoteFile)>,
    /// The EC volumes that a release which knows only rows would misread.
    pub(super) contiguous: Vec<VolumeId>,
}

struct Examiner<'a> {
    folders: &'a Folders,
    choice: Option<&'a Choice>,
    findings: &'a mut Findings,
    holdings: Holdings,
}

pub(super) fn check(
    folders: &Folders,
    choice: Option<&Choice>,
    findings: &mut Findings,
) -> Result<Holdings, ToolError> {
    let mut examiner = Examiner { folders, choice, findings, holdings: Holdings::default() };
    let (mut all, mut unchanged) = (0, 0);
    for found in folders.find(&[])? {
        if found.plain().chain(found.encoded()).next().is_some() {
            let before = examiner.findings.count();
            examiner.examine(&found);
            (all, unchanged) = (all + 1, unchanged + usize::from(examiner.findings.count() == before));
        }
    }
    let summary = format!("volumes that load as they are, with no file changed: {unchanged} of {all}");
    examiner.findings.add(Level::Ok, Subject::Volumes, summary);
    Ok(examiner.holdings)
}

impl Examiner<'_> {
    fn examine(&mut self, found: &Found) {
        let name = &found.name;
        if found.encoded().next().is_some()
            && let Err(error) = self.examine_shards(name)
        {
            self.findings.about_volume(
                Level::Warning,
                name,
                format_args!("has shards that will not be mounted: {error}"),
            );
        }
        let mut plain = found.plain();
        if let Some(place) = plain.next()
            && let Err(error) = self.examine_plain(place)
        {
            self.findings.about_volume(Level::Blocker, name, format_args!("may not load: {error}"));
        }
        for Place { files, .. } in plain {
            let message = format!("has a second copy in {:?}, which is left alone", files.folder.data_dir);
            self.findings.about_volume(Level::Note, name, message);
        }
    }

    fn examine_plain(&mut self, place: &Place) -> Result<(), OpenError> {
        let files = &place.files;
        let mut say = |level, message: &str| self.findings.about_volume(level, &files.name, message);
        // Until such a job ends, the names may lead to one old file and one new.
        if place.has("note") || place.has("cpc") {
            say(
                Level::Warning,
                "is in the middle of a copy or a vacuum's commit; let Go finish, and ask again",
            );
            return Ok(());
        }
        if place.has("cpd") {
            say(Level::Note, "has a vacuum under way or left over, which the switch abandons");
        }
        let lengths = || -> disk::Result<_> {
            let len = |path: &Path| files.disk().stat(path).map(|stat| stat.map(|stat| stat.len));
            Ok([len(&files.in_data_dir("dat"))?, len(&files.idx_path()?)?])
        };
        let (before, mut is_recorded) = (lengths()?, true);
        let volume = Offline::open(files.clone(), None, || {
            is_recorded = false;
            self.choice.map_or_else(|| self.folders.usual_width(), |choice| choice.width)
        })?;
        if volume.local().is_none() && !volume.has_index() {
            say(Level::Blocker, "is tiered and has no .idx, so it will not load; is -dir.idx missing?");
        }
        match volume.forecast()? {
            Forecast::Sound => {}
            // An append that is under way looks like a torn one.
            Forecast::Repairable(_) if lengths()? != before => {
                say(Level::Note, "is being written, so its end was not judged")
            }
            Forecast::Repairable(what) => say(Level::Note, &format!("will be repaired: {what}")),
            Forecast::Suspect(why) => {
                say(Level::Warning, &format!("will be read-only until it is verified: {why}"))
            }
        }
        for path in [files.in_data_dir("dat"), files.idx_path()?] {
            if files.disk().exists(&path)? && writable(&path).is_err() {
                say(Level::Warning, &format!("will be read-only, since this user cannot write {path:?}"));
            }
        }
        let vif = files.disk().read_small(&files.in_data_dir("vif"))?.unwrap_or_default();
        match VolumeInfo::parse(&vif) {
            Err(error) if volume.info.is_some() => {
                say(Level::Note, &format!("keeps the settings of a .vif with a mistake: {error}"))
            }
            Err(error) => {
                say(Level::Note, &format!("gets a new .vif, and the old one is set aside: {error}"))
            }
            Ok(None) => say(Level::Note, "gets a .vif, as it would from Go"),
            Ok(Some(_))
                if self.choice.is_some_and(|choice| VolumeInfo::tidied(&vif, choice.compat).is_some()) =>
            {
                say(Level::Note, "has a .vif that this cluster's Go rejects, which will be rewritten");
            }
            Ok(Some(_)) => {}
        }
        self.holdings.widths.extend(is_recorded.then_some((files.name.id, volume.width)));
        let idx = files.idx_path().and_then(|path| files.disk().stat(&path)).ok().flatten();
        self.holdings.empty.extend(idx.is_none_or(|idx| idx.len == 0).then_some(files.name.id));
        let object = volume.info.and_then(|info| info.files.into_iter().next());
        self.holdings.objects.extend(object.map(|object| (files.name.clone(), object)));
        Ok(())
    }

    fn examine_shards(&mut self, name: &VolumeName) -> Result<(), erasure::Error> {
        let inventory = self.folders.inventory(name)?;
        let plain_copies = inventory.plain_copies();
        let steps = plan(&inventory, &plain_copies, SystemTime::now());
        for (holding, step) in inventory.holdings.iter().zip(&steps) {
            let changes = [
                (
                    step.discard,
                    "keeps its .dat, and has the shards of an unfinished encode moved to salvage/",
                ),
                (step.delete_stub, "loses an empty .dat that would hide its shards"),
                (!step.delete_empty.is_empty(), "loses empty shard files"),
                (step.copy_index, "gets a copy of its .ecx or .vif"),
            ];
            for (_, change) in changes.into_iter().filter(|(happens, _)| *happens) {
                let message = format!("{change} in {:?}", holding.files.folder.data_dir);
                self.findings.about_volume(Level::Note, name, message);
            }
        }
        if !inventory.has_shards() || steps.iter().any(|step| step.discard) {
            return Ok(());
        }
        let volume = EncodedVolume::open(&inventory, |_| ShardSet::ALL)?.beside(plain_copies);
        if volume.is_abandoned {
            let message =
                "has changed since it was encoded, so its .dat will be served and its shards will not";
            self.findings.about_volume(Level::Note, name, message);
        }
        for holding in &inventory.holdings {
            let unusable = holding.shard_files().without(volume.on_disk(holding.files.disk_id));
            if !unusable.is_empty() {
                let message =
                    format!("has shards that are short or unreadable, and will not be mounted: {unusable}");
                self.findings.about_volume(Level::Warning, name, message);
            }
        }
        self.holdings.widths.extend((volume.index.row_count() > 0).then(|| (name.id, volume.index.width())));
        self.holdings.contiguous.extend(volume.encoding.differs_from_rows().then_some(name.id));
        Ok(())
    }
}
