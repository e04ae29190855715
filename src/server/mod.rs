//! Wires the parts together, and takes the server through start, reload, drain and stop.

mod monitoring;
mod ports;
mod signals;

use std::{io, process::ExitCode, sync::Arc, time::Duration};

use tokio_util::{sync::CancellationToken, task::TaskTracker};

use self::{
    monitoring::Monitoring,
    ports::{ListenError, Ports},
    signals::{Signal, Signals},
};
use crate::{
    cluster::{Dialer, Scout},
    config::{self, ProbeSettings, Settings},
    disk, grpc,
    http::{self, Api},
    logging::{self, LogError},
    node::{DuplicateFolders, Node},
    profiling::{ExitProfiles, ProfileError},
    security::{Security, SecurityError},
    store::{AskWidth, StartError, Store},
};

/// How long requests that are under way may take once the ports are closed. Kubernetes kills after 30 s, and
/// `-preStopSeconds` has taken 10 of those.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Debug, thiserror::Error)]
enum ServerError {
    #[error(transparent)]
    Log(#[from] LogError),
    #[error(transparent)]
    Security(#[from] SecurityError),
    #[error(transparent)]
    Store(#[from] StartError),
    #[error(transparent)]
    Profile(#[from] ProfileError),
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(transparent)]
    Duplicate(#[from] DuplicateFolders),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
    #[error("some volumes could not be synced")]
    Unsynced,
}

/// Runs the server with this process's arguments and environment, until it is told to stop.
pub(crate) fn run() -> ExitCode {
    let settings = match config::from_process() {
        Ok(settings) => settings,
        Err(error) => return error.report(),
    };
    match start(settings) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error @ ServerError::Log(_)) => {
            eprintln!("seaweed-volume: {error}");
            ExitCode::FAILURE
        }
        Err(error) => {
            tracing::error!("{error}");
            ExitCode::FAILURE
        }
    }
}

fn start(settings: Settings) -> Result<(), ServerError> {
    logging::init(&settings.log)?;
    settings.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    raise_descriptor_limit();
    let _profiles = ExitProfiles::start(&settings.profiling)?;
    let runtime = tokio::runtime::Builder::new_multi_thread().thread_name("network").enable_all().build()?;
    let outcome = runtime.block_on(serve(settings));
    // A job that is stuck on a dead disk must not keep the process alive.
    runtime.shutdown_background();
    outcome
}

async fn serve(settings: Settings) -> Result<(), ServerError> {
    let mut signals = Signals::install()?;
    let security = Security::load(&settings.security)?;
    let probe = ProbeSettings::load_or_default(&settings.security);
    // Bound first, so that a port in use is reported before a long load and not after it.
    let ports = Ports::bind(&settings.network).await?;
    let monitoring = Monitoring::bind(&settings).await?;
    let store_settings = settings.store.clone();
    let dialer = Dialer::new(ports.ip, &security);
    let scout = Arc::new(Scout::new(&settings.cluster, Some(settings.network.address()), dialer.clone()));
    let cluster_width = ask_width(scout.clone());
    let store = Arc::new(disk::background(move || Store::open(&store_settings, cluster_width)).await?);
    store.start_upkeep();
    store.watch_disks(&probe);

    let node = Arc::new(Node::new(&settings, store.clone(), dialer, security.clone(), scout));
    monitoring.start(&node)?;
    node.start_chores();
    let (stop, listeners) = (CancellationToken::new(), TaskTracker::new());
    listeners.spawn(grpc::serve(ports.grpc.listen()?, node.clone(), security.clone(), stop.clone()));
    let api = Api::new(
        node.clone(),
        security.clone(),
        settings.http,
        settings.network.idle_timeout,
        settings.profiling.on_main_port,
    );
    listeners.spawn(http::serve(ports.admin.listen()?, api.clone(), http::Port::Admin, stop.clone()));
    if let Some(public) = ports.public {
        listeners.spawn(http::serve(public.listen()?, api, http::Port::Public, stop.clone()));
    }
    listeners.close();
    tracing::info!("seaweed-volume {} serves at {}", config::VERSION, node.identity().address);

    let reload = || {
        let (security, store) = (security.clone(), store.clone());
        tokio::task::spawn_blocking(move || {
            security.reload();
            store.load_new_volumes();
        });
    };
    let outcome = take_part(&node, &mut signals, reload, settings.cluster.pre_stop).await;

    stop.cancel();
    tokio::select! {
        () = listeners.wait() => {}
        () = tokio::time::sleep(DRAIN_TIMEOUT) => tracing::warn!("stopping with requests still under way"),
        () = signals.stop() => {}
    }
    let synced = disk::background(move || store.close()).await;
    tracing::info!("stopped");
    outcome?;
    if synced { Ok(()) } else { Err(ServerError::Unsynced) }
}

/// For a volume that has neither an index entry nor a `.vif`, on a server where no other volume has.
fn ask_width(scout: Arc<Scout>) -> AskWidth {
    let runtime = tokio::runtime::Handle::current();
    Box::new(move || {
        let choice = runtime.block_on(scout.survey(None));
        choice.warn_of_guess();
        choice.width
    })
}

/// Stays in the cluster until a signal says stop, leaves it, and gives clients `pre_stop` to learn of that.
/// A second signal cuts the wait short.
async fn take_part(
    node: &Node,
    signals: &mut Signals,
    reload: impl Fn(),
    pre_stop: Duration,
) -> Result<(), DuplicateFolders> {
    let obey_signals = async {
        while signals.next().await == Signal::Reload {
            reload();
        }
        tracing::info!("leaving the cluster, and stopping in {pre_stop:?}");
        node.leave();
        let _ = tokio::time::timeout(pre_stop, signals.stop()).await;
        Ok(())
    };
    tokio::try_join!(node.heartbeat(), obey_signals).map(drop)
}

/// Every volume and every connection takes descriptors. Go's runtime raises the limit too, so operators who
/// come from there have never had to.
fn raise_descriptor_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}
