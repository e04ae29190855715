//! A TLS configuration that follows its files.

use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tracing::{error, info, warn};
use xxhash_rust::xxh64::xxh64;

use crate::security::SecurityError;

/// Settings from which one rustls configuration is made.
pub(super) trait Plan {
    type Config;

    fn files(&self) -> impl Iterator<Item = &Path>;
    fn build(&self) -> Result<Self::Config, SecurityError>;
}

/// The whole configuration is replaced, session cache included, so no client resumes past a change of trust.
pub(super) struct Live<P: Plan> {
    purpose: &'static str,
    config: ArcSwap<P::Config>,
    source: Mutex<Source<P>>,
}

struct Source<P> {
    plan: P,
    /// The files as last tried, with or without success, so that a broken one is reported once.
    tried: u64,
}

impl<P: Plan> Live<P> {
    pub(super) fn open(purpose: &'static str, plan: Option<P>) -> Result<Option<Arc<Self>>, SecurityError> {
        let Some(plan) = plan else { return Ok(None) };
        let tried = fingerprint(&plan);
        let config = ArcSwap::from_pointee(plan.build()?);
        Ok(Some(Arc::new(Self { purpose, config, source: Mutex::new(Source { plan, tried }) })))
    }

    pub(super) fn current(&self) -> Arc<P::Config> {
        self.config.load_full()
    }

    pub(super) fn refresh(&self) {
        let mut source = self.source.lock();
        if fingerprint(&source.plan) != source.tried {
            self.rebuild(&mut source);
        }
    }

    /// Turning TLS on or off would cut off every client at once, so that takes a restart.
    pub(super) fn replan(live: Option<&Self>, plan: Option<P>) {
        match (live, plan) {
            (Some(live), Some(plan)) => {
                let mut source = live.source.lock();
                source.plan = plan;
                live.rebuild(&mut source);
            }
            (Some(live), None) => warn!("TLS for {} stays on until the next start", live.purpose),
            (None, Some(_)) => warn!("newly configured TLS stays off until the next start"),
            (None, None) => {}
        }
    }

    fn rebuild(&self, source: &mut Source<P>) {
        // Taken first: if a file changes while we build, the next poll sees a difference and builds again.
        source.tried = fingerprint(&source.plan);
        match source.plan.build() {
            Ok(config) => {
                self.config.store(config.into());
                info!("reloaded the certificates for {}", self.purpose);
            }
            Err(error) => error!("keeping the old certificates for {}: {error}", self.purpose),
        }
    }
}

fn fingerprint(plan: &impl Plan) -> u64 {
    plan.files().fold(0, |seed, path| xxh64(&std::fs::read(path).unwrap_or_default(), seed))
}
