//! The masters, the Go releases around this server, and the object stores that the masters name.

use std::{net::IpAddr, path::Path, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};
use prost::Message;
use tokio::{net::lookup_host, time::timeout};

use super::findings::{Findings, Level, Subject};
use crate::{
    cluster::{Choice, Dialer, GoBuild, Masters, Member, Program, Role, Scout},
    config::Settings,
    format::{Feature, RemoteFile, VolumeName},
    proto::{master_pb::StorageBackend, volume_server_pb::VolumeServerState},
    remote::{Backends, RemoteError},
    security::Security,
};

const OBJECTS_AT_ONCE: usize = 16;
const STORE_PATIENCE: Duration = Duration::from_secs(20);

pub(super) struct Cluster {
    pub(super) choice: Arc<Choice>,
    pub(super) members: Vec<Member>,
    /// The Go server that runs at this server's address now.
    pub(super) live: Option<GoBuild>,
    backends: Vec<StorageBackend>,
}

/// `None` if no master answers.
pub(super) async fn check(
    settings: &Settings,
    security: &Security,
    findings: &mut Findings,
) -> Option<Cluster> {
    let bind_ip = &settings.network.bind_ip;
    let Some(source) = addresses(bind_ip).await.into_iter().min_by_key(IpAddr::is_ipv6) else {
        findings.add(
            Level::Blocker,
            Subject::Flags,
            format_args!("{bind_ip:?}, to listen on, has no address"),
        );
        return None;
    };
    let dialer = Dialer::new(source, security);
    let masters = Masters::new(settings.cluster.masters.clone(), dialer.clone());
    let answers =
        futures_util::future::join_all(masters.seeds().iter().map(|seed| masters.connect(seed))).await;
    let configuration = masters.configuration().borrow().clone();
    for error in answers.into_iter().filter_map(Result::err) {
        let level = if configuration.is_some() { Level::Note } else { Level::Blocker };
        findings.add(level, Subject::Cluster, format_args!("no answer from master {error}"));
    }
    let backends = configuration?.storage_backends.clone();

    let scout = Scout::new(&settings.cluster, None, dialer);
    let (choice, members) = (scout.survey(None).await, scout.members());
    let own = settings.network.address();
    let live = members.iter().find(|member| member.role == Role::VolumeServer && member.address == own);
    let cluster = Cluster { choice, live: live.and_then(Member::go), members, backends };
    cluster.describe(findings);
    cluster.check_changes_since(settings, security, findings).await;
    Some(cluster)
}

async fn addresses(host: &str) -> Vec<IpAddr> {
    lookup_host((host, 0)).await.into_iter().flatten().map(|address| address.ip()).collect()
}

impl Cluster {
    /// Servers that run the same get one line.
    fn describe(&self, findings: &mut Findings) {
        let mut groups: Vec<(&Member, usize)> = Vec::new();
        for member in &self.members {
            match groups
                .iter_mut()
                .find(|(first, _)| (first.role, first.program) == (member.role, member.program))
            {
                Some((_, others)) => *others += 1,
                None => groups.push((member, 0)),
            }
        }
        for (member, others) in groups {
            let level = if member.program == Program::Silent { Level::Note } else { Level::Ok };
            let others = if others > 0 { format!(" (and {others} more)") } else { String::new() };
            findings.add(level, Subject::Cluster, format_args!("{member}{others}"));
        }
    }

    /// Where we act as the newest Go does, and the one that is being replaced does not.
    async fn check_changes_since(&self, settings: &Settings, security: &Security, findings: &mut Findings) {
        let Some(release) = self.live.map(|go| go.release).or(self.choice.compat.oldest()) else { return };
        if release < Feature::GuardedCalls.since() && security.guard().has_whitelist() {
            let change = format!("the whitelist guards gRPC too, which it does not in Go {release}");
            findings.add(
                Level::Note,
                Subject::Security,
                format_args!("{change}: list your filers and shells"),
            );
            for master in self.members.iter().filter(|member| member.role == Role::Master) {
                if !addresses(&master.address.host).await.into_iter().any(|ip| security.guard().admits(ip)) {
                    let message = format!(
                        "master {} is not on the whitelist, so it could create no volume",
                        master.address
                    );
                    findings.add(Level::Blocker, Subject::Security, message);
                }
            }
        }
        if release < Feature::GuardedCalls.since() && !settings.security.allow_untrusted_remote_endpoints {
            let message = format!(
                "unlike in Go {release}, a remote mount at a private address needs -volume.allowUntrustedRemoteEndpoints"
            );
            findings.add(Level::Note, Subject::Flags, message);
        }
        let in_maintenance = |path: &Path| {
            std::fs::read(path)
                .is_ok_and(|bytes| VolumeServerState::decode(&*bytes).is_ok_and(|state| state.maintenance))
        };
        if release < Feature::StateBesideData.since()
            && settings.store.index_dir.is_none()
            && in_maintenance(Path::new("state.pb"))
            && !in_maintenance(&settings.store.folders[0].dir.join("state.pb"))
        {
            let message = format!(
                "Go {release} keeps its maintenance mode in ./state.pb; copy that into the first -dir to stay in it"
            );
            findings.add(Level::Warning, Subject::Directories, message);
        }
    }

    pub(super) async fn check_object_stores(
        &self,
        objects: &[(VolumeName, RemoteFile)],
        findings: &mut Findings,
    ) {
        let backends = Backends::default();
        backends.learn(&self.backends);
        for name in self.backends.iter().map(|backend| format!("{}.{}", backend.r#type, backend.id)) {
            let (level, state) = match in_time(backends.reach(&name)).await {
                Ok(()) => (Level::Ok, "answers".to_owned()),
                Err(error) => (Level::Warning, format!("cannot be used: {error}")),
            };
            findings.add(level, Subject::ObjectStores, format_args!("{name} {state}"));
        }
        let backends = &backends;
        let check = |(name, file)| async move { (name, in_time(backends.check(file)).await) };
        let mut outcomes = stream::iter(objects.iter().map(|(name, file)| (name, file)))
            .map(check)
            .buffered(OBJECTS_AT_ONCE);
        let mut found = 0;
        while let Some((name, outcome)) = outcomes.next().await {
            match outcome {
                Ok(()) => found += 1,
                Err(error) => findings.about_volume(
                    Level::Blocker,
                    name,
                    format_args!("is tiered, and cannot be read: {error}"),
                ),
            }
        }
        if found > 0 {
            findings.add(
                Level::Ok,
                Subject::ObjectStores,
                format_args!("tiered volumes whose object is there: {found}"),
            );
        }
    }
}

async fn in_time(request: impl Future<Output = Result<(), RemoteError>>) -> Result<(), String> {
    timeout(STORE_PATIENCE, request)
        .await
        .map_err(|_| "no answer in time")?
        .map_err(|error| error.to_string())
}
