//! What the page shows, as plain data.

use std::time::Duration;

use crate::metrics::rates::Rates;

pub(super) struct Overview {
    pub id: String,
    pub state: State,
    pub uptime: Duration,
    /// Named values for the panel about this server.
    pub facts: Vec<(&'static str, String)>,
    pub warnings: Vec<String>,
    /// Each master, and whether our heartbeats go to it.
    pub masters: Vec<(String, bool)>,
    pub protections: Vec<(&'static str, bool)>,
    /// Oldest first.
    pub rates: Vec<Rates>,
    pub disks: Vec<Disk>,
    pub volumes: Vec<Volume>,
}

/// A few words, and how much they should worry the reader.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum State {
    Good(&'static str),
    Notable(&'static str),
    Bad(&'static str),
}

impl State {
    pub(super) fn words(self) -> &'static str {
        let (Self::Good(words) | Self::Notable(words) | Self::Bad(words)) = self;
        words
    }
}

pub(super) struct Disk {
    pub folder: String,
    /// The disk type, and then the tags.
    pub labels: Vec<String>,
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub volumes: u64,
    pub max_volumes: u64,
    pub state: State,
}

pub(super) struct Volume {
    pub id: u32,
    pub collection: String,
    pub folder: String,
    /// The back end and the key of a tiered volume.
    pub object: Option<(String, String)>,
    pub bytes: u64,
    pub files: u64,
    pub garbage_bytes: u64,
    pub replication: String,
    pub ttl: String,
    pub state: State,
}
