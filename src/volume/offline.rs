//! A volume that no server has loaded, taken as it lies: opening one repairs nothing.

use std::path::PathBuf;

use super::{
    OpenError, ReadError, VolumeFiles,
    dat::Reader,
    recovery::{Counsel, Decision, Depth, Findings, Progress, Stored, Verdict, width},
    scrub::verify,
    tier,
};
use crate::{
    disk::{self, File, Open},
    format::{NeedleId, OffsetWidth, Row, Superblock, Version, VolumeInfo},
    index::{Index, IndexFile, Totals},
};

pub(crate) struct Offline {
    files: VolumeFiles,
    /// `None` if the `.vif` is missing, empty or garbled.
    pub(crate) info: Option<VolumeInfo>,
    /// `None` if the volume is tiered.
    stored: Option<Stored>,
    idx: Option<File>,
    pub(crate) width: OffsetWidth,
}

/// What a look at all of a volume has found.
#[derive(Debug)]
pub(crate) struct Survey {
    pub(crate) verdict: Verdict,
    pub(crate) findings: Findings,
    /// Why each of the damaged needles cannot be read.
    pub(crate) unreadable: Vec<(NeedleId, ReadError)>,
    /// Of the index as it should be.
    pub(crate) totals: Totals,
}

/// What loading a volume would do.
pub(crate) enum Forecast {
    Sound,
    Repairable(String),
    Suspect(String),
}

pub(crate) struct Fixed {
    /// Of the files as they were.
    pub(crate) survey: Survey,
    pub(crate) wrote_index: bool,
    pub(crate) wrote_info: bool,
    /// Copies of what was replaced or cut off.
    pub(crate) set_aside: Vec<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum FixError {
    #[error("its {len} bytes do not fit {width} offsets, which address {}", width.max_volume_len())]
    TooLarge { len: u64, width: OffsetWidth },
    #[error(
        "its .note marks it as a copy that never arrived in full; a server moves such a volume to salvage/"
    )]
    Unfinished,
    #[error("it is tiered, and its .idx is missing or has entries that point outside the remote .dat")]
    TieredIndex,
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Disk(#[from] disk::Error),
}

impl Offline {
    /// Where the files do not tell the width, it is `assumed`. Without that, an index with no entries gets the
    /// `usual` one, and an index with entries is an error.
    pub(crate) fn open(
        files: VolumeFiles,
        assumed: Option<OffsetWidth>,
        usual: impl FnOnce() -> OffsetWidth,
    ) -> Result<Self, OpenError> {
        let info = files.read_info()?;
        let declared = info.as_ref().and_then(VolumeInfo::offset_width);
        let fallback = |told| match told {
            Err(OpenError::UnknownWidth) => assumed.ok_or(OpenError::UnknownWidth),
            other => other.map(|told: Option<OffsetWidth>| told.or(assumed).unwrap_or_else(usual)),
        };
        let Some(remote) = info.as_ref().and_then(|info| info.files.first()) else {
            let stored = Stored::open(&files, &info.clone().unwrap_or_default(), declared, fallback)?;
            return Ok(Self {
                files,
                info,
                idx: stored.idx.clone(),
                width: stored.width,
                stored: Some(stored),
            });
        };
        let idx = files.disk().open_if_present(&files.idx_path()?, Open::Read)?;
        let detect = |idx| width::detect_tiered(idx, remote.file_size, declared);
        let width = fallback(idx.as_ref().map_or(Ok(declared), detect))?;
        Ok(Self { files, info, stored: None, idx, width })
    }

    /// Finishes an interrupted vacuum, copy or fix. It must come before opening a volume to fix it.
    pub(crate) fn settle(files: &VolumeFiles) -> Result<(), FixError> {
        if files.disk().exists(&files.in_data_dir("note"))? {
            return Err(FixError::Unfinished);
        }
        Ok(files.settle()?)
    }

    /// `None` if the volume is tiered.
    pub(crate) fn local(&self) -> Option<(&File, Superblock)> {
        self.stored.as_ref().map(|stored| (&stored.dat.file, stored.dat.superblock))
    }

    pub(crate) fn dat_len(&self) -> u64 {
        let remote = || Some(self.info.as_ref()?.files.first()?.file_size);
        self.stored.as_ref().map(|stored| stored.dat.len).or_else(remote).unwrap_or(0)
    }

    pub(crate) fn version(&self) -> Version {
        let declared = || Version::from_number(self.info.as_ref()?.version);
        self.stored.as_ref().map(|stored| stored.dat.version()).or_else(declared).unwrap_or(Version::V3)
    }

    pub(crate) fn has_index(&self) -> bool {
        self.idx.is_some()
    }

    pub(crate) fn has_sound_superblock(&self) -> bool {
        self.stored.as_ref().is_none_or(Stored::has_sound_superblock)
    }

    /// The whole entries of the `.idx`, sound or not.
    pub(crate) fn entries(&self) -> disk::Result<Option<IndexFile>> {
        match &self.stored {
            Some(stored) => stored.entries(),
            None => self
                .idx
                .as_ref()
                .map(|idx| tier::entries(idx, self.width, self.version(), self.dat_len()))
                .transpose(),
        }
    }

    /// The index that a server would serve from.
    pub(crate) fn index(&self) -> disk::Result<Index> {
        match &self.stored {
            Some(stored) => Ok(stored.examine(Depth::AsNeeded, Counsel::Nobody, &mut |_| ())?.into_index()),
            None => self.entries()?.map_or(Ok(Index::default()), |entries| entries.load()),
        }
    }

