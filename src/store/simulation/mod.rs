//! The real store, volume and erasure code, crashed again and again on a faulty disk and compared with a map.
//!
//! `SIMULATION_CRASHES` sets the number of crash points, and `SIMULATION_SEED` replays one history.

mod model;
mod operator;

use std::{env, io::ErrorKind, sync::Arc};

use fastrand::Rng;

use self::{model::Model, operator::Operator};
use super::Store;
use crate::{
    config,
    disk::faulty::{Fault, FaultyDisk},
};

/// A history ends after this many crashes, so that one that fails is short to replay.
const CRASHES_PER_HISTORY: u64 = 25;

/// A promise that was broken.
type Violation = String;

struct History {
    random: Rng,
    disk: FaultyDisk,
    settings: config::StoreSettings,
    model: Model,
    crashes: u64,
}

impl History {
    fn new(seed: u64, disk: FaultyDisk) -> Self {
        let mut random = Rng::with_seed(seed);
        let mut flags = vec!["-dir=/data", "-ip=127.0.0.1"];
        flags.extend(random.bool().then_some("-dir.idx=/index"));
        flags.push(if random.bool() { "-offsetBytes=4" } else { "-offsetBytes=5" });
        let settings = config::parse(&flags, &config::Environment::new()).unwrap().store;
        Self { random, disk, settings, model: Model::default(), crashes: 0 }
    }

    async fn play(&mut self) -> Result<(), Violation> {
        let store = self.start()?;
        self.operator(&store).create().await?;
        while self.crashes < CRASHES_PER_HISTORY {
            self.crash();
            while self.random.u8(..4) == 0 {
                self.inject(12);
                drop(self.start());
                self.crash();
            }
            let store = self.start()?;
            self.operator(&store).inspect().await?;
            self.inject(60);
            self.operator(&store).work().await?;
        }
        Ok(())
    }

    fn start(&self) -> Result<Arc<Store>, Violation> {
        let store = Store::open_on(&self.settings, || self.disk.disk());
        store.map(Arc::new).map_err(|error| format!("the server does not start: {error}"))
    }

    fn operator<'a>(&'a mut self, store: &'a Arc<Store>) -> Operator<'a> {
        Operator { store, disk: &self.disk, model: &mut self.model, random: &mut self.random }
    }

    fn inject(&mut self, within_steps: usize) {
        let fault = match self.random.u8(..4) {
            0 => Fault::Once(ErrorKind::StorageFull),
            1 => Fault::Once(ErrorKind::Other),
            _ => Fault::Stop,
        };
        self.disk.inject(self.random.usize(..within_steps), fault);
    }

    fn crash(&mut self) {
        self.crashes += 1;
        if self.random.u8(..3) == 0 {
            self.disk = self.disk.after_kill();
        } else {
            let chance = [0.0, 0.3, 0.7, 0.95][self.random.usize(..4)];
            self.disk = self.disk.after_power_cut_keeping(chance, &mut self.random);
            self.model.power_was_cut();
        }
    }
}

/// Plays histories from `first_seed` on, until they add up to that many `crashes`.
async fn simulate(first_seed: u64, crashes: u64, disk: impl Fn() -> FaultyDisk) -> Result<u64, Violation> {
    let (mut seed, mut total) = (first_seed, 0);
    while total < crashes {
        let mut history = History::new(seed, disk());
        let outcome = history.play().await;
        outcome
            .map_err(|violation| format!("SIMULATION_SEED={seed}, crash {}: {violation}", history.crashes))?;
        (seed, total) = (seed + 1, total + history.crashes);
    }
    Ok(total)
}

#[tokio::test]
async fn no_crash_loses_a_write_undoes_a_delete_or_leaves_the_volume_read_only() {
    let setting = |name| env::var(name).ok().map(|value| value.parse::<u64>().expect("a number"));
    let (seed, crashes) = match setting("SIMULATION_SEED") {
        Some(seed) => (seed, setting("SIMULATION_CRASHES").unwrap_or(1)),
        None => (0, setting("SIMULATION_CRASHES").unwrap_or(1000)),
    };
    let survived =
        simulate(seed, crashes, FaultyDisk::default).await.unwrap_or_else(|violation| panic!("{violation}"));
    println!("{survived} crash points, no violation");
}

#[tokio::test]
async fn the_histories_that_once_broke_a_promise_keep_them_all() {
    // A failed repair, a torn append time, tombstones without a cookie, version 2 records of which only the head
    // was stored, and an encode of changes that were not synced.
    for seed in [461, 1008, 1086, 2023, 4001, 5029, 3017, 6008] {
        simulate(seed, 1, FaultyDisk::default).await.unwrap();
    }
}

#[tokio::test]
async fn a_missing_sync_is_caught() {
    // That of an append, and that of a vacuum's new data.
    for extension in ["dat", "cpd"] {
        let careless = || {
            let disk = FaultyDisk::default();
            disk.ignore_syncs_of(extension);
            disk
        };
        assert!(simulate(0, 1000, careless).await.is_err(), "nothing was lost without syncing .{extension}");
    }
}
