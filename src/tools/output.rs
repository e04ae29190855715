//! Reports on standard output, and a progress bar on standard error if that is a terminal.

use std::{
    collections::BTreeMap,
    io::{self, Write},
    time::Duration,
};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::report::{Report, Verdict};
use crate::format::VolumeName;

const BAR: &str = "{msg} [{wide_bar}] {bytes} of {total_bytes}, {eta} left";

pub(super) struct Output {
    json: bool,
    bar: ProgressBar,
    /// The bytes of the volumes that are done with.
    done: u64,
    verdicts: BTreeMap<Verdict, u64>,
}

impl Output {
    pub(super) fn new(json: bool, total_bytes: u64) -> Self {
        let style = ProgressStyle::with_template(BAR).expect("the template is valid").progress_chars("=> ");
        let bar = ProgressBar::new(total_bytes).with_style(style).with_finish(ProgressFinish::AndClear);
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(200));
        }
        Self { json, bar, done: 0, verdicts: BTreeMap::new() }
    }

    /// Runs a `job` on `len` bytes of a volume, and prints its report. The job tells how many it has been through.
    pub(super) fn report(
        &mut self,
        name: &VolumeName,
        len: u64,
        job: impl FnOnce(&mut dyn FnMut(u64)) -> Report,
    ) -> io::Result<()> {
        self.bar.set_message(format!("volume {}", name.id));
        let report = job(&mut |bytes| self.bar.set_position(self.done + bytes.min(len)));
        self.done += len;
        self.bar.set_position(self.done);
        *self.verdicts.entry(report.verdict).or_default() += 1;
        let text = if self.json { serde_json::to_string(&report)? } else { report.to_string() };
        self.bar.suspend(|| writeln!(io::stdout(), "{text}"))
    }

    /// Returns the worst verdict.
    pub(super) fn finish(self) -> io::Result<Verdict> {
        self.bar.finish_and_clear();
        let counts: Vec<_> =
            self.verdicts.iter().map(|(verdict, count)| format!("{count} {verdict}")).collect();
        if !self.json {
            writeln!(
                io::stdout(),
                "{}",
                if counts.is_empty() { "no volumes".into() } else { counts.join(", ") }
            )?;
        }
        Ok(self.verdicts.into_keys().max().unwrap_or_default())
    }
}

pub(super) fn warn(message: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "seaweed-volume: {message}");
}
