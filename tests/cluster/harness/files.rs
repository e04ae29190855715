//! Reading and damaging volume files, with no help from the code under test.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::Path,
};

use serde_json::Value;

/// A row of an `.idx` or `.ecx`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct IndexRow {
    pub key: u64,
    /// In bytes.
    pub offset: u64,
    /// -1 for a delete.
    pub size: i32,
}

impl IndexRow {
    /// The rows of an index with offsets of `width` bytes.
    #[track_caller]
    pub fn read_all(path: &Path, width: usize) -> Vec<Self> {
        let bytes = fs::read(path).expect("read an index");
        assert!(bytes.len().is_multiple_of(12 + width), "{} is no index of width {width}", path.display());
        Self::parse_all(&bytes, width)
    }

    /// Leaves out a partial one at the end.
    pub fn parse_all(bytes: &[u8], width: usize) -> Vec<Self> {
        let number = |bytes: &[u8]| bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
        let row = |row: &[u8]| Self {
            key: number(&row[..8]),
            offset: 8 * (number(&row[12..8 + width]) << 32 | number(&row[8..12])),
            size: number(&row[8 + width..]) as i32,
        };
        bytes.chunks_exact(12 + width).map(row).collect()
    }

    pub fn write_all(path: &Path, width: usize, rows: &[Self]) {
        let mut bytes = Vec::with_capacity(rows.len() * (12 + width));
        for row in rows {
            bytes.extend_from_slice(&row.key.to_be_bytes());
            bytes.extend_from_slice(&((row.offset / 8) as u32).to_be_bytes());
            bytes.extend((width == 5).then_some(((row.offset / 8) >> 32) as u8));
            bytes.extend_from_slice(&row.size.to_be_bytes());
        }
        fs::write(path, bytes).expect("write an index");
    }

    /// Where the record's checksum is in the `.dat`. In version 3 the append time follows it.
    pub fn checksum_offset(&self) -> u64 {
        self.offset + 16 + self.size.max(0) as u64
    }
}

#[track_caller]
pub fn file_len(path: &Path) -> u64 {
    fs::metadata(path).unwrap_or_else(|error| panic!("{}: {error}", path.display())).len()
}

/// Cuts a file short, or extends it with zeros.
#[track_caller]
pub fn set_file_len(path: &Path, length: u64) {
    open(path).set_len(length).expect("change a file's length");
}

#[track_caller]
pub fn overwrite(path: &Path, offset: u64, bytes: &[u8]) {
    open(path).write_all_at(bytes, offset).expect("overwrite part of a file");
}

#[track_caller]
pub fn flip_byte(path: &Path, offset: u64) {
    let mut byte = [0];
    open(path).read_exact_at(&mut byte, offset).expect("a byte inside the file");
    overwrite(path, offset, &[!byte[0]]);
}

/// The content of a `.vif`, without the keys at their defaults, which Go writes and we do not.
#[track_caller]
pub fn read_json(path: &Path) -> Value {
    let bytes = fs::read(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    without_defaults(serde_json::from_slice(&bytes).expect("JSON"))
}

fn without_defaults(json: Value) -> Value {
    let defaults = serde_json::json!([null, false, 0, "0", "", []]);
    let says_something =
        |value: &Value| !defaults.as_array().is_some_and(|defaults| defaults.contains(value));
    match json {
        Value::Array(items) => items.into_iter().map(without_defaults).collect(),
        Value::Object(members) => {
            let members = members.into_iter().filter(|(_, value)| says_something(value));
            members.map(|(key, value)| (key, without_defaults(value))).collect()
        }
        other => other,
    }
}

#[track_caller]
fn open(path: &Path) -> File {
    let file = File::options().read(true).write(true).open(path);
    file.unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}