    /// Reads no more than a server's start and its background verification would.
    pub(crate) fn forecast(&self) -> disk::Result<Forecast> {
        let Some(stored) = &self.stored else { return Ok(Forecast::Sound) };
        let decision = stored.examine(Depth::AsNeeded, Counsel::Nobody, &mut |_| ())?;
        Ok(match decision.verdict() {
            Verdict::Suspect(doubt) => Forecast::Suspect(doubt.to_string()),
            Verdict::Repairable => Forecast::Repairable(decision.findings.to_string()),
            Verdict::Sound if stored.has_sound_superblock() => Forecast::Sound,
            Verdict::Sound => Forecast::Repairable("a new superblock".to_owned()),
        })
    }

    /// Verifies every checksum. Of a tiered volume, only the entries are looked at.
    pub(crate) fn check(&self, progress: Progress) -> disk::Result<Survey> {
        let Some(stored) = &self.stored else { return self.check_tiered() };
        let decision = stored.examine(Depth::Checksums, Counsel::Operator, progress)?;
        Ok(survey(stored, decision.verdict(), decision))
    }

    fn check_tiered(&self) -> disk::Result<Survey> {
        let (mut findings, dat_len) = (Findings::default(), self.dat_len());
        let could_be =
            |row: Row| row.record().map_or(row.size <= 0, |at| at.offset + u64::from(at.size) < dat_len);
        if let (Some(entries), Some(idx)) = (self.entries()?, &self.idx) {
            entries
                .for_each(0..entries.row_count(), |row| findings.bad_entries += u64::from(!could_be(row)))?;
            findings.ends_in_part_of_an_entry = idx.stat()?.len != entries.position(entries.row_count());
        }
        Ok(Survey {
            verdict: Verdict::Sound,
            findings,
            unreadable: Vec::new(),
            totals: self.index()?.totals(),
        })
    }

    /// Makes the best of the files, with or without proof, and gives them this offset `width`. Touches no file that
    /// is right already.
    pub(crate) fn fix(mut self, width: OffsetWidth, progress: Progress) -> Result<Fixed, FixError> {
        if width != self.width && self.dat_len() > width.max_volume_len() {
            return Err(FixError::TooLarge { len: self.dat_len(), width });
        }
        let mut fixed = match &mut self.stored {
            Some(stored) => {
                let mut decision = stored.examine(Depth::Checksums, Counsel::Operator, progress)?;
                let (verdict, wrote_index) = (decision.verdict(), decision.changes_index());
                let set_aside = stored.repair(&mut decision)?;
                self.idx = stored.idx.clone();
                // Its note would bring the doubt back, or be taken for one of the new index.
                if verdict != Verdict::Sound {
                    self.files.void_note()?;
                }
                Fixed { survey: survey(stored, verdict, decision), wrote_index, wrote_info: false, set_aside }
            }
            None => Fixed {
                survey: self.check_tiered()?,
                wrote_index: false,
                wrote_info: false,
                set_aside: Vec::new(),
            },
        };
        // Nothing here could rebuild it, and converting rubbish would hide what is wrong.
        if self.stored.is_none() && (self.idx.is_none() || fixed.survey.findings.bad_entries > 0) {
            return Err(FixError::TieredIndex);
        }
        // They would be swapped in along with a converted index.
        self.files.set_leftovers_aside()?;
        self.convert(width, &mut fixed)?;
        Ok(fixed)
    }

    /// The index and the `.vif` are swapped in together, since a tiered volume's entries are read by the width there.
    fn convert(&self, width: OffsetWidth, fixed: &mut Fixed) -> disk::Result<()> {
        let (files, disk) = (&self.files, self.files.disk());
        let is_torn = self.stored.is_none() && fixed.survey.findings.ends_in_part_of_an_entry;
        let entries = self.entries()?.filter(|_| width != self.width || is_torn);
        if let Some(info) = self.info_for(width)? {
            if !files.has_valid_info()? {
                fixed.set_aside.extend(disk.set_aside_file(&files.in_data_dir("vif"))?);
            }
            disk.replace(&files.in_data_dir("cpv"), &info.to_bytes())?;
            fixed.wrote_info = true;
        }
        if let Some(entries) = &entries {
            fixed.set_aside.extend(disk.set_aside_file(&files.idx_path()?)?);
            let converted = disk.stage(&files.path("cpx")?)?;
            entries.copy_as(width, converted.file())?;
            converted.commit()?;
            fixed.wrote_index = true;
        }
        if fixed.wrote_info || entries.is_some() { files.swap() } else { Ok(()) }
    }

    /// What the `.vif` must become, unless it says that already.
    fn info_for(&self, width: OffsetWidth) -> disk::Result<Option<VolumeInfo>> {
        let stored = self.info.clone().unwrap_or_default();
        let info = VolumeInfo { version: self.version() as u32, bytes_offset: width as u32, ..stored };
        // Old releases and the encoder record no width, which is no fault while the width stays.
        let silent = VolumeInfo { bytes_offset: 0, ..info.clone() };
        let is_right = |stored: &VolumeInfo| *stored == info || (*stored == silent && width == self.width);
        Ok((!self.info.as_ref().is_some_and(is_right) || !self.files.has_valid_info()?).then_some(info))
    }
}

fn survey(stored: &Stored, verdict: Verdict, mut decision: Decision) -> Survey {
    let (findings, mut reader) = (std::mem::take(&mut decision.findings), Reader::new(&stored.dat, 0));
    let why = |row: &Row| Some((row.id, verify(&stored.dat, &mut reader, row.id, row.live()?).err()?));
    let unreadable = findings.damaged.values().filter_map(why).collect();
    Survey { verdict, findings, unreadable, totals: decision.into_repaired_index().totals() }
}
