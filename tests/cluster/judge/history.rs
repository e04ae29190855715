//! Volumes that real servers write, one after the other, in random steps.

use std::{collections::BTreeMap, ops::RangeInclusive, path::Path};

use fastrand::Rng;

use super::{
    model::{Answer, Model},
    operator::Operator,
    snapshot::{Image, Snapshot},
};
use crate::harness::*;

const VOLUMES: u32 = 32;
/// Few and close together, so that a flipped bit often turns one into another.
const KEYS: RangeInclusive<u64> = 1..=23;
/// The runs of a server that a history can last.
const RUNS: usize = 4;
const CHUNK_BYTES: usize = 300;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Plain,
    /// Between the two halves of a vacuum.
    Compacted,
    Encoded,
}

pub struct History {
    volume: u32,
    rng: Rng,
    /// Its files are all of one size, as a filer's chunks are.
    holds_chunks: bool,
    may_be_encoded: bool,
    last_run: usize,
    pub form: Form,
    pub model: Model,
    steps: Vec<String>,
    /// Whose word the model holds.
    last_writer: Kind,
    /// What we did wrong while the volume was written.
    pub faults: Vec<String>,
    pub files: Snapshot,
    /// Earlier states of each file, also of those that are gone.
    pub older: BTreeMap<String, Vec<Image>>,
}

/// Each run is that of one of `writers`, or ours. A history's files are as its last run left them.
pub fn write_histories(cluster: &Cluster, writers: &[Release], rng: &mut Rng) -> Vec<History> {
    let mut operator = Operator::new(cluster, 1);
    let dir = operator.server.dir().to_owned();
    let mut histories = Vec::from_iter((1..=VOLUMES).map(|volume| History::new(volume, rng.fork())));
    let mut kinds = [Go, Ours, Go, if rng.bool() { Go } else { Ours }];
    rng.shuffle(&mut kinds);
    for (run, kind) in kinds.into_iter().enumerate() {
        let release = *rng.choice(writers).unwrap();
        assert!(operator.try_start(kind, release), "{kind:?} exits on undamaged volumes");
        let writer = if kind == Go { format!("Go {release}") } else { "Ours".into() };
        // Go takes half a minute to stop, and leaves the same files either way.
        let is_killed = kind == Go || rng.bool();
        for history in histories.iter_mut().filter(|history| run <= history.last_run) {
            history.steps.push(format!("\n  {writer}:"));
            history.live_through(run, &mut operator);
            history.steps.push(if is_killed { "killed" } else { "stopped" }.into());
            if !is_killed {
                history.model.note_sync();
            }
        }
        if is_killed {
            operator.server.kill()
        } else {
            operator.server.stop()
        }
        for history in histories.iter_mut().filter(|history| run == history.last_run) {
            history.end(&dir);
        }
    }
    histories
}

impl History {
    fn new(volume: u32, mut rng: Rng) -> Self {
        Self {
            volume,
            holds_chunks: rng.u8(..3) == 0,
            may_be_encoded: rng.u8(..4) == 0,
            last_run: rng.usize(..RUNS),
            form: Form::Plain,
            model: Model::new(KEYS, rng.bool()),
            steps: vec![],
            last_writer: Go,
            faults: vec![],
            files: Snapshot::default(),
            older: BTreeMap::new(),
            rng,
        }
    }

    fn live_through(&mut self, run: usize, operator: &mut Operator) {
        if run == 0 {
            operator.server.allocate(self.volume);
            self.remember(operator.server.dir());
            (0..self.rng.usize(1..16)).for_each(|_| self.upload(operator));
        } else if self.form == Form::Encoded {
            operator.announce_shards(self.volume);
        } else {
            self.form = Form::Plain;
        }
        self.read_back(operator);
        self.last_writer = operator.server.kind;
        for _ in 0..self.rng.usize(..=48 / (self.last_run + 1)) {
            self.step(operator);
            if self.form != Form::Encoded && self.rng.u8(..5) == 0 {
                self.remember(operator.server.dir());
            }
        }
        // Mostly the end of a run does not come in the middle of a vacuum.
        if self.form == Form::Compacted && self.rng.u8(..4) != 0 {
            self.maintain(operator, "commit", Form::Plain, Operator::commit);
        }
        // Only at the very end, since Go would go on with the shards, and hide the volume.
        if run == self.last_run && self.may_be_encoded && self.form == Form::Plain && self.rng.u8(..4) == 0 {
            self.abandon_an_encode(operator);
        }
        self.read_back(operator);
        if self.last_writer == Go {
            self.model.doubt_empty_files();
        }
    }

    fn step(&mut self, operator: &mut Operator) {
        match (self.form, self.rng.u8(..100)) {
            (Form::Encoded, ..15) => self.maintain(operator, "decode", Form::Plain, Operator::decode),
            (Form::Encoded, ..45) => self.delete(operator),
            (Form::Encoded, _) => {}
            (Form::Compacted, ..35) => self.maintain(operator, "commit", Form::Plain, Operator::commit),
            (Form::Plain, ..5) if operator.is_writable(self.volume) => {
                self.maintain(operator, "compact", Form::Compacted, Operator::compact);
            }
            (Form::Plain, ..14) if self.may_be_encoded => {
                self.maintain(operator, "encode", Form::Encoded, Operator::encode);
            }
            (_, 72..) => self.delete(operator),
            _ => self.upload(operator),
        }
    }

