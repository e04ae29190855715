//! Keeping what this server writes within what the oldest Go in the cluster can read.

mod objects;
mod report;

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
pub(crate) use report::CompatReport;
use tokio::time::{sleep, timeout};

use crate::{
    cluster::{ClusterError, Dialer, Masters, Member, Peer, Role, Scout},
    config::ServerAddress,
    disk,
    format::{Compat, Feature, OffsetWidth, RemoteFile, VolumeId},
    proto::volume_server_pb::PingRequest,
    store::{self, Store},
};

/// How long the first heartbeat waits for the first survey. Until that ends, we write what any release takes.
const HEAD_START: Duration = Duration::from_secs(2);

pub(crate) struct Compatibility {
    scout: Arc<Scout>,
    masters: Arc<Masters>,
    dialer: Arc<Dialer>,
    store: Arc<Store>,
    /// The release for which the `.vif` files were last tidied.
    tidied_for: Mutex<Compat>,
    /// The summary and the warnings that the log has last had.
    logged: Mutex<Vec<String>>,
}

impl Compatibility {
    pub(super) fn new(
        scout: Arc<Scout>,
        masters: Arc<Masters>,
        dialer: Arc<Dialer>,
        store: Arc<Store>,
    ) -> Arc<Self> {
        let service =
            Self { scout, masters, dialer, store, tidied_for: Mutex::default(), logged: Mutex::default() };
        service.apply();
        Arc::new(service)
    }

    pub(crate) fn scout(&self) -> &Scout {
        &self.scout
    }

    pub(crate) fn allows(&self, feature: Feature) -> bool {
        self.scout.choice().compat.allows(feature)
    }

    pub(super) async fn keep_current(self: Arc<Self>) {
        loop {
            sleep(self.scout.interval()).await;
            self.clone().review().await;
        }
    }

    /// For before a heartbeat, since the master gives us work as soon as it lists us.
    pub(super) async fn prepare(self: &Arc<Self>) {
        if !self.scout.has_list() {
            let _ = timeout(HEAD_START, tokio::spawn(self.clone().review())).await;
        }
    }

    /// Asks again now, for a step that an old server which has just joined would suffer from.
    pub(crate) async fn refresh(&self) {
        self.scout.survey(self.masters.leader()).await;
        self.apply();
        self.log_changes();
    }

    /// The offset width for a volume that is new to this server.
    pub(super) async fn offset_width(&self) -> OffsetWidth {
        if self.store.width_in_use().is_none() {
            self.refresh().await;
        }
        if self.local_width().is_none() {
            self.scout.choice().warn_of_guess();
        }
        self.last_width()
    }

    /// Like [`Self::offset_width`], without asking anybody. It takes a look at every volume.
    pub(crate) fn last_width(&self) -> OffsetWidth {
        self.local_width().map_or_else(|| self.scout.choice().width, |(width, _)| width)
    }

    /// Volumes that hold nothing count only while the cluster's width is unknown.
    fn local_width(&self) -> Option<(OffsetWidth, &'static str)> {
        if self.scout.choice().width_is_guess { self.store.usual_width() } else { self.store.width_in_use() }
    }

    /// The time on a volume server's clock, for the `cluster.check` of older releases. `None` in a newer cluster,
    /// and for a server that the master does not list.
    pub(crate) async fn ping(&self, target: &ServerAddress) -> Option<Result<i64, ClusterError>> {
        let compat = self.scout.choice().compat;
        if compat.oldest().is_none() || compat.allows(Feature::PingsOnlyMasters) {
            return None;
        }
        let is_target = |member: &Member| {
            member.role == Role::VolumeServer && member.is_present && member.address == *target
        };
        let listed = || self.scout.members().into_iter().find(is_target).map(|member| member.address);
        if listed().is_none() {
            self.refresh().await;
        }
        let peer = Peer::shared(&self.dialer, &listed()?);
        let reply = peer.call(|mut peer| async move { peer.ping(PingRequest::default()).await }).await;
        Some(reply.map(|reply| reply.start_time_ns))
    }

    /// Whether to keep the object of a volume that is no longer tiered here, although the request did not say so.
    pub(super) async fn spares(&self, id: VolumeId, object: &RemoteFile) -> bool {
        let is_spared = !self.allows(Feature::KeepRemoteData)
            && objects::is_in_use(&self.masters, &self.dialer, id, object).await;
        if is_spared {
            tracing::info!(
                "keeping the object {:?} of volume {id}, which another replica may use",
                object.key
            );
        }
        is_spared
    }

    pub(crate) fn report(&self) -> CompatReport {
        let encoded = self.store.encoded_volumes();
        let contiguous = encoded.iter().filter(|(_, shards)| shards.volume.encoding.differs_from_rows());
        let contiguous: Vec<_> = contiguous.map(|(&id, _)| id).collect();
        CompatReport::new(&self.scout.choice(), &self.scout.members(), self.local_width(), &contiguous)
    }

    async fn review(self: Arc<Self>) {
        self.refresh().await;
        let compat = self.scout.choice().compat;
        if compat.oldest().is_some() && std::mem::replace(&mut *self.tidied_for.lock(), compat) != compat {
            // Not waited for to its end, which a hung disk would put off for ever.
            let tidying = tokio::spawn(disk::background(move || store::tidy_infos(&self.store)));
            let _ = timeout(HEAD_START, tidying).await;
        }
    }

    fn apply(&self) {
        let choices = self.scout.choices();
        // Held throughout, so that an older choice cannot overtake a newer one.
        let choice = choices.borrow();
        self.store.locations().iter().for_each(|location| location.folder.set_compat(choice.compat));
    }

    fn log_changes(&self) {
        let report = self.report();
        let summary = format!("writing for {}", report.release_in_words());
        let width = format!("new volumes get {} offsets", report.width);
        let lines = [summary.clone(), width.clone()].into_iter().chain(report.warnings.clone()).collect();
        let logged = std::mem::replace(&mut *self.logged.lock(), lines);
        if !logged.contains(&summary) {
            tracing::info!("{summary}");
        }
        if !logged.contains(&width) {
            tracing::info!("{width}, because {}", report.width_reason);
        }
        for warning in report.warnings.iter().filter(|warning| !logged.contains(warning)) {
            tracing::warn!("{warning}");
        }
    }
}
