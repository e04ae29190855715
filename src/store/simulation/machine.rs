//! A server on a faulty disk, which carries out actions and says when one breaks a promise.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, SystemTime},
};

use fastrand::Rng;

use super::{
    Violation,
    action::{Action, Kind, PlainStep, Slot, Survivors},
    model::Model,
    operator::Operator,
    subject::{Mount, Request, Subject},
};
use crate::{
    config::{self, StoreSettings},
    disk::faulty::FaultyDisk,
    format::{Superblock, Ttl, VolumeName},
    store::{Allocation, Sizing, Store},
    volume::Blueprint,
};

const TTL: &str = "3h";
/// The same in every run, so that the bytes on the disk are too. It lies in the future, since a read asks the
/// real clock whether a needle has expired.
const START: Duration = Duration::from_secs(4_000_000_000);
/// What each action takes. Its odd digits keep append times from ending in zeros.
const TICK: Duration = Duration::from_nanos(1_234_567);

pub(super) struct Machine {
    disk: FaultyDisk,
    settings: StoreSettings,
    /// `None` while the server is down.
    store: Option<Arc<Store>>,
    subjects: BTreeMap<Slot, Subject>,
    /// Like a master, it never uses an id twice.
    last_volume_id: u32,
}

impl Machine {
    pub(super) fn new(flags: &[&str], disk: FaultyDisk) -> Self {
        let flags = [&["-ip=127.0.0.1", "-dir=/disk1,/disk2", "-max=1000"], flags].concat();
        let settings = config::parse(&flags, &config::Environment::new()).unwrap().store;
        disk.stop_clock_at(SystemTime::UNIX_EPOCH + START);
        disk.never_wait();
        Self { disk, settings, store: None, subjects: BTreeMap::new(), last_volume_id: 0 }
    }

    /// The server, if it is up and its disk has not stopped.
    pub(super) fn running(&self) -> Option<&Arc<Store>> {
        self.store.as_ref().filter(|_| !self.disk.has_stopped())
    }

    pub(super) fn subject(&self, slot: Slot) -> Option<&Subject> {
        self.subjects.get(&slot)
    }

    pub(super) fn has_failed(&self) -> bool {
        self.disk.has_failed()
    }

    pub(super) async fn perform(&mut self, action: &Action) -> Result<(), Violation> {
        self.disk.stop_clock_at(self.now() + TICK);
        let now = self.now();
        self.subjects.values_mut().for_each(|subject| subject.model.clock_shows(now));
        match (action, self.running().cloned()) {
            (Action::Start, _) if self.store.is_none() => self.start().await?,
            (Action::Shutdown, Some(store)) => {
                if store.close() && !self.has_failed() {
                    self.subjects.values_mut().for_each(|subject| subject.model.was_synced());
                }
                self.go_down(self.disk.after_kill());
            }
            (Action::Kill, _) => self.go_down(self.disk.after_kill()),
            (&Action::PowerCut(survivors), _) => self.cut_power(survivors),
            (&Action::Inject(steps, fault), _) if !self.disk.has_stopped() => self.disk.inject(steps, fault),
            (&Action::ShiftClock(seconds), _) => self.disk.shift_clock(seconds),
            (Action::RemoveExpired, Some(store)) => self.remove_expired(&store)?,
            (&Action::Create(slot, kind), Some(store)) if self.subject(slot).is_none() => {
                let outcome = self.create(&store, slot, kind);
                self.excuse(outcome)?;
            }
            (Action::Plain(slot, _) | Action::Ec(slot, _), Some(store)) => {
                self.operate(&store, *slot, action).await?
            }
            _ => {}
        }
        Ok(())
    }

    fn now(&self) -> SystemTime {
        self.disk.disk().now()
    }

    fn excuse(&self, outcome: Request) -> Result<(), Violation> {
        match outcome {
            Err(error) if !self.has_failed() => Err(format!("refused on a sound disk: {error}")),
            _ => Ok(()),
        }
    }

