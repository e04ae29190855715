//! Decides which events are logged. `tracing` asks once for each call site and remembers the answer.

use tracing::Level;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;

use crate::config::{LogSettings, VerboseFiles};

const OUR_CRATE: &str = env!("CARGO_CRATE_NAME");

pub(super) struct Verbosity {
    targets: Targets,
    files: Vec<VerboseFiles>,
}

impl Verbosity {
    /// If `RUST_LOG` cannot be used, says why.
    pub(super) fn new(settings: &LogSettings) -> (Self, Option<String>) {
        // The libraries' own debugging would drown ours; RUST_LOG can still ask for it.
        let usual =
            || Targets::new().with_default(Level::WARN).with_target(OUR_CRATE, level(settings.verbosity));
        let (targets, complaint) =
            match settings.directives.as_ref().map(|text| text.parse().map_err(|_| text)) {
                Some(Ok(targets)) => (targets, None),
                Some(Err(text)) => {
                    let expected = "expected a list such as warn,seaweed_volume::store=debug";
                    (usual(), Some(format!("ignoring RUST_LOG={text:?}: {expected}")))
                }
                None => (usual(), None),
            };
        (Self { targets, files: settings.verbose_files.clone() }, complaint)
    }

    pub(super) fn allows(&self, module_path: &str, event: Level) -> bool {
        let mut modules = module_path.split("::");
        let ours = modules.next() == Some(OUR_CRATE);
        let raised = |files: &VerboseFiles| {
            event <= level(files.verbosity) && modules.clone().any(|module| matches(&files.pattern, module))
        };
        self.targets.would_enable(module_path, &event) || (ours && self.files.iter().any(raised))
    }

    pub(super) fn most_verbose(&self) -> LevelFilter {
        let by_target = self.targets.iter().map(|(_, level)| level).chain(self.targets.default_level());
        let by_file = self.files.iter().map(|files| level(files.verbosity).into());
        by_target.chain(by_file).max().unwrap_or(LevelFilter::OFF)
    }
}

fn level(verbosity: u32) -> Level {
    match verbosity {
        0 => Level::INFO,
        1 | 2 => Level::DEBUG,
        _ => Level::TRACE,
    }
}

/// Whether a name fits a pattern in which `*` stands for any text.
fn matches(pattern: &str, name: &str) -> bool {
    let Some((head, tail)) = pattern.split_once('*') else { return pattern == name };
    name.strip_prefix(head).is_some_and(|rest| {
        (0..=rest.len()).filter_map(|skip| rest.get(skip..)).any(|rest| matches(tail, rest))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verbosity(args: &[&str], rust_log: &str) -> Verbosity {
        let env = [("RUST_LOG".to_owned(), rust_log.to_owned())].into();
        Verbosity::new(&crate::config::parse(args, &env).unwrap().log).0
    }

    #[test]
    fn v_raises_our_modules_only() {
        let verbosity = verbosity(&["-v=1"], "");
        assert!(verbosity.allows("seaweed_volume::store", Level::DEBUG));
        assert!(!verbosity.allows("seaweed_volume::store", Level::TRACE));
        assert!(!verbosity.allows("h2::codec", Level::DEBUG));
    }

    #[test]
    fn vmodule_raises_single_files_above_rust_log() {
        let verbosity = verbosity(&["-vmodule=heart*=3,store=1"], "warn");
        assert!(verbosity.allows("seaweed_volume::node::heartbeat", Level::TRACE));
        assert!(verbosity.allows("seaweed_volume::store::location", Level::DEBUG));
        assert!(!verbosity.allows("seaweed_volume::http", Level::INFO));
        assert_eq!(verbosity.most_verbose(), LevelFilter::TRACE);
    }
}
