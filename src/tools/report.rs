//! What `check` and `fix` say of one volume.

use std::fmt;

use serde::Serialize;

use super::folders::Place;
use crate::{
    format::OffsetWidth,
    volume::{Offline, Survey},
};

/// A volume that is all rubbish must not make a report as long as its index.
const MAX_OF_A_KIND: usize = 100;

/// From best to worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Verdict {
    #[default]
    Sound,
    /// `fix` or a server's start puts it right, and no needle is lost.
    Mendable,
    Damaged,
    /// The tool could not do its job.
    Failed,
}

impl Verdict {
    pub(super) fn exit_status(self) -> u8 {
        match self {
            Self::Sound => 0,
            Self::Failed => 1,
            Self::Mendable => 3,
            Self::Damaged => 4,
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Sound => "sound",
            Self::Mendable => "mendable",
            Self::Damaged => "damaged",
            Self::Failed => "failed",
        })
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Report {
    volume: u32,
    collection: String,
    dir: String,
    kind: &'static str,
    pub(super) verdict: Verdict,
    offset_bytes: Option<u8>,
    needles: Option<u64>,
    findings: Vec<Finding>,
}

#[derive(Serialize)]
struct Finding {
    /// For scripts, which should not have to read the message.
    code: &'static str,
    verdict: Verdict,
    message: String,
}

impl Report {
    pub(super) fn new(place: &Place, kind: &'static str) -> Self {
        Self {
            volume: place.files.name.id.0,
            collection: place.files.name.collection.to_string(),
            dir: place.files.folder.data_dir.to_string_lossy().into_owned(),
            kind,
            verdict: Verdict::Sound,
            offset_bytes: None,
            needles: None,
            findings: Vec::new(),
        }
    }

    pub(super) fn count(&mut self, width: OffsetWidth, needles: u64) {
        (self.offset_bytes, self.needles) = (Some(width as u8), Some(needles));
    }

    pub(super) fn add(&mut self, verdict: Verdict, code: &'static str, message: impl ToString) {
        self.verdict = self.verdict.max(verdict);
        self.findings.push(Finding { code, verdict, message: message.to_string() });
    }

    /// Adds something that is worth knowing, and no fault.
    pub(super) fn note(&mut self, code: &'static str, message: impl ToString) {
        self.add(Verdict::Sound, code, message);
    }

    /// Adds the first of `messages`, and counts the rest.
    pub(super) fn add_all(
        &mut self,
        verdict: Verdict,
        code: &'static str,
        messages: impl Iterator<Item = String>,
    ) {
        let mut messages = messages.fuse();
        messages.by_ref().take(MAX_OF_A_KIND).for_each(|message| self.add(verdict, code, message));
        if let more @ 1.. = messages.count() {
            self.add(verdict, code, format_args!("and {more} more"));
        }
    }

    pub(super) fn note_tier(&mut self, volume: &Offline) {
        if let Some(remote) = volume.info.as_ref().and_then(|info| info.files.first()) {
            self.kind = "tiered";
            let (key, backend) = (&remote.key, remote.backend_name());
            self.note("tiered", format_args!("the .dat is {key:?} in {backend:?}, and was not read"));
        }
    }

    /// Adds what is wrong with the `.dat` itself, which no new index repairs.
    pub(super) fn add_damage(&mut self, survey: &Survey) {
        let Survey { findings, unreadable, .. } = survey;
        let stretches = findings.stretches.iter();
        let stretches =
            stretches.map(|at| format!("no record can be read from offset {} to {}", at.start, at.end));
        self.add_all(Verdict::Damaged, "stretch", stretches);
        let lost = findings
            .lost
            .values()
            .map(|row| format!("needle {}: its record at offset {} is gone", row.id, row.offset));
        let unreadable = unreadable.iter().map(|(id, error)| format!("needle {id}: {error}"));
        self.add_all(Verdict::Damaged, "needle", lost.chain(unreadable));
        if let count @ 1.. = findings.damaged_garbage {
            self.note("garbage", format_args!("damaged records of deleted or overwritten needles: {count}"));
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "volume {}", self.volume)?;
        if !self.collection.is_empty() {
            write!(f, " of {:?}", self.collection)?;
        }
        write!(f, " in {:?}: {} ({}", self.dir, self.verdict, self.kind)?;
        if let Some((width, needles)) = self.offset_bytes.zip(self.needles) {
            write!(f, ", {width}-byte offsets, {needles} needles")?;
        }
        f.write_str(")")?;
        self.findings.iter().try_for_each(|Finding { verdict, message, .. }| match verdict {
            Verdict::Sound => write!(f, "\n  {message}"),
            fault => write!(f, "\n  {fault}: {message}"),
        })
    }
}
