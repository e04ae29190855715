//! Damage that leaves the very files of a harmless event, so that no server can tell the two apart.

use super::{
    case::Case,
    damage::records,
    model::{Answer, Fault},
    snapshot::Image,
};
use crate::harness::IndexRow;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Excuse {
    /// A power cut tears an overwrite that was never synced. The version before it may have been, and must survive.
    TornOverwrite,
    /// An empty file with another cookie. Go serves it to anybody, and we on purpose do not.
    CookieOfEmptyFile,
    /// Go 4.09's decode cuts tombstones off. Once the index is lost too, nothing tells that there was a delete.
    DeleteWithoutTombstone,
}

pub fn excuse(case: &Case, key: u64, fault: Fault, answer: Answer) -> Option<Excuse> {
    let file = &case.model.files[&key];
    match fault {
        Fault::OlderBytes if file.fallbacks.contains(&answer) && may_be_torn(case) => {
            Some(Excuse::TornOverwrite)
        }
        Fault::FileLost if file.right.contains(&Answer::file(&[])) && has_another_cookie(case, key) => {
            Some(Excuse::CookieOfEmptyFile)
        }
        Fault::DeleteUndone if has_left_no_trace(case, key) => Some(Excuse::DeleteWithoutTombstone),
        _ => None,
    }
}

/// The bytes of a file before and after, if it is the damaged one.
fn change(case: &Case, extension: &str) -> Option<[Vec<u8>; 2]> {
    let (before, after) = (case.undamaged.0.get(extension)?, case.files.0.get(extension)?);
    (!before.has_bytes_of(after)).then(|| [before, after].map(Image::bytes))
}

/// No power cut brings back the `.dat` of before a vacuum, which has another superblock.
fn may_be_torn(case: &Case) -> bool {
    case.follows_power_cut
        && change(case, "dat").is_some_and(|[before, after]| after.starts_with(&before[..8]))
}

/// The file's last record is an upload, and looks like one that was never indexed: no entry names it or a later one.
fn has_left_no_trace(case: &Case, key: u64) -> bool {
    let (Some(dat), Some(index)) = (case.undamaged.0.get("dat"), case.undamaged.0.get("idx")) else {
        return false;
    };
    let (dat, damaged) = (dat.bytes(), case.files.0.get("idx"));
    let last = records(&dat).into_iter().rfind(|record| dat[record.start + 4..][..8] == key.to_be_bytes());
    let entries =
        IndexRow::parse_all(&damaged.map(Image::bytes).unwrap_or_default(), case.judge().offset_bytes);
    !damaged.is_some_and(|damaged| damaged.has_bytes_of(index))
        && last.is_some_and(|record| {
            dat[record.start + 12..][..4] != [0; 4]
                && entries.iter().all(|entry| entry.key != key && entry.offset < record.start as u64)
        })
}

fn has_another_cookie(case: &Case, key: u64) -> bool {
    let id_and_size = [&key.to_be_bytes()[..], &[0; 4]].concat();
    ["dat", "ec00"].into_iter().filter_map(|extension| change(case, extension)).any(|[before, after]| {
        records(&before).into_iter().any(|record| {
            let header = record.start..record.start + 16;
            after.get(header.clone()).is_some_and(|it| it[4..] == id_and_size && *it != before[header])
        })
    })
}
