//! Go as the judge of our recovery: whatever has happened to a volume, we are never worse than Go on the same files.
//!
//! Real servers write volumes through random histories, and each copy of one meets a mishap. Its files are then read
//! from Go, from us after loading and again after our vacuum or decode, and once more from Go.
//!
//! `JUDGE_VOLUMES` is the number of damaged volumes, of which each release judges a third. `JUDGE_SEED` chooses
//! other histories and damage. `JUDGE_REPLAY` names a failure that was kept, or a directory of them.

mod case;
mod damage;
mod excuses;
mod history;
mod model;
mod operator;
mod snapshot;
mod trial;
mod verdict;

use std::{env, path::Path};

use fastrand::Rng;

use self::{case::Case, trial::Court, verdict::Tally};
use crate::harness::*;

/// The damaged volumes that are made from one set of histories.
const ROUND: usize = 700;
/// The volumes that share a start of a server. Go starts anew for each that makes it exit.
const BATCH: usize = 250;
const FOUR_BYTE_BUILDS: [Release; 2] = [Release::V4_09, Release::V4_18];

#[test]
#[ignore = "needs Go from conda-forge"]
fn we_are_never_worse_than_go_4_09() {
    stand_trial(Release::V4_09, &FOUR_BYTE_BUILDS);
}

#[test]
#[ignore = "needs Go from conda-forge"]
fn we_are_never_worse_than_go_4_18() {
    stand_trial(Release::V4_18, &FOUR_BYTE_BUILDS);
}

#[test]
fn we_are_never_worse_than_go_4_48() {
    stand_trial(Release::V4_48, &[Release::V4_48]);
}

fn stand_trial(judge: Release, writers: &[Release]) {
    // No volume has that much garbage, so the master orders no vacuum of its own.
    let start = || Cluster::builder().release(judge).master_flags(["-garbageThreshold=2"]).start();
    let archive = Path::new(env!("CARGO_TARGET_TMPDIR")).join("judge");
    let mut tally = Tally::default();
    let hear = |cluster: &Cluster, cases: &[Case], tally: &mut Tally| {
        let mut court = Court::new(cluster);
        for batch in cases.chunks(BATCH) {
            let evidence = court.hear(batch);
            batch.iter().zip(evidence).for_each(|(case, evidence)| tally.add(case, &evidence, &archive));
        }
    };

    if let Some(dir) = env::var_os("JUDGE_REPLAY") {
        let mut cases = Case::load_all(dir.as_ref());
        assert!(!cases.is_empty(), "{dir:?} holds no case");
        cases.retain(|case| case.judge() == judge);
        hear(&start(), &cases, &mut tally);
    } else {
        let wanted = (number("JUDGE_VOLUMES").unwrap_or(450) as usize).div_ceil(3);
        let first_seed = number("JUDGE_SEED").unwrap_or(1);
        for (seed, done) in (first_seed..).zip((0..wanted).step_by(ROUND)) {
            eprintln!("Go {judge}: JUDGE_SEED={seed}");
            let cluster = start();
            hear(&cluster, &cases(&cluster, writers, seed, ROUND.min(wanted - done)), &mut tally);
        }
        assert!(tally.served[0] > tally.damaged, "Go has served next to nothing: {tally}");
    }
    eprintln!("Go {judge}: {tally}");
    assert!(tally.failures == 0, "{} volumes failed, and are kept in {}", tally.failures, archive.display());
}

/// Each history once as it is, and `damaged` copies.
fn cases(cluster: &Cluster, writers: &[Release], seed: u64, damaged: usize) -> Vec<Case> {
    let judge = cluster.release;
    // The releases share a seed, but not their histories.
    let mut rng =
        Rng::with_seed(judge.to_string().bytes().fold(seed, |it, byte| it.rotate_left(7) ^ u64::from(byte)));
    let histories = history::write_histories(cluster, writers, &mut rng);
    let copies = histories.iter().cycle().take(histories.len() + damaged).enumerate();
    let case = |(nth, history)| {
        Case::new(format!("{judge}-{seed}-{nth}"), history, nth >= histories.len(), judge, &mut rng.fork())
    };
    copies.map(case).collect()
}

fn number(variable: &str) -> Option<u64> {
    env::var(variable).ok().map(|text| text.parse().expect("a whole number"))
}
