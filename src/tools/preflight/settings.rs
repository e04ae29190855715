//! The flags, `security.toml` and the certificates, by the same code that a start runs.

use std::{fmt, sync::Arc};

use parking_lot::Mutex;
use tracing::{Event, Subscriber, field::Field};
use tracing_subscriber::{
    Layer,
    layer::{Context, SubscriberExt},
};

use super::findings::{Findings, Level, Subject};
use crate::{
    config::{ProbeSettings, SecuritySettings, Settings},
    security::Security,
};

pub(super) fn check_flags(settings: &Settings, findings: &mut Findings) {
    findings.add(
        Level::Ok,
        Subject::Flags,
        format_args!("they describe a server at {}", settings.network.address()),
    );
    settings.warnings.iter().for_each(|warning| findings.add(Level::Note, Subject::Flags, warning));
    if let Err(error) = ProbeSettings::load(&settings.security) {
        findings.add(Level::Note, Subject::Flags, format_args!("the disk probe keeps its defaults: {error}"));
    }
}

pub(super) fn check_security(settings: &SecuritySettings, findings: &mut Findings) -> Option<Arc<Security>> {
    let log = Log::default();
    let subscriber = tracing_subscriber::registry().with(log.clone());
    let security = tracing::subscriber::with_default(subscriber, || Security::load(settings));
    for (level, message) in log.0.lock().drain(..) {
        findings.add(level, Subject::Security, message.strip_prefix("security: ").unwrap_or(&message));
    }
    security.inspect_err(|error| findings.add(Level::Blocker, Subject::Security, error)).ok()
}

/// What a start would have logged.
#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<(Level, String)>>>);

impl<S: Subscriber> Layer<S> for Log {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let level = match *event.metadata().level() {
            tracing::Level::INFO => Level::Ok,
            tracing::Level::WARN | tracing::Level::ERROR => Level::Warning,
            _ => return,
        };
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            self.0.lock().extend((field.name() == "message").then(|| (level, format!("{value:?}"))));
        });
    }
}
