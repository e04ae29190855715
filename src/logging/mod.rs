//! Sends `tracing` events to standard error and to rotating files, in the layouts that `weed` uses.

mod files;
mod filter;
mod line;

use std::io::{self, Write};

use parking_lot::Mutex;
use tracing::{Event, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::layer::{Context, SubscriberExt};

use crate::config::{LogSettings, Severity};
use files::RotatingFile;
use filter::Verbosity;
use line::Line;

#[derive(Debug, thiserror::Error)]
pub(crate) enum LogError {
    #[error("the log is already open")]
    AlreadyOpen,
}

/// Opens the log of this process. Every line is written at once, so nothing needs flushing at exit.
pub(crate) fn init(settings: &LogSettings) -> Result<(), LogError> {
    let (verbosity, bad_directives) = Verbosity::new(settings);
    let (output, bad_directory) = Output::open(settings);
    let most_verbose = verbosity.most_verbose();
    let filter = filter_fn(move |site| site.is_event() && verbosity.allows(site.target(), *site.level()))
        .with_max_level_hint(most_verbose);
    let subscriber = tracing_subscriber::registry().with(output).with(filter);
    tracing::subscriber::set_global_default(subscriber).map_err(|_| LogError::AlreadyOpen)?;
    // Neither keeps Go from starting.
    bad_directives.into_iter().chain(bad_directory).for_each(|complaint| tracing::warn!("{complaint}"));
    Ok(())
}

struct Output {
    json: bool,
    stderr_threshold: Severity,
    backtrace_at: Option<(String, u32)>,
    /// Each file takes the lines of its severity and above.
    files: Vec<(Severity, Mutex<RotatingFile>)>,
}

impl Output {
    /// If `-logdir` cannot be used, says why. Lines go to standard error for as long as that lasts.
    fn open(settings: &LogSettings) -> (Self, Option<String>) {
        let (mut files, mut complaint) = (Vec::new(), None);
        if let Some(folder) = &settings.files {
            for severity in [Severity::Info, Severity::Warning, Severity::Error] {
                let mut file = RotatingFile::new(folder.clone(), line::severity_name(severity));
                // One file is made now to try the folder; the others appear with their first line.
                if severity == Severity::Info
                    && let Err(error) = std::fs::create_dir_all(&folder.dir).and_then(|()| file.append(b""))
                {
                    complaint = Some(format!("cannot write to -logdir {}: {error}", folder.dir.display()));
                }
                files.push((severity, Mutex::new(file)));
            }
        }
        let LogSettings { json, stderr_threshold, backtrace_at, .. } = settings.clone();
        (Self { json, stderr_threshold, backtrace_at, files }, complaint)
    }
}

impl<S: Subscriber> Layer<S> for Output {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut line = Line::of(event);
        if self.backtrace_at.as_ref().is_some_and(|(file, number)| line.is_from(file, *number)) {
            line.backtrace = Some(std::backtrace::Backtrace::force_capture().to_string());
        }
        let text = if self.json { line.json() } else { line.text() };
        let mut to_stderr = line.severity >= self.stderr_threshold;
        for (_, file) in self.files.iter().filter(|(least, _)| line.severity >= *least) {
            // A full log disk must neither stop the server nor lose the line.
            to_stderr |= file.lock().append(text.as_bytes()).is_err();
        }
        if to_stderr {
            let _ = io::stderr().write_all(text.as_bytes());
        }
    }
}