    fn upload(&mut self, operator: &mut Operator) {
        let unused = self.model.files.iter().find(|(_, file)| file.right == [Answer::NotFound]);
        let key = unused.map(|(key, _)| *key).filter(|_| self.rng.bool()).unwrap_or(self.rng.u64(KEYS));
        let (name, data) = self.content();
        let is_stored = operator.upload(self.model.fid(self.volume, key), name, &data);
        let step = format!("put {key}={}{}", data.len(), name.trim_start_matches(|it| it != '.'));
        self.note(operator, step, is_stored);
        if is_stored {
            self.model.record(key, Answer::file(&data));
        }
    }

    /// No two are alike unless they are empty, so that nobody serves one file from another's record by luck.
    fn content(&mut self) -> (&'static str, Vec<u8>) {
        let seed = self.rng.u64(..);
        match self.rng.u8(..100) {
            ..6 => ("", vec![]),
            6..14 => ("backup.zip", self.backup(seed)),
            // It reaches into a second shard, and is streamed.
            14 if self.may_be_encoded => ("", noise(seed, 1100 << 10)),
            _ if self.holds_chunks => ("", noise(seed, CHUNK_BYTES)),
            15..40 => ("", noise(seed, CHUNK_BYTES)),
            40..50 => ("photo.raw", noise(seed, self.rng.usize(8..6000))),
            _ => ("", noise(seed, self.rng.usize(8..700))),
        }
    }

    /// An earlier state of this volume, placed so that its records are aligned like real ones.
    fn backup(&mut self, seed: u64) -> Vec<u8> {
        let dats = &self.older["dat"];
        let mut dat = dats[self.rng.usize(dats.len() / 2..dats.len())].bytes();
        dat.truncate(12_000);
        // A record's data starts 20 bytes into it.
        [noise(seed, 12), dat].concat()
    }

    fn delete(&mut self, operator: &mut Operator) {
        let live = Vec::from_iter(self.model.files.iter().filter(|(_, file)| file.is_surely_live()));
        let Some((&key, _)) = self.rng.choice(live) else { return };
        let fid = self.model.fid(self.volume, key);
        let (how, is_deleted) = match self.rng.u8(..4) {
            0 if self.form != Form::Encoded => ("batch-delete", operator.batch_delete(fid, false)),
            1 if self.form != Form::Encoded => ("blind-delete", operator.batch_delete(fid, true)),
            _ => ("delete", operator.delete(fid)),
        };
        self.note(operator, format!("{how} {key}"), is_deleted);
        if is_deleted {
            self.model.record(key, Answer::NotFound);
            self.read_back_file(operator, key);
        }
        if self.form == Form::Encoded {
            self.remember(operator.server.dir());
        }
    }

    fn maintain<'a>(
        &mut self,
        operator: &mut Operator<'a>,
        what: &str,
        form: Form,
        job: impl FnOnce(&Operator<'a>, u32) -> Result<(), tonic::Status>,
    ) {
        self.remember(operator.server.dir());
        match job(operator, self.volume) {
            Ok(()) => {
                self.steps.push(what.to_uppercase());
                if self.form != Form::Plain && operator.server.kind == Ours {
                    self.model.note_sync();
                }
                self.form = form;
            }
            Err(status) => self.steps.push(format!("({what} refused: {})", status.message())),
        }
        self.remember(operator.server.dir());
        self.read_back(operator);
    }

    fn abandon_an_encode(&mut self, operator: &mut Operator) {
        if !operator.is_writable(self.volume) {
            return;
        }
        self.maintain(operator, "abandoned encode", Form::Plain, Operator::generate_shards);
        operator.mark_writable(self.volume).unwrap();
        self.delete(operator);
        self.upload(operator);
    }

    fn note(&mut self, operator: &Operator, step: String, is_acknowledged: bool) {
        let step = if is_acknowledged { step } else { format!("({step} refused)") };
        if !is_acknowledged && operator.server.kind == Ours {
            self.faults.push(step.clone());
        }
        self.steps.push(step);
    }

    fn read_back(&mut self, operator: &mut Operator) {
        KEYS.for_each(|key| self.read_back_file(operator, key));
    }

    fn read_back_file(&mut self, operator: &mut Operator, key: u64) {
        let answer = operator.read(self.model.fid(self.volume, key));
        let was_empty = self.model.files[&key].right.contains(&Answer::file(&[]));
        if self.model.concede(key, answer) {
            let step = format!("({key} now gives {answer})");
            // Go must find a volume as we left it, but forgets empty files by itself.
            if operator.server.kind == Ours || self.last_writer == Ours && !was_empty {
                self.faults.push(step.clone());
            }
            self.steps.push(step);
        }
    }

    fn remember(&mut self, dir: &Path) {
        self.files = Snapshot::take(dir, self.volume);
        for (extension, image) in &self.files.0 {
            let states = self.older.entry(extension.clone()).or_default();
            if !states.last().is_some_and(|last| last.has_bytes_of(image)) {
                states.push(image.clone());
            }
        }
    }

    fn end(&mut self, dir: &Path) {
        self.remember(dir);
        for (extension, image) in &self.files.0 {
            self.older.get_mut(extension).unwrap().retain(|state| !state.has_bytes_of(image));
            std::fs::remove_file(dir.join(format!("{}.{extension}", self.volume))).unwrap();
        }
        self.older.retain(|_, states| !states.is_empty());
    }

    pub fn text(&self) -> String {
        self.steps.join(", ").replace(":,", ":").replace(", \n", "\n")
    }
}
