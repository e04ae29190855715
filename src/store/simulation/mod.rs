//! The real store, volume and erasure code, crashed again and again on a faulty disk and compared with a model.
//!
//! `SIMULATION_CRASHES` sets the number of crash points, and `SIMULATION_SEED` the first history. A failure prints
//! the shortest history found that still fails. It belongs in [`histories`], since a seed plays another one as soon
//! as the code makes other calls.

mod action;
mod chance;
mod histories;
mod machine;
mod model;
mod operator;
mod subject;

use std::{env, fmt};

use fastrand::Rng;

use self::{
    action::{Action, EcStep, PlainStep},
    chance::{Chance, SLOTS},
    machine::Machine,
};
use crate::disk::faulty::FaultyDisk;

/// A history ends after this many crashes, so that one that fails is short to replay.
const CRASHES_PER_HISTORY: usize = 25;

/// A promise that was broken.
type Violation = String;

#[derive(Clone)]
struct History {
    flags: Vec<&'static str>,
    actions: Vec<Action>,
}

impl History {
    /// Makes a history up as it is played. It ends at the first violation.
    async fn invent(seed: u64, disk: FaultyDisk) -> (Self, Result<(), Violation>) {
        let mut chance = Chance(Rng::with_seed(seed));
        let mut history = Self { flags: chance.flags(), actions: Vec::new() };
        let mut machine = Machine::new(&history.flags, disk);
        let outcome = async {
            while history.crashes() < CRASHES_PER_HISTORY {
                history.add(chance.next(&machine), &mut machine).await?;
            }
            history.add(ending(), &mut machine).await
        };
        let outcome = outcome.await;
        (history, outcome)
    }

    async fn add(&mut self, actions: Vec<Action>, machine: &mut Machine) -> Result<(), Violation> {
        for action in actions {
            self.actions.push(action.clone());
            machine.perform(&action).await?;
        }
        Ok(())
    }

    fn crashes(&self) -> usize {
        self.actions.iter().filter(|action| matches!(action, Action::Kill | Action::PowerCut(_))).count()
    }

    async fn play(&self) -> Result<(), Violation> {
        let mut machine = Machine::new(&self.flags, FaultyDisk::default());
        for action in &self.actions {
            machine.perform(action).await?;
        }
        Ok(())
    }

    /// Leaves out what a failing history fails without: long runs of actions, single ones, and single changes.
    async fn shrink(mut self, mut violation: Violation) -> (Self, Violation) {
        for run_len in [64, 16, 4, 2, 1, 3, 2, 1] {
            for end in (1..=self.actions.len()).rev().step_by(if run_len > 3 { run_len } else { 1 }) {
                let mut shorter = self.clone();
                let end = end.min(shorter.actions.len());
                shorter.actions.drain(end.saturating_sub(run_len)..end);
                if let Err(found) = shorter.play().await {
                    (self, violation) = (shorter, found);
                }
            }
        }
        for (at, number) in
            (0..self.actions.len()).flat_map(|at| (0..5).rev().map(move |number| (at, number)))
        {
            let mut shorter = self.clone();
            if let Action::Plain(_, PlainStep::Changes(changes)) = &mut shorter.actions[at]
                && number < changes.len()
            {
                changes.remove(number);
                if let Err(found) = shorter.play().await {
                    (self, violation) = (shorter, found);
                }
            }
        }
        (self, violation)
    }
}

impl fmt::Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "with {:?}:", self.flags)?;
        self.actions.iter().try_for_each(|action| writeln!(f, "    {action:?},"))
    }
}

/// Turns every volume into a plain one again, which reads what missing shards had kept from being checked.
fn ending() -> Vec<Action> {
    let steps = [EcStep::Resume, EcStep::Rebuild, EcStep::Decode, EcStep::DeleteShards];
    let decodes = (0..SLOTS).flat_map(|slot| steps.map(|step| Action::Ec(slot, step)));
    [Action::Kill, Action::Start].into_iter().chain(decodes).collect()
}

#[tokio::test]
async fn no_crash_loses_a_write_undoes_a_delete_or_leaves_a_volume_read_only() {
    let setting = |name| env::var(name).ok().map(|value| value.parse::<u64>().expect("a number"));
    let first_seed = setting("SIMULATION_SEED");
    let wanted = setting("SIMULATION_CRASHES").unwrap_or(if first_seed.is_some() { 1 } else { 500 });
    let (mut seed, mut crashes) = (first_seed.unwrap_or(0), 0);
    while crashes < wanted {
        let (history, outcome) = History::invent(seed, FaultyDisk::default()).await;
        if let Err(violation) = outcome {
            eprintln!("SIMULATION_SEED={seed}, after {crashes} crash points: {violation}");
            let (history, violation) = history.shrink(violation).await;
            panic!("{violation}, {history}");
        }
        (seed, crashes) = (seed + 1, crashes + history.crashes() as u64);
    }
    println!("{crashes} crash points, no violation");
}

#[tokio::test]
async fn a_missing_sync_is_caught() {
    // That of an append, and that of a vacuum's new data.
    'extensions: for extension in ["dat", "cpd"] {
        for seed in 0..20 {
            let disk = FaultyDisk::default();
            disk.ignore_syncs_of(extension);
            if let (history, Err(_)) = History::invent(seed, disk).await {
                history.play().await.expect("the history passes on a disk that syncs");
                continue 'extensions;
            }
        }
        panic!("nothing was lost without syncing .{extension}");
    }
}
