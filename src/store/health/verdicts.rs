//! When a series of checks says that a disk has failed, and when that it works again. Both take more than one
//! result, since each change makes the master move traffic and an operator move data.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use crate::config::ProbeSettings;

/// Counts the failures in a row of the check that every folder gets.
pub(super) struct Streak {
    to_fail: u32,
    to_recover: u32,
    failed: bool,
    /// How many results in a row have spoken against `failed`.
    against: u32,
}

impl Streak {
    pub(super) fn new(settings: &ProbeSettings) -> Self {
        let to_fail = settings.max_stat_failures.max(1);
        let to_recover = match settings.recovery_coefficient {
            _ if to_fail == 1 => 1,
            ..=0.0 => to_fail.saturating_mul(2),
            coefficient => (f64::from(to_fail) * (1.0 / coefficient - 1.0)) as u32,
        };
        Self { to_fail, to_recover, failed: false, against: 0 }
    }

    /// Says whether the disk now counts as failed.
    pub(super) fn note(&mut self, success: bool) -> bool {
        self.against = if success == self.failed { self.against + 1 } else { 0 };
        if self.against >= if self.failed { self.to_recover.max(1) } else { self.to_fail } {
            (self.failed, self.against) = (!self.failed, 0);
        }
        self.failed
    }
}

/// The recent results of `volume.toml`'s probe.
pub(super) struct Window {
    settings: ProbeSettings,
    slow_latency: Duration,
    /// When each probe ended, and how long it took if it succeeded.
    samples: VecDeque<(Instant, Option<Duration>)>,
    verdict: Option<String>,
}

impl Window {
    pub(super) fn new(settings: &ProbeSettings, disk_type: &str) -> Self {
        let slow_latency = settings.slow_latency(disk_type);
        Self { settings: settings.clone(), slow_latency, samples: VecDeque::new(), verdict: None }
    }

    /// Says why the disk now counts as failed, if it does.
    pub(super) fn note(&mut self, now: Instant, latency: Option<Duration>) -> Option<String> {
        let Self { settings, slow_latency, samples, verdict } = self;
        samples.push_back((now, latency));
        samples.retain(|&(at, _)| now.duration_since(at) < settings.window);
        if samples.len() < settings.min_samples.max(1) as usize {
            return verdict.clone();
        }
        let percent = |count: usize| count as f64 * 100.0 / samples.len() as f64;
        let latencies = samples.iter().map(|&(_, latency)| latency);
        let failed = percent(latencies.clone().filter(Option::is_none).count());
        let slow =
            percent(latencies.filter(|took| took.unwrap_or(settings.timeout) >= *slow_latency).count());
        let is_too_many = |share: f64, limit: f64| match verdict {
            None => share >= limit,
            Some(_) => share > limit * settings.recovery_coefficient,
        };
        *verdict = (is_too_many(failed, settings.error_percent) || is_too_many(slow, settings.slow_percent))
            .then(|| {
                format!("{failed:.0}% of the probes failed, and {slow:.0}% took {slow_latency:?} or more")
            });
        verdict.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `+` is a success and `-` a failure going in, and `!` a failed disk coming out.
    fn verdicts(results: &str, mut note: impl FnMut(char) -> bool) -> String {
        results.chars().map(|result| if note(result) { '!' } else { '.' }).collect()
    }

    #[test]
    fn only_a_run_of_results_changes_the_verdict() {
        let mut streak = Streak::new(&ProbeSettings::default());
        let results = "----+-----++++-+++++-";
        assert_eq!(verdicts(results, |result| streak.note(result == '+')), ".........!!!!!!!!!!..");
    }

    #[test]
    fn a_probed_disk_fails_at_the_limit_and_recovers_at_half_of_it() {
        let run = |disk_type, results| {
            let settings = ProbeSettings { window: Duration::from_secs(10), ..ProbeSettings::default() };
            let (mut window, mut now) = (Window::new(&settings, disk_type), Instant::now());
            verdicts(results, |result| {
                now += Duration::from_secs(1);
                let latency = Duration::from_millis(if result == 's' { 200 } else { 1 });
                window.note(now, (result != '-').then_some(latency)).is_some()
            })
        };
        assert_eq!(run("", "---------+"), ".........!");
        assert_eq!(run("", "++++++++++-++++++++++"), "..........!!!!!!!!!!.");
        assert_eq!(run("ssd", "++++++++++ss+++++++++"), "...........!!!!!!!!!.");
        assert_eq!(run("", "ssssssssssss"), "............");
    }
}