    async fn start(&mut self) -> Result<(), Violation> {
        let store = Store::open_on(&self.settings, || self.disk.disk());
        if self.has_failed() {
            return Ok(());
        }
        let store = Arc::new(store.map_err(|error| format!("the server does not start: {error}"))?);
        store.set_sizing(Sizing { volume_size_limit: 1 << 30, preallocate: false });
        self.subjects.retain(|_, subject| !std::mem::take(&mut subject.is_doubtful) || has(&store, subject));
        for subject in self.subjects.values_mut() {
            subject.model.was_started(self.disk.disk().now());
            let outcome = match store.volume(subject.name.id) {
                Ok(volume) if volume.status().is_read_only() => {
                    Err(format!("it is read-only: {:?}", volume.status().suspect))
                }
                _ if !has(&store, subject) => Err(format!("it is gone: {:?}", store.unloadable.lock())),
                _ => subject.read_all(&store, &self.disk).await,
            };
            outcome.map_err(|violation| format!("volume {}: {violation}", subject.name))?;
        }
        self.store = Some(store);
        Ok(())
    }

    fn go_down(&mut self, disk: FaultyDisk) {
        (self.store, self.disk) = (None, disk);
        self.subjects.values_mut().for_each(|subject| subject.mount = Mount::default());
    }

    fn cut_power(&mut self, survivors: Survivors) {
        self.go_down(match survivors {
            Survivors::Random { percent, seed } => self
                .disk
                .after_power_cut_keeping(f64::from(percent) / 100.0, &mut Rng::with_seed(seed.into())),
            Survivors::Exactly(bits) => {
                let mut survives = (0..u32::BITS).map(|bit| bits >> bit & 1 == 1);
                self.disk.after_power_cut_deciding(|| survives.next().unwrap_or(false))
            }
        });
        self.subjects.values_mut().for_each(|subject| subject.model.power_was_cut());
    }

    fn create(&mut self, store: &Store, slot: Slot, kind: Kind) -> Request {
        self.last_volume_id += 1;
        let (id, collection) = (self.last_volume_id, if slot == 1 { "photos_" } else { "" });
        let name = VolumeName::of_file(&format!("{collection}{id}.dat")).unwrap().0;
        let ttl: Ttl = if kind.has_ttl { TTL.parse()? } else { Ttl::default() };
        let superblock = Superblock::new(kind.version, Default::default(), ttl);
        let blueprint = Blueprint { superblock, width: store.usual_width().unwrap().0, preallocate: 0 };
        let outcome = store.allocate(Allocation { name: name.clone(), disk_type: String::new(), blueprint });
        let subject = Subject {
            name,
            kind,
            model: Model::new(ttl.duration(), self.now()),
            is_doubtful: outcome.is_err(),
            has_needles: false,
            mount: Mount::default(),
            noise: Rng::with_seed(id.into()),
        };
        self.subjects.insert(slot, subject);
        Ok(outcome?)
    }

    async fn operate(&mut self, store: &Store, slot: Slot, action: &Action) -> Result<(), Violation> {
        let Some(subject) = self.subjects.get_mut(&slot) else { return Ok(()) };
        let (name, mut operator) = (subject.name.clone(), Operator { store, disk: &self.disk, subject });
        let outcome = match action {
            Action::Plain(_, step) => operator.plain_step(step).await,
            &Action::Ec(_, step) => operator.ec_step(step).await,
            _ => Ok(()),
        };
        let is_routine = matches!(action, Action::Plain(_, PlainStep::BackgroundSync | PlainStep::Compact));
        let read = if is_routine { Ok(()) } else { operator.subject.read_all(store, &self.disk).await };
        self.excuse(outcome).and(read).map_err(|violation| format!("volume {name}: {violation}"))
    }

    /// A volume that has rightly expired is followed no further.
    fn remove_expired(&mut self, store: &Arc<Store>) -> Result<(), Violation> {
        let present: Vec<_> =
            self.subjects.iter().filter(|(_, it)| has(store, it)).map(|(&slot, _)| slot).collect();
        store.locations().iter().for_each(|location| store.remove_expired(location));
        let (now, has_failed) = (self.now(), self.has_failed());
        for slot in present {
            let Subject { name, model, .. } = &self.subjects[&slot];
            let is_gone = !has(store, &self.subjects[&slot]);
            // An empty one waits for the master to fill it.
            let has_stayed = store.volume(name.id).is_ok_and(|volume| !volume.status().is_empty());
            if is_gone && !model.may_expire(now) {
                return Err(format!("volume {name} has expired early"));
            } else if has_stayed && model.must_expire() && !has_failed {
                return Err(format!("volume {name} has outlived its TTL"));
            } else if is_gone || (has_failed && model.may_expire(now)) {
                self.subjects.remove(&slot);
            }
        }
        Ok(())
    }
}

fn has(store: &Store, subject: &Subject) -> bool {
    store.volume(subject.name.id).is_ok() || store.encoded(subject.name.id).is_some()
}
