//! Finding out which Go releases and builds the cluster runs.

mod ask;
mod reflection;
mod roster;
#[cfg(test)]
mod tests;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, future::join_all, stream};
use parking_lot::Mutex;
pub(crate) use roster::{Choice, GoBuild, Member, Program, Role};
use tokio::{sync::watch, time::timeout_at};

use self::roster::{Roster, Survey};
use super::Dialer;
use crate::{
    config::{ClusterSettings, ServerAddress},
    format::Release,
};

const PEERS_AT_ONCE: usize = 64;
/// However many of them hang, a survey that an encode waits for must end.
const TIME_FOR_ALL_PEERS: Duration = Duration::from_secs(10);

pub(crate) struct Scout {
    dialer: Arc<Dialer>,
    seeds: Vec<ServerAddress>,
    /// This server, which need not be asked.
    own: Option<ServerAddress>,
    /// `-compatVersion`
    forced: Option<Release>,
    roster: Mutex<Roster>,
    choice: watch::Sender<Arc<Choice>>,
    /// When the last survey began. Held during one, so that callers who come meanwhile share the next.
    last_survey: tokio::sync::Mutex<Option<Instant>>,
}

impl Scout {
    pub(crate) fn new(settings: &ClusterSettings, own: Option<ServerAddress>, dialer: Arc<Dialer>) -> Self {
        let (roster, forced) = (Roster::default(), settings.compat_version);
        Self {
            dialer,
            seeds: settings.masters.clone(),
            own,
            forced,
            choice: watch::Sender::new(Arc::new(roster.choose(forced))),
            roster: Mutex::new(roster),
            last_survey: Default::default(),
        }
    }

    /// What follows from all that has been learned so far.
    pub(crate) fn choice(&self) -> Arc<Choice> {
        self.choice.borrow().clone()
    }

    pub(crate) fn choices(&self) -> watch::Receiver<Arc<Choice>> {
        self.choice.subscribe()
    }

    /// The masters that have answered, and the volume servers that they list or lately did.
    pub(crate) fn members(&self) -> Vec<Member> {
        self.roster.lock().members.clone()
    }

    /// Whether a master has ever listed its volume servers for us.
    pub(crate) fn has_list(&self) -> bool {
        self.roster.lock().has_list
    }

    /// How long to wait before the next survey.
    pub(crate) fn interval(&self) -> Duration {
        self.roster.lock().interval()
    }

    /// Asks everybody. The `leader` is the master that takes our heartbeats, which may be none of the seeds.
    pub(crate) async fn survey(&self, leader: Option<ServerAddress>) -> Arc<Choice> {
        let wanted_at = Instant::now();
        let mut last_survey = self.last_survey.lock().await;
        if last_survey.is_none_or(|began| began < wanted_at) {
            let began = Instant::now();
            let survey = self.ask_everybody(leader).await;
            let mut roster = self.roster.lock();
            roster.update(survey, began);
            let choice = Arc::new(roster.choose(self.forced));
            self.choice.send_if_modified(|last| std::mem::replace(last, choice.clone()) != choice);
            *last_survey = Some(began);
        }
        self.choice()
    }

    async fn ask_everybody(&self, leader: Option<ServerAddress>) -> Survey {
        let dialer = &*self.dialer;
        let unseeded = leader.iter().filter(|leader| !self.seeds.contains(leader));
        let answers = join_all(unseeded.chain(&self.seeds).map(|master| ask::master(dialer, master))).await;
        let mut masters: Vec<_> = answers.into_iter().flatten().collect();
        let named = masters.iter().find_map(|master| master.leader.clone());
        if let Some(named) = named.filter(|named| masters.iter().all(|master| master.address != *named)) {
            masters.extend(ask::master(dialer, &named).await);
        }

        let listing = masters.iter_mut().find_map(|master| master.listing.take());
        let deadline = (Instant::now() + TIME_FOR_ALL_PEERS).into();
        let listed = listing.iter().flat_map(|listing| listing.servers.clone());
        let others: Vec<_> = listed.filter(|server| Some(server) != self.own.as_ref()).collect();
        let peers = stream::iter(others).map(|server| async move {
            let program = timeout_at(deadline, ask::volume_server(dialer, &server)).await;
            (server, program.unwrap_or(Program::Silent))
        });
        Survey {
            peers: peers.buffer_unordered(PEERS_AT_ONCE).collect().await,
            listing_took: listing.map(|listing| listing.took),
            size_limit: masters.iter().map(|master| master.size_limit).max(),
            masters: masters.into_iter().map(|master| (master.address, master.program)).collect(),
        }
    }
}
