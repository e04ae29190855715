//! Keeping the leading master told of what this server holds.

mod describe;
mod digest;
mod report;
mod shards;

use std::{path::PathBuf, sync::atomic::Ordering, time::Duration};

use tokio::{
    sync::mpsc,
    time::{self, MissedTickBehavior},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use self::report::Report;
use super::Node;
use crate::{
    cluster::ClusterError,
    config::ServerAddress,
    metrics,
    proto::master_pb::{Heartbeat, HeartbeatResponse},
    store::Sizing,
};

const PULSE: Duration = Duration::from_secs(5);
const PULSES_PER_SHARD_LIST: u32 = 17;
const RETRY_DELAY: Duration = Duration::from_millis(500);
/// Lets a master that has just lost the lead drop its record of us, and the new one settle.
const NEW_LEADER_DELAY: Duration = Duration::from_secs(3);
/// After a quick restart, the master may still hold our folders for the process that has gone.
const DUPLICATE_DELAYS: [Duration; 3] =
    [Duration::from_secs(2), Duration::from_secs(4), Duration::from_secs(8)];
const GREETING_TIMEOUT: Duration = Duration::from_secs(30);
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
#[error("the master says that another server has the folders {0:?}: duplicate vol_dir.uuid")]
pub(crate) struct DuplicateFolders(Vec<PathBuf>);

/// Why a master's stream ended, other than by failing.
enum Parting {
    Left,
    OtherLeader(ServerAddress),
    Duplicates(DuplicateFolders),
}

impl Node {
    /// Runs until this server has [left](Node::leave), however often masters fail or change.
    pub(crate) async fn heartbeat(&self) -> Result<(), DuplicateFolders> {
        let seeds = self.masters.seeds();
        let (mut master, mut failures) = (seeds[0].clone(), 0);
        let mut duplicate_delays = DUPLICATE_DELAYS.into_iter();
        loop {
            let parting = self.report_to(&master).await;
            if self.registered.swap(false, Ordering::Relaxed) {
                (failures, duplicate_delays) = (0, DUPLICATE_DELAYS.into_iter());
            }
            let delay = match parting {
                Ok(Parting::Left) => return Ok(()),
                Ok(Parting::OtherLeader(leader)) => {
                    tracing::info!("master {master} says that {leader} leads");
                    self.masters.follow(&leader);
                    master = leader;
                    NEW_LEADER_DELAY
                }
                Ok(Parting::Duplicates(duplicates)) => {
                    let Some(delay) = duplicate_delays.next() else { return Err(duplicates) };
                    tracing::warn!("{duplicates}; trying again in {delay:?}");
                    delay
                }
                Err(error) => {
                    metrics::server::count_disconnection(&master);
                    // Once for each master, and then about once a minute.
                    if failures < seeds.len() || failures % 120 == 0 {
                        tracing::warn!("no heartbeat to master {error}");
                    }
                    failures += 1;
                    master = seeds[failures % seeds.len()].clone();
                    RETRY_DELAY
                }
            };
            if self.leaving.run_until_cancelled(time::sleep(delay)).await.is_none() {
                return Ok(());
            }
        }
    }

    async fn report_to(&self, master: &ServerAddress) -> Result<Parting, ClusterError> {
        let mut report = Report::default();
        let Some(stream) = self.leaving.run_until_cancelled(self.greet(master, &mut report)).await else {
            return Ok(Parting::Left);
        };
        let (beats, mut replies) = stream?;
        let mut pulse = time::interval_at(time::Instant::now() + PULSE, PULSE);
        pulse.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut pulses = 0;

        loop {
            let messages = tokio::select! {
                biased;
                () = self.leaving.cancelled() => {
                    self.take_leave(beats, replies).await;
                    tracing::info!("left master {master}");
                    return Ok(Parting::Left);
                }
                reply = replies.message() => {
                    let reply = reply.and_then(|reply| reply.ok_or_else(|| Status::unavailable("it ended the stream")));
                    let reply = reply.map_err(ClusterError::calling(master))?;
                    if let Some(parting) = self.heed(master, &reply, &mut report) {
                        return Ok(parting);
                    }
                    if !self.registered.swap(true, Ordering::Relaxed) {
                        self.masters.follow(master);
                        tracing::info!("registered with master {master}");
                    }
                    continue;
                }
                () = self.store.changed() => [self.shard_changes(&mut report.shards), self.volume_beats(&mut report)].concat(),
                _ = pulse.tick() => {
                    pulses += 1;
                    let shards = (pulses % PULSES_PER_SHARD_LIST == 0).then(|| self.shard_beat(&mut report.shards));
                    self.volume_beats(&mut report).into_iter().chain(shards).collect()
                }
            };
            for message in messages {
                // If the stream has ended, the replies say why.
                if let Err(mpsc::error::SendTimeoutError::Timeout(_)) =
                    beats.send_timeout(message, PULSE).await
                {
                    return Err(ClusterError::calling(master)(Status::unavailable(
                        "it has stopped listening",
                    )));
                }
            }
        }
    }

    /// Opens the stream. The master answers only once it has the first message, so that is queued beforehand.
    async fn greet(
        &self,
        master: &ServerAddress,
        report: &mut Report,
    ) -> Result<(mpsc::Sender<Heartbeat>, Streaming<HeartbeatResponse>), ClusterError> {
        let mut client = self.masters.connect(master).await?;
        // Once the master lists us, it may be asked at once to read or move a tiered volume.
        self.learn_backends().await;
        self.compat.prepare().await;
        let opening = self.volume_beats(report).into_iter().chain([self.shard_beat(&mut report.shards)]);
        let (beats, later) = mpsc::channel(8);
        let outgoing =
            futures_util::StreamExt::chain(tokio_stream::iter(opening), ReceiverStream::new(later));
        let replies = time::timeout(GREETING_TIMEOUT, client.send_heartbeat(outgoing)).await;
        let replies = replies.unwrap_or_else(|_| Err(Status::deadline_exceeded("no answer in time")));
        Ok((beats, replies.map_err(ClusterError::calling(master))?.into_inner()))
    }

    fn heed(
        &self,
        master: &ServerAddress,
        reply: &HeartbeatResponse,
        report: &mut Report,
    ) -> Option<Parting> {
        if !reply.duplicated_uuids.is_empty() {
            let locations =
                self.store.locations().iter().filter(|l| reply.duplicated_uuids.contains(&l.uuid));
            return Some(Parting::Duplicates(DuplicateFolders(
                locations.map(|l| l.settings.dir.clone()).collect(),
            )));
        }
        if let Some(leader) = reply.leader.parse().ok().filter(|leader| leader != master) {
            return Some(Parting::OtherLeader(leader));
        }
        if reply.volume_size_limit > 0 {
            self.store.set_sizing(Sizing {
                volume_size_limit: reply.volume_size_limit,
                preallocate: reply.preallocate,
            });
        }
        report.heed(reply);
        None
    }

    /// Waits for the master to end the stream, which it does once it has forgotten us.
    async fn take_leave(&self, beats: mpsc::Sender<Heartbeat>, mut replies: Streaming<HeartbeatResponse>) {
        let farewell = async move {
            let _ =
                beats.send(Heartbeat { has_no_volumes: true, has_no_ec_shards: true, ..self.signed() }).await;
            drop(beats);
            while let Ok(Some(_)) = replies.message().await {}
        };
        let _ = time::timeout(FAREWELL_TIMEOUT, farewell).await;
    }
}
