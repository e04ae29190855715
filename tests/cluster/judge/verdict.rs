//! Whether the evidence shows us to be worse than Go, and the sum of many such verdicts.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt, fs,
    path::Path,
};

use super::{
    case::Case,
    excuses::{Excuse, excuse},
    model::{Answer, Answers, Fault},
    trial::{Evidence, NEWCOMER, State},
};

/// Files that hold nothing of a volume: our note of what is synced, and the output of a vacuum that never ended.
const DISPOSABLE: [&str; 4] = ["synced", "cpd", "cpx", "cpv"];
/// So many failures are printed in full. All are kept.
const FAILURES_SHOWN: usize = 8;

fn faults(case: &Case, evidence: &Evidence, excuses: &mut BTreeSet<Excuse>) -> Vec<(Fault, String)> {
    let mut model = case.model.clone();
    evidence.newcomer.into_iter().for_each(|upload| model.record(NEWCOMER, upload));
    let mut faults =
        Vec::from_iter(case.faults_in_history.iter().map(|step| (Fault::BrokenHistory, step.clone())));
    for (&key, file) in &model.files {
        let answer = |answers: &Answers| answers.get(&key).copied().unwrap_or(Answer::Failed);
        let [go, loaded, maintained, go_after] =
            [&evidence.go_before, &evidence.loaded, &evidence.maintained, &evidence.go_after].map(answer);
        let due_from_go = file.is_served_by(go) || key == NEWCOMER;
        let due = due_from_go || case.damage.is_none() && file.is_surely_live();
        let stages = [
            ("after loading", loaded, due && key != NEWCOMER),
            ("after maintenance", maintained, due || file.is_served_by(loaded)),
            ("under Go afterwards", go_after, due_from_go),
        ];
        faults.extend(stages.into_iter().find_map(|(stage, answer, due)| {
            let fault = file.fault(answer, go, due)?;
            if let Some(excuse) = (key != NEWCOMER).then(|| excuse(case, key, fault, answer)).flatten() {
                excuses.insert(excuse);
                return None;
            }
            let right = Vec::from_iter(file.right.iter().map(Answer::to_string)).join(" or ");
            let answers = format!("Go gives {go}; we {loaded}, then {maintained}; Go then {go_after}");
            Some((fault, format!("{stage}: file {key} should give {right}. {answers}")))
        }));
    }
    if case.damage.is_none() {
        for (extension, before) in case.files.0.iter().filter(|(it, _)| !DISPOSABLE.contains(&it.as_str())) {
            if !evidence.files_after_loading.0.get(extension).is_some_and(|now| now.has_bytes_of(before)) {
                faults.push((Fault::ChangedByLoading, format!(".{extension}")));
            }
        }
        if !case.is_encoded && evidence.newcomer.is_none() {
            faults.push((Fault::NotWritable, format!("{:?}", evidence.state)));
        }
    }
    faults
}

#[derive(Default)]
pub struct Tally {
    pub damaged: usize,
    undamaged: usize,
    /// Of the damaged volumes.
    states: BTreeMap<State, usize>,
    /// The files of damaged volumes that Go serves rightly, and those that we do.
    pub served: [usize; 2],
    pub failures: usize,
    /// The volumes with each fault.
    faults: BTreeMap<Fault, usize>,
    excuses: BTreeMap<Excuse, usize>,
}

impl Tally {
    /// Reports a failure, and keeps its case under `archive`.
    pub fn add(&mut self, case: &Case, evidence: &Evidence, archive: &Path) {
        if case.damage.is_some() {
            self.damaged += 1;
            *self.states.entry(evidence.state).or_default() += 1;
            for (served, answers) in self.served.iter_mut().zip([&evidence.go_before, &evidence.loaded]) {
                *served +=
                    answers.iter().filter(|&(key, &it)| case.model.files[key].is_served_by(it)).count();
            }
        } else {
            self.undamaged += 1;
        }
        let mut excuses = BTreeSet::new();
        let faults = faults(case, evidence, &mut excuses);
        excuses.into_iter().for_each(|excuse| *self.excuses.entry(excuse).or_default() += 1);
        if faults.is_empty() {
            return;
        }
        self.failures += 1;
        let kinds = BTreeSet::from_iter(faults.iter().map(|(fault, _)| *fault));
        kinds.iter().for_each(|&kind| *self.faults.entry(kind).or_default() += 1);

        let (dir, damage) = (case.keep(archive), case.damage.as_deref().unwrap_or("none"));
        let power_cut = if case.follows_power_cut { ", after a power cut" } else { "" };
        let summary = format!("FAILED {} {kinds:?}: {damage}{power_cut} -> {:?}", case.name, evidence.state);
        let faults = String::from_iter(faults.iter().map(|(fault, words)| format!("\n  {fault:?} {words}")));
        let report = format!(
            "{summary}, then {}{faults}\nHistory:{}\nOur log:\n  {}\nReplay: JUDGE_REPLAY={}\n",
            evidence.maintenance,
            case.history,
            evidence.our_log,
            dir.display()
        );
        fs::write(dir.join("report.txt"), &report).unwrap();
        eprintln!("{}", if self.failures <= FAILURES_SHOWN { report } else { summary });
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { damaged, undamaged, states, served: [by_go, by_us], failures, faults, excuses } = self;
        write!(
            f,
            "{damaged} damaged volumes ended {states:?}. Go served {by_go} of their files, and we {by_us}. \
             With {undamaged} undamaged ones, {failures} failed: {faults:?}. Excused: {excuses:?}"
        )
    }
}
