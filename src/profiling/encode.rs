//! The part of pprof's `profile.proto` that stacks of named functions need.

use std::collections::HashMap;
use std::io::{self, Write};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use flate2::Compression;
use flate2::write::GzEncoder;
use prost::Message;

pub(super) struct ProfileBuilder {
    profile: Profile,
    /// A function's place in the string table, which also serves as its id and as the id of its one location.
    ids: HashMap<String, u64>,
}

impl ProfileBuilder {
    pub(super) fn new(quantity: &str, unit: &str, duration: Duration) -> Self {
        let started =
            SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().saturating_sub(duration);
        let profile = Profile {
            strings: ["", quantity, unit].map(str::to_owned).into(),
            sample_types: vec![ValueType { quantity: 1, unit: 2 }],
            start_nanoseconds: started.as_nanos() as i64,
            duration_nanoseconds: duration.as_nanos() as i64,
            ..Profile::default()
        };
        Self { profile, ids: HashMap::new() }
    }

    /// `stack` starts with the innermost function.
    pub(super) fn add(&mut self, stack: impl IntoIterator<Item = String>, value: i64) {
        let locations = stack.into_iter().map(|function| self.id(function)).collect();
        self.profile.samples.push(Sample { locations, values: vec![value] });
    }

    pub(super) fn finish(self) -> io::Result<Vec<u8>> {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(&self.profile.encode_to_vec())?;
        encoder.finish()
    }

    fn id(&mut self, function: String) -> u64 {
        *self.ids.entry(function).or_insert_with_key(|function| {
            let id = self.profile.strings.len() as u64;
            self.profile.strings.push(function.clone());
            self.profile.functions.push(Function { id, name: id });
            self.profile.locations.push(Location { id, lines: vec![Line { function: id }] });
            id
        })
    }
}

#[derive(Message)]
struct Profile {
    #[prost(message, repeated, tag = "1")]
    sample_types: Vec<ValueType>,
    #[prost(message, repeated, tag = "2")]
    samples: Vec<Sample>,
    #[prost(message, repeated, tag = "4")]
    locations: Vec<Location>,
    #[prost(message, repeated, tag = "5")]
    functions: Vec<Function>,
    #[prost(string, repeated, tag = "6")]
    strings: Vec<String>,
    #[prost(int64, tag = "9")]
    start_nanoseconds: i64,
    #[prost(int64, tag = "10")]
    duration_nanoseconds: i64,
}

#[derive(Message)]
struct ValueType {
    #[prost(uint64, tag = "1")]
    quantity: u64,
    #[prost(uint64, tag = "2")]
    unit: u64,
}

#[derive(Message)]
struct Sample {
    #[prost(uint64, repeated, tag = "1")]
    locations: Vec<u64>,
    #[prost(int64, repeated, tag = "2")]
    values: Vec<i64>,
}

#[derive(Message)]
struct Location {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(message, repeated, tag = "4")]
    lines: Vec<Line>,
}

#[derive(Message)]
struct Line {
    #[prost(uint64, tag = "1")]
    function: u64,
}

#[derive(Message)]
struct Function {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "2")]
    name: u64,
}
