//! Puts many cases before Go, before us, and before Go again, and gathers what each server does with them.

use std::{collections::BTreeMap, fs};

use serde_json::Value;

use super::{
    case::Case,
    model::{Answer, Answers, Model},
    operator::Operator,
    snapshot::Snapshot,
};
use crate::harness::*;

/// Volume ids start here, which makes them easy to find in a log.
const FIRST_VOLUME: u32 = 7_000_001;
/// The key of a file that is uploaded after loading.
pub const NEWCOMER: u64 = 1000;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    Writable,
    Suspect,
    ReadOnly,
    Encoded,
    #[default]
    NotLoaded,
}

/// A server that exits, or has not loaded the volume, gives no file.
#[derive(Default)]
pub struct Evidence {
    pub go_before: Answers,
    pub loaded: Answers,
    pub state: State,
    pub files_after_loading: Snapshot,
    /// The upload that was acknowledged after loading.
    pub newcomer: Option<Answer>,
    /// What we were asked to do, and how it went.
    pub maintenance: String,
    pub maintained: Answers,
    pub go_after: Answers,
    pub our_log: String,
}

pub struct Court<'a> {
    operator: Operator<'a>,
    judge: Release,
    next_volume: u32,
}

/// What Go is shown.
struct Exhibit {
    volume: u32,
    files: Snapshot,
    model: Model,
}

impl<'a> Court<'a> {
    pub fn new(cluster: &'a Cluster) -> Self {
        Self { operator: Operator::new(cluster, 2), judge: cluster.release, next_volume: FIRST_VOLUME }
    }

    pub fn hear(&mut self, cases: &[Case]) -> Vec<Evidence> {
        let docket = BTreeMap::from_iter((self.next_volume..).zip(cases));
        self.next_volume += cases.len() as u32;
        let mut exhibits = Vec::from_iter(docket.iter().map(|(&volume, case)| Exhibit {
            volume,
            files: case.files.clone(),
            model: case.model.clone(),
        }));

        let mut go_before = self.ask_go(&Vec::from_iter(&exhibits));
        let mut evidence = self.ask_us(&docket);
        let mut left = Snapshot::take_all(&self.operator.server.dirs, |_| true);
        for (Exhibit { volume, files, model }, evidence) in exhibits.iter_mut().zip(&evidence) {
            *files = left.remove(volume).unwrap_or_default();
            evidence.newcomer.into_iter().for_each(|upload| model.record(NEWCOMER, upload));
        }
        let mut go_after = self.ask_go(&Vec::from_iter(&exhibits));
        for (volume, evidence) in docket.keys().zip(&mut evidence) {
            evidence.go_before = go_before.remove(volume).unwrap_or_default();
            evidence.go_after = go_after.remove(volume).unwrap_or_default();
        }
        evidence
    }

    /// Leaves out the volumes on which Go exits.
    fn ask_go(&mut self, exhibits: &[&Exhibit]) -> BTreeMap<u32, Answers> {
        let operator = &mut self.operator;
        operator.clear();
        exhibits.iter().for_each(|exhibit| exhibit.files.lay_down(operator.server.dir(), exhibit.volume));
        if operator.try_start(Go, self.judge) {
            let answers = exhibits.iter().map(|exhibit| {
                if exhibit.files.has_shards() {
                    operator.announce_shards(exhibit.volume);
                }
                (exhibit.volume, operator.read_all(exhibit.volume, &exhibit.model))
            });
            let answers = answers.collect();
            if operator.server.get("/healthz").try_send().is_ok() {
                return answers;
            }
        }
        assert!(!exhibits.is_empty(), "Go exits without any volume");
        let log = operator.server.log();
        let last_words = log.lines().find(|line| line.starts_with('F')).unwrap_or_default();
        if let Some(culprit) = exhibits.iter().position(|it| last_words.contains(&it.volume.to_string())) {
            return self.ask_go(&[&exhibits[..culprit], &exhibits[culprit + 1..]].concat());
        }
        let halves = exhibits.chunks(exhibits.len().div_ceil(2)).filter(|half| half.len() < exhibits.len());
        halves.flat_map(|half| self.ask_go(half)).collect()
    }

    fn ask_us(&mut self, docket: &BTreeMap<u32, &Case>) -> Vec<Evidence> {
        let operator = &mut self.operator;
        operator.clear();
        let dirs = operator.server.dirs.clone();
        fs::write(dirs[1].join("seaweed-volume.running"), "an earlier boot").unwrap();
        for (&volume, case) in docket {
            case.files.lay_down(&dirs[usize::from(case.follows_power_cut)], volume);
        }
        assert!(operator.try_start(Ours, self.judge), "we exit on damaged volumes");
        let listed = wait_for("no volume is being verified", || {
            let status = operator.server.get("/status").send().expect(200).json();
            let volumes = status["Volumes"].as_array().cloned().unwrap_or_default();
            volumes.iter().all(|volume| volume["Verifying"] != true).then_some(volumes)
        });
        let listed = BTreeMap::from_iter(listed.iter().map(|it| (it["Id"].as_u64().unwrap() as u32, it)));
        let mut undamaged =
            Snapshot::take_all(&dirs, |id| docket.get(&id).is_some_and(|it| it.damage.is_none()));

        let mut evidence = Vec::from_iter(docket.iter().map(|(&volume, case)| Evidence {
            files_after_loading: undamaged.remove(&volume).unwrap_or_default(),
            ..examine(operator, volume, case, listed.get(&volume).copied())
        }));
        operator.server.stop();
        let log = operator.server.log();
        for (volume, evidence) in docket.keys().map(u32::to_string).zip(&mut evidence) {
            evidence.our_log = Vec::from_iter(log.lines().filter(|line| line.contains(&volume))).join("\n  ");
        }
        evidence
    }
}

fn examine(operator: &mut Operator, volume: u32, case: &Case, listed: Option<&Value>) -> Evidence {
    let state = match listed {
        Some(listed) if listed.get("Suspect").is_some() => State::Suspect,
        Some(listed) if listed["ReadOnly"] == true => State::ReadOnly,
        Some(_) => State::Writable,
        None if operator.mounted_shards(volume) > 0 => State::Encoded,
        None => State::NotLoaded,
    };
    let mut model = case.model.clone();
    let loaded = operator.read_all(volume, &model);

    let data = noise(volume.into(), 100);
    let is_stored = state == State::Writable && operator.upload(model.fid(volume, NEWCOMER), "", &data);
    let newcomer = is_stored.then(|| Answer::file(&data));
    newcomer.into_iter().for_each(|upload| model.record(NEWCOMER, upload));

    let (job, outcome) = match state {
        State::Writable if case.is_maintained => {
            ("a vacuum", operator.compact(volume).and_then(|()| operator.commit(volume)))
        }
        State::Encoded if case.is_maintained => {
            ("a rebuild and a decode", operator.rebuild(volume).and_then(|()| operator.decode(volume)))
        }
        State::Encoded => ("a rebuild", operator.rebuild(volume)),
        _ => ("no maintenance", Ok(())),
    };
    let maintenance =
        outcome.map_or_else(|status| format!("{job}, refused: {}", status.message()), |()| job.into());
    let maintained = operator.read_all(volume, &model);
    Evidence { state, loaded, newcomer, maintenance, maintained, ..Evidence::default() }
}
