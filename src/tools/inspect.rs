//! `inspect`: shows a volume, its needles, or one of them.

use std::{
    io::{self, Write},
    time::SystemTime,
};

use bytes::Bytes;
use serde_json::{Map, Value, json};

use super::{
    ToolError,
    arguments::{Inspect, Target},
    extract::extract,
    folders::Folders,
    record::{Record, Storage},
    report::Verdict,
};
use crate::{
    disk::Disk,
    erasure::EncodedVolume,
    format::{Extent, FileId, NeedleId, Row, ShardSet, VolumeId, VolumeName},
    index::{Entry, Index},
    volume::Offline,
};

/// Names and values, in the order in which a person reads them. Null stands for what does not apply.
type Fields = Vec<(&'static str, Value)>;

enum Subject {
    Plain(Box<Offline>, Index),
    Encoded(Box<EncodedVolume>),
}

pub(super) fn run(arguments: &Inspect) -> Result<Verdict, ToolError> {
    let (Target { volume, needle, .. }, json) = (arguments.target, arguments.common.json);
    let (name, subject) = Subject::open(&Folders::new(Disk::real().read_only(), &arguments.common)?, volume)?;
    match needle {
        Some(id) => show_needle(&subject, id, arguments)?,
        None if arguments.list => list(&subject, volume, json)?,
        None => print(subject.describe(&name), json, "\n")?,
    }
    Ok(Verdict::Sound)
}

impl Subject {
    /// Shards go before a `.dat` only if that is an empty stand-in: they are seldom all in one place.
    fn open(folders: &Folders, id: VolumeId) -> Result<(VolumeName, Self), ToolError> {
        let mut found = folders.find(&[id])?;
        found.retain(|found| found.plain().chain(found.encoded()).next().is_some());
        let found = match &found[..] {
            [] => return Err(ToolError::NoVolume(id)),
            [only] if only.plain().count() <= 1 => only,
            _ => return Err(ToolError::Ambiguous(id)),
        };
        if let Some(place) = found.plain().next() {
            if place.has("cpc") {
                return Err(ToolError::Swapping);
            }
            let volume = Offline::open(place.files.clone(), None, || folders.usual_width())?;
            let index = volume.index()?;
            if index.totals().files > 0 || found.encoded().next().is_none() {
                return Ok((found.name.clone(), Self::Plain(Box::new(volume), index)));
            }
        }
        let volume = EncodedVolume::open(&folders.inventory(&found.name)?, |_| ShardSet::ALL)?;
        Ok((found.name.clone(), Self::Encoded(Box::new(volume))))
    }

    fn storage(&self) -> Storage {
        match self {
            Self::Plain(volume, _) => volume.local().map_or(Storage::Remote, |(file, superblock)| {
                Storage::Dat { file: file.clone(), len: volume.dat_len(), version: superblock.version }
            }),
            Self::Encoded(volume) => Storage::Shards(volume.clone()),
        }
    }

    fn find(&self, id: NeedleId) -> Result<Entry, ToolError> {
        let mut entry = None;
        match self {
            Self::Plain(_, index) => entry = index.get(id),
            Self::Encoded(volume) => volume.index.for_each(|row| {
                if let Some(extent) = row.live().filter(|_| row.id == id) {
                    entry = Some(Entry { extent, deleted: volume.journal.contains(id) });
                }
            })?,
        }
        entry.ok_or(ToolError::NoNeedle(id))
    }

    fn describe(&self, name: &VolumeName) -> Fields {
        let mut fields = vec![("volume", json!(name.id.0)), ("collection", json!(name.collection.as_str()))];
        match self {
            Self::Plain(volume, index) => {
                let (info, totals) = (volume.info.clone().unwrap_or_default(), index.totals());
                let superblock = volume.local().map(|(_, superblock)| superblock);
                let stated = Some(info.replication).filter(|replication| !replication.is_empty());
                let remote = info.files.first();
                fields.extend([
                    ("kind", json!(if remote.is_some() { "tiered" } else { "plain" })),
                    ("version", json!(volume.version() as u8)),
                    ("offsetBytes", json!(volume.width as u8)),
                    ("replication", json!(stated.or(superblock.map(|block| block.placement.to_string())))),
                    (
                        "ttl",
                        json!(superblock.map(|block| block.ttl.to_string()).filter(|ttl| !ttl.is_empty())),
                    ),
                    ("revision", json!(superblock.map(|block| block.revision))),
                    ("readOnly", json!(info.read_only)),
                    ("bytes", json!(volume.dat_len())),
                    ("needles", json!(totals.files - totals.deleted)),
                    ("garbageNeedles", json!(totals.deleted)),
                    ("garbageBytes", json!(totals.deleted_bytes)),
                    ("highestNeedle", json!(totals.max_id.to_string())),
                    ("backend", json!(remote.map(|file| file.backend_name()))),
                    ("key", json!(remote.map(|file| &file.key))),
                ]);
            }
            Self::Encoded(volume) => fields.extend([
                ("kind", json!("encoded")),
                ("version", json!(volume.encoding.version as u8)),
                ("offsetBytes", json!(volume.index.width() as u8)),
                ("ratio", json!(volume.encoding.ratio.to_string())),
                ("shards", volume.local().iter().map(|id| id.number()).collect()),
                ("shardBytes", json!(volume.shard_len)),
                ("bytes", json!(volume.encoding.dat_len)),
                ("rows", json!(volume.index.row_count())),
                ("journalDeletes", json!(volume.journal.count())),
            ]),
        }
        fields
    }
}

fn list(subject: &Subject, volume: VolumeId, json: bool) -> Result<(), ToolError> {
    let storage = subject.storage();
    let show = |row: Row| -> Result<(), ToolError> {
        let Some(extent) = row.live() else { return Ok(()) };
        let mut fields = locate(row.id, extent);
        match Record::read(&storage, row.id, extent) {
            Ok(record) => fields.extend(summarise(volume, &record)),
            Err(error) => fields.push(("unread", json!(error.to_string()))),
        }
        Ok(print(fields, json, ", ")?)
    };
    match subject {
        Subject::Plain(volume, index) => {
            const AT_ONCE: u64 = 8192;
            let Some(entries) = volume.entries()? else { return Ok(()) };
            let is_current = |row: &Row| index.get(row.id).and_then(Entry::live) == row.live();
            (0..entries.row_count()).step_by(AT_ONCE as usize).try_for_each(|first| {
                entries.read(first..first + AT_ONCE)?.into_iter().filter(is_current).try_for_each(&show)
            })
        }
        Subject::Encoded(volume) => {
            volume.index.rows()?.into_iter().filter(|row| !volume.journal.contains(row.id)).try_for_each(show)
        }
    }
}

fn show_needle(subject: &Subject, id: NeedleId, arguments: &Inspect) -> Result<(), ToolError> {
    let (Target { volume, cookie, .. }, json) = (arguments.target, arguments.common.json);
    let (Entry { extent, deleted }, storage) = (subject.find(id)?, subject.storage());
    let mut fields = locate(id, extent);
    fields.push(("deleted", json!(deleted)));
    let record = match Record::read(&storage, id, extent) {
        Ok(record) => record,
        Err(error) => {
            print(fields, json, "\n")?;
            return Err(error);
        }
    };
    if cookie.is_some_and(|cookie| cookie != record.head.cookie) {
        return Err(ToolError::WrongCookie(FileId { volume, needle: id, cookie: record.head.cookie }));
    }

    let (tail, meta, verified) = (&record.tail, &record.tail.meta, record.verify());
    let seconds =
        |time: SystemTime| time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
    fields.extend(summarise(volume, &record));
    fields.extend([
        ("mime", text(&meta.mime)),
        ("pairs", text(&meta.pairs)),
        ("compressed", json!(meta.compressed)),
        ("chunkManifest", json!(meta.chunk_manifest)),
        ("lastModified", json!(meta.last_modified)),
        // As a string, since many JSON readers would round it.
        ("appendedAtNs", json!((tail.append_at_ns > 0).then(|| tail.append_at_ns.to_string()))),
        ("ttl", json!(meta.ttl.map(|ttl| ttl.to_string()))),
        ("expiresAt", json!(tail.expires_at().map(seconds))),
        ("checksum", json!(tail.checksum.to_string())),
        ("intact", json!(verified.is_ok())),
    ]);
    print(fields, json, "\n")?;
    if let Some(path) = arguments.extract.as_ref().filter(|_| verified.is_ok() || arguments.raw) {
        extract(&record, path, arguments.raw)?;
    }
    verified
}

fn locate(id: NeedleId, extent: Extent) -> Fields {
    vec![("needle", json!(id.to_string())), ("offset", json!(extent.offset)), ("size", json!(extent.size))]
}

fn summarise(volume: VolumeId, Record { head, tail, .. }: &Record) -> Fields {
    let file = FileId { volume, needle: head.id, cookie: head.cookie };
    vec![
        ("fid", json!(file.to_string())),
        ("dataBytes", json!(head.data_len)),
        ("name", text(&tail.meta.name)),
    ]
}

fn text(stored: &Option<Bytes>) -> Value {
    json!(stored.as_deref().map(String::from_utf8_lossy))
}

/// Strings are quoted and escaped, so that a name from a user cannot steer the terminal or pass for a field.
fn print(fields: Fields, json: bool, separator: &str) -> io::Result<()> {
    if json {
        let object: Map<_, _> = fields.into_iter().map(|(name, value)| (name.to_owned(), value)).collect();
        return writeln!(io::stdout(), "{}", Value::Object(object));
    }
    let shown = fields.into_iter().filter_map(|(name, value)| match value {
        Value::Null => None,
        Value::String(text) => Some(format!("{name}: {text:?}")),
        other => Some(format!("{name}: {other}")),
    });
    writeln!(io::stdout(), "{}", shown.collect::<Vec<_>>().join(separator))
}
