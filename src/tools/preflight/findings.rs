//! What `preflight` has to say, and its verdicts.

use std::{
    fmt::Display,
    io::{self, Write},
};

use serde::Serialize;
use serde_json::json;

use crate::format::VolumeName;

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Level {
    Ok,
    Note,
    /// The server would run, but not quite as Go does now.
    Warning,
    NoWayBack,
    /// The server would not start, not join, or not serve some of its data.
    Blocker,
}

/// In the order of the report.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Subject {
    Flags,
    Security,
    Directories,
    Cluster,
    ObjectStores,
    Volumes,
    WayBack,
}

#[derive(Serialize)]
struct Finding {
    subject: Subject,
    level: Level,
    #[serde(skip_serializing_if = "Option::is_none")]
    volume: Option<u32>,
    message: String,
}

#[derive(Default)]
pub(super) struct Findings(Vec<Finding>);

impl Findings {
    pub(super) fn add(&mut self, level: Level, subject: Subject, message: impl Display) {
        self.0.push(Finding { subject, level, volume: None, message: message.to_string() });
    }

    pub(super) fn about_volume(&mut self, level: Level, name: &VolumeName, message: impl Display) {
        let message = format!("volume {name} {message}");
        self.0.push(Finding { subject: Subject::Volumes, level, volume: Some(name.id.0), message });
    }

    pub(super) fn count(&self) -> usize {
        self.0.len()
    }

    /// Whether there is a warning about `subject`, or worse.
    pub(super) fn objects_to(&self, subject: Subject) -> bool {
        self.0.iter().any(|finding| finding.subject == subject && finding.level >= Level::Warning)
    }

    fn has(&self, level: Level) -> bool {
        self.0.iter().any(|finding| finding.level == level)
    }

    pub(super) fn exit_status(&self) -> u8 {
        match self.0.iter().map(|finding| finding.level).max() {
            Some(Level::Blocker) => 4,
            Some(Level::Warning | Level::NoWayBack) => 3,
            _ => 0,
        }
    }

    pub(super) fn print(&mut self, json: bool) -> io::Result<()> {
        self.0.sort_by_key(|finding| finding.subject);
        let (switch, switch_in_words) = match (self.has(Level::Blocker), self.has(Level::Warning)) {
            (true, _) => ("unsafe", "The switch is NOT safe."),
            (false, true) => ("warnings", "The switch will work, but read the warnings first."),
            (false, false) => ("safe", "The switch is safe."),
        };
        let is_judged = self.0.iter().any(|finding| finding.subject == Subject::WayBack);
        let (way_back, way_back_in_words) = match is_judged && !self.has(Level::NoWayBack) {
            true => ("safe", "The way back is safe."),
            false => ("unsafe", "The way back is NOT known to be safe."),
        };
        let mut out = io::BufWriter::new(io::stdout());
        if json {
            writeln!(out, "{}", json!({"switch": switch, "wayBack": way_back, "findings": self.0}))?;
            return out.flush();
        }
        for group in self.0.chunk_by(|a, b| a.subject == b.subject) {
            writeln!(out, "{}", group[0].subject.heading())?;
            for Finding { level, message, .. } in group {
                writeln!(out, "  {:<12}{}", level.label(), printable(message))?;
            }
        }
        writeln!(out, "\n{switch_in_words} {way_back_in_words}")?;
        out.flush()
    }
}

/// A name from a disk or a server must not move the cursor, or start a line of its own.
fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_debug().to_string() } else { c.into() }).collect()
}

impl Level {
    fn label(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Note => "note",
            Self::Warning => "WARNING",
            Self::NoWayBack => "NO WAY BACK",
            Self::Blocker => "BLOCKER",
        }
    }
}

impl Subject {
    fn heading(self) -> &'static str {
        match self {
            Self::Flags => "Flags",
            Self::Security => "Security",
            Self::Directories => "Directories",
            Self::Cluster => "Cluster",
            Self::ObjectStores => "Object stores",
            Self::Volumes => "Volumes",
            Self::WayBack => "Going back",
        }
    }
}
