//! Choosing what happens next, at random but with an eye on the machine, so that most actions apply.

use std::io::ErrorKind;

use fastrand::Rng;

use super::{
    action::{Action, Blob, Change, EcStep, Kind, PlainStep, Slot, Survivors},
    machine::Machine,
};
use crate::{disk::faulty::Fault, format::Version, volume::Durability};

pub(super) const SLOTS: Slot = 3;
/// Few, so that most changes replace something.
const IDS: u64 = 16;
const HOUR: i64 = 3600;

pub(super) struct Chance(pub(super) Rng);

impl Chance {
    pub(super) fn flags(&mut self) -> Vec<&'static str> {
        let width = self.one_of(&["-offsetBytes=4", "-offsetBytes=5"]);
        [width].into_iter().chain(self.0.bool().then_some("-dir.idx=/index")).collect()
    }

    /// A few actions that belong together.
    pub(super) fn next(&mut self, machine: &Machine) -> Vec<Action> {
        if machine.running().is_none() || self.one_in(if machine.has_failed() { 3 } else { 25 }) {
            return self.restart();
        }
        let slot = self.0.usize(..SLOTS);
        let actions = match self.0.u8(..100) {
            _ if machine.subject(slot).is_none() => vec![Action::Create(slot, self.kind())],
            0..4 => {
                vec![Action::ShiftClock(self.one_of(&[-168, -4, -2, -1, 1, 1, 2, 2, 4, 168]) * HOUR)]
            }
            4..8 => vec![Action::RemoveExpired],
            _ => self.for_volume(machine, slot),
        };
        self.with_a_fault(actions)
    }

    fn restart(&mut self) -> Vec<Action> {
        let mut actions = vec![match self.0.u8(..12) {
            0 => Action::Shutdown,
            _ => self.crash(),
        }];
        while self.one_in(4) {
            actions.extend([self.fault(24), Action::Start, self.crash()]);
        }
        actions.push(Action::Start);
        actions
    }

    fn crash(&mut self) -> Action {
        let survivors = Survivors::Random { percent: self.one_of(&[0, 30, 70, 95]), seed: self.0.u16(..) };
        if self.one_in(3) { Action::Kill } else { Action::PowerCut(survivors) }
    }

    fn kind(&mut self) -> Kind {
        // Only version 3 dates its records.
        let (version, has_ttl) = match self.0.u8(..10) {
            0..2 => (Version::V2, false),
            2..5 => (Version::V3, true),
            _ => (Version::V3, false),
        };
        Kind {
            version,
            has_ttl,
            ratio: if self.one_in(50) { (10, 4) } else { self.one_of(&[(1, 1), (2, 1), (2, 1)]) },
        }
    }

    fn for_volume(&mut self, machine: &Machine, slot: Slot) -> Vec<Action> {
        use {EcStep::*, PlainStep::*};
        let (store, subject) = (machine.running().unwrap(), machine.subject(slot).unwrap());
        let (is_plain, has_shards) =
            (store.volume(subject.name.id).is_ok(), store.encoded(subject.name.id).is_some());
        let (changes, lost) = (self.changes(), DeleteShard(self.0.u8(..14)));
        let plain =
            |steps: &[PlainStep]| steps.iter().map(|step| Action::Plain(slot, step.clone())).collect();
        let ec = |steps: &[EcStep]| steps.iter().map(|&step| Action::Ec(slot, step)).collect();
        match (is_plain, self.0.u8(..100)) {
            (false, 0..35) => plain(&[changes]),
            (false, 35..45) => ec(&[lost]),
            (false, 45..60) => ec(&[lost, Rebuild]),
            (false, 60..75) => ec(&[Resume, Rebuild, Decode]),
            (false, _) => ec(&[Resume, Rebuild, Decode, DeleteShards]),
            (true, 0..50) if subject.mount.is_marked_read_only => ec(&[Resume]),
            (true, 0..3) => ec(&[Encode, MountShards, DeleteSource]),
            (true, 3..5) => ec(&[Encode, Resume]),
            (true, 5..7) => ec(&[Encode, MountShards]),
            (true, 7..9) if has_shards => ec(&[Decode]),
            (true, 9..11) if has_shards => ec(&[lost, Rebuild]),
            (true, 11..14) => ec(&[DeleteShards]),
            (true, 14..24) => plain(&[Compact, changes, Commit]),
            (true, 24..26) => plain(&[Compact, changes, Cleanup]),
            (true, 26..28) => plain(&[PageOutIndex]),
            (true, 28..30) => plain(&[Remount]),
            (true, 30..40) => plain(&[BackgroundSync]),
            (true, _) => plain(&[changes]),
        }
    }

    fn changes(&mut self) -> PlainStep {
        PlainStep::Changes((0..self.0.usize(1..6)).map(|_| self.change()).collect())
    }

    fn change(&mut self) -> Change {
        let id = self.0.u64(1..=IDS);
        let durability = if self.one_in(8) { Durability::Synced } else { Durability::Written };
        let blob = match self.0.u8(..20) {
            0..5 => return Change::Delete(id, durability),
            5 => Blob::Noise(0),
            // Like a filer's chunks, of which only the id tells one from another.
            6..10 => Blob::Noise(64),
            10..15 => Blob::Noise(self.0.usize(1..100)),
            15..18 => Blob::Noise(self.0.usize(100..2000)),
            _ => Blob::OwnRecords { skip: self.0.usize(..4000), len: self.0.usize(200..3000) },
        };
        Change::Put(id, blob, durability)
    }

    /// Long jobs get most of the faults, each anywhere among its calls.
    fn with_a_fault(&mut self, mut actions: Vec<Action>) -> Vec<Action> {
        let at = self.0.usize(..actions.len());
        let (odds, calls) = match actions[at] {
            Action::Ec(_, EcStep::Encode) => (2, 70),
            Action::Ec(_, EcStep::Decode | EcStep::DeleteShards | EcStep::DeleteSource) => (2, 40),
            Action::Ec(_, EcStep::Rebuild) | Action::Plain(_, PlainStep::Commit) => (2, 24),
            Action::Create(..) | Action::Plain(_, PlainStep::Compact | PlainStep::Remount) => (3, 14),
            _ => (8, 6),
        };
        if self.one_in(odds) {
            actions.insert(at, self.fault(calls));
        }
        actions
    }

    fn fault(&mut self, within_calls: usize) -> Action {
        let faults =
            [Fault::Once(ErrorKind::StorageFull), Fault::Once(ErrorKind::Other), Fault::Stop, Fault::Stop];
        Action::Inject(self.0.usize(..within_calls), self.one_of(&faults))
    }

    fn one_in(&mut self, odds: u8) -> bool {
        self.0.u8(..odds) == 0
    }

    fn one_of<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.usize(..choices.len())]
    }
}
