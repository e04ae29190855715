//! What clients were told about each file of a volume, and the rules by which an answer is right or wrong.

use std::{collections::BTreeMap, fmt};

use crc_fast::CrcAlgorithm;
use serde::{Deserialize, Serialize};

use crate::harness::*;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    File {
        len: usize,
        hash: u64,
    },
    NotFound,
    /// An error, a transfer that broke off, or no server at all.
    Failed,
}

impl Answer {
    pub fn file(bytes: &[u8]) -> Self {
        Self::File { len: bytes.len(), hash: crc_fast::checksum(CrcAlgorithm::Crc64Nvme, bytes) }
    }

    pub fn is_file(self) -> bool {
        matches!(self, Self::File { .. })
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File { len, hash } => write!(f, "{len} bytes #{:04x}", hash >> 48),
            Self::NotFound => f.write_str("404"),
            Self::Failed => f.write_str("an error"),
        }
    }
}

/// By key.
pub type Answers = BTreeMap<u64, Answer>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    WrongBytes,
    OlderBytes,
    DeleteUndone,
    FileLost,
    ChangedByLoading,
    NotWritable,
    /// Before any damage, we refused a change, or a file came back from us in another state.
    BrokenHistory,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Expectation {
    /// The last acknowledged change. Go does not always keep its word, above all about empty files, so what it
    /// answered while it wrote the volume is right too.
    pub right: Vec<Answer>,
    /// Every upload that was acknowledged.
    uploads: Vec<Answer>,
    /// The uploads that were overwritten by one that may not have been synced since.
    pub fallbacks: Vec<Answer>,
}

impl Expectation {
    pub fn is_surely_live(&self) -> bool {
        self.right.iter().all(|answer| answer.is_file())
    }

    pub fn is_served_by(&self, answer: Answer) -> bool {
        answer.is_file() && self.right.contains(&answer)
    }

    /// Wrong bytes are excused only if Go gives the same from the same files, and an absence only if it is not `due`.
    pub fn fault(&self, answer: Answer, of_go: Answer, due: bool) -> Option<Fault> {
        if !answer.is_file() {
            due.then_some(Fault::FileLost)
        } else if self.right.contains(&answer) || answer == of_go {
            None
        } else if !self.uploads.contains(&answer) {
            Some(Fault::WrongBytes)
        } else if self.right.contains(&Answer::NotFound) {
            Some(Fault::DeleteUndone)
        } else {
            Some(Fault::OlderBytes)
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Model {
    /// With one cookie for all, only the id tells one file's record from another's.
    shares_cookie: bool,
    pub files: BTreeMap<u64, Expectation>,
}

impl Model {
    /// Files that are never written are asked for too, since damage can make them appear.
    pub fn new(keys: impl IntoIterator<Item = u64>, shares_cookie: bool) -> Self {
        let absent = Expectation { right: vec![Answer::NotFound], ..Expectation::default() };
        Self { shares_cookie, files: keys.into_iter().map(|key| (key, absent.clone())).collect() }
    }

    pub fn fid(&self, volume: u32, key: u64) -> Fid {
        Fid { key, ..Fid::new(volume, if self.shares_cookie { 1 } else { key }) }
    }

    /// Notes an acknowledged upload, or with `NotFound` a delete.
    pub fn record(&mut self, key: u64, state: Answer) {
        let file = self.files.entry(key).or_default();
        file.fallbacks.extend(file.right.iter().filter(|answer| answer.is_file()));
        if !state.is_file() {
            file.fallbacks.clear();
        }
        file.right = vec![state];
        file.uploads.extend(state.is_file().then_some(state));
    }

    pub fn note_sync(&mut self) {
        self.files.values_mut().for_each(|file| file.fallbacks.clear());
    }

    /// Go may serve an empty file and yet have written it down as a delete.
    pub fn doubt_empty_files(&mut self) {
        for file in self.files.values_mut().filter(|file| file.right == [Answer::file(&[])]) {
            file.right.push(Answer::NotFound);
        }
    }

    /// Notes what Go made of a file. Returns whether that is news.
    pub fn concede(&mut self, key: u64, answer: Answer) -> bool {
        let right = &mut self.files.get_mut(&key).expect("a known key").right;
        let is_news = !right.contains(&answer);
        right.extend(is_news.then_some(answer));
        is_news
    }
}
