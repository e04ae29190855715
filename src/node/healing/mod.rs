//! Mending damaged needles and shards from their copies in the cluster. `docs/healing.md` has the rules.
//!
//! Whoever meets damage opens a case for the needle. A case runs once however many wait for it, and runs to its
//! end even if they all go away.

mod pace;
mod reads;
mod replica_indexes;
mod replicas;
mod scrubber;
mod shards;
mod superblocks;
mod verifier;

use std::{collections::HashMap, fmt, io, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

pub(super) use self::verifier::Verifier;
use crate::{
    cluster::{ClusterError, Dialer, Masters, PeerHttp, ShardPeers},
    config::ServerAddress,
    disk::{self, Patched},
    format::{Cookie, NeedleId, VolumeId},
    metrics::healing::Damage,
    security::Security,
    store::Store,
    volume::{Healing, JobError, Located, ReadError},
};

/// Each holds little more than a megabyte, whatever the needle's size.
const CASES_AT_ONCE: usize = 4;
/// Beyond this, damage waits for a later read or for the scrubber.
const MAX_CASES: usize = 1024;
/// How long a failure stands, so that reads of a lost needle do not each trouble the peers.
const RETRY_AFTER: Duration = Duration::from_secs(2);
/// How long a stand-in answers reads, such as the retry of a broken transfer, before mending is tried again.
const STAND_IN_LIFETIME: Duration = Duration::from_secs(30);
const MAX_STAND_INS: usize = 16;

pub(super) struct Healer {
    enabled: bool,
    address: ServerAddress,
    store: Arc<Store>,
    masters: Arc<Masters>,
    shard_peers: Arc<ShardPeers>,
    peers: PeerHttp,
    security: Arc<Security>,
    cases: Mutex<HashMap<(VolumeId, NeedleId), Case>>,
    turns: Semaphore,
    stand_ins: Semaphore,
}

/// A needle that seems to be damaged.
#[derive(Clone, Copy)]
pub(super) struct Suspect {
    pub(super) volume: VolumeId,
    pub(super) id: NeedleId,
    /// The reader's, which helps if the stored one is damaged too.
    pub(super) cookie: Option<Cookie>,
    pub(super) healing: Healing,
}

#[derive(Clone)]
struct Case(watch::Receiver<Option<Outcome>>);

#[derive(Clone)]
enum Outcome {
    /// It is mended, or gone, or was never damaged.
    Sound,
    /// The damage is still there, but this reads right.
    StandIn(Located),
    Failed,
}

#[derive(Debug, thiserror::Error)]
enum HealError {
    #[error("-selfHeal is off")]
    Off,
    #[error("no replica has a good copy{}", .0.iter().map(|why| format!("; {why}")).collect::<String>())]
    NoCopy(Vec<String>),
    #[error("it answers {0}")]
    Refused(http::StatusCode),
    #[error("its copy is damaged too")]
    AlsoDamaged,
    #[error("its copy cannot be shown to be the same version")]
    OtherVersion,
    #[error("its index row leads to the record of needle {0}")]
    Misplaced(NeedleId),
    #[error("the other shards do not give it back")]
    NoParity,
    #[error("it agrees with parity, so the .ecsum is stale")]
    StaleSums,
    #[error("another job is at work on the shards")]
    Busy,
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Request(#[from] http::Error),
    #[error(transparent)]
    Cluster(#[from] ClusterError),
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error(transparent)]
    Job(#[from] JobError),
    #[error(transparent)]
    Disk(#[from] disk::Error),
}

impl Healer {
    pub(super) fn new(
        enabled: bool,
        address: ServerAddress,
        store: Arc<Store>,
        masters: Arc<Masters>,
        shard_peers: Arc<ShardPeers>,
        dialer: Arc<Dialer>,
        security: Arc<Security>,
    ) -> Arc<Self> {
        Arc::new(Self {
            enabled,
            address,
            store,
            masters,
            shard_peers,
            peers: PeerHttp::for_reads(dialer),
            security,
            cases: Mutex::default(),
            turns: Semaphore::new(CASES_AT_ONCE),
            stand_ins: Semaphore::new(MAX_STAND_INS),
        })
    }

    fn case_of(&self, suspect: Suspect) -> Option<Case> {
        self.cases.lock().get(&(suspect.volume, suspect.id)).cloned()
    }

    /// The needle's case, new or under way. `None` if there are too many.
    fn open(self: &Arc<Self>, suspect: Suspect) -> Option<Case> {
        let (key, mut cases) = ((suspect.volume, suspect.id), self.cases.lock());
        if !cases.contains_key(&key) && cases.len() < MAX_CASES {
            let (verdict, case) = watch::channel(None);
            cases.insert(key, Case(case));
            tokio::spawn(self.clone().run(suspect, verdict));
        }
        cases.get(&key).cloned()
    }

    async fn run(self: Arc<Self>, suspect: Suspect, verdict: watch::Sender<Option<Outcome>>) {
        let turn = self.turns.acquire().await;
        let before = self.revision_of(suspect.volume);
        let outcome = self.treat(suspect).await;
        drop(turn);
        let key = (suspect.volume, suspect.id);
        let (lasts, room) = match &outcome {
            Outcome::Failed => (RETRY_AFTER, None),
            Outcome::StandIn(_) => match self.stand_ins.try_acquire() {
                Ok(room) => (STAND_IN_LIFETIME, Some(room)),
                Err(_) => (Duration::ZERO, None),
            },
            _ => (Duration::ZERO, None),
        };
        let is_sound = matches!(outcome, Outcome::Sound);
        if lasts.is_zero() {
            self.cases.lock().remove(&key);
            verdict.send_replace(Some(outcome));
        } else {
            verdict.send_replace(Some(outcome));
            tokio::time::sleep(lasts).await;
            self.cases.lock().remove(&key);
        }
        drop((verdict, room));

        // A vacuum may have copied the record before it was mended.
        let after = if is_sound {
            self.revision_after_vacuum(suspect.volume).await
        } else {
            self.revision_of(suspect.volume)
        };
        if after != before {
            self.open(suspect);
        }
    }

    async fn treat(&self, suspect: Suspect) -> Outcome {
        let Ok(record) = self.locate(suspect).await else { return Outcome::Sound };
        let damage = match record.verify().await {
            Err(damage @ ReadError::Damaged { .. }) => damage,
            _ => return Outcome::Sound,
        };
        report_found(suspect, damage);
        let plain = self.store.volume(suspect.volume).ok();
        let treated = match (plain, self.store.encoded(suspect.volume)) {
            _ if !self.enabled => Err(HealError::Off),
            (Some(volume), _) if volume.locate(suspect.id).await.is_ok() => {
                self.mend_from_replicas(volume, suspect, &record).await
            }
            (_, Some(volume)) => self.mend_from_parity(&volume, suspect, &record).await,
            _ => Ok(Outcome::Sound),
        };
        treated.unwrap_or_else(|error| {
            report_unmended(suspect, &error);
            Outcome::Failed
        })
    }

    /// The needle's record as it is stored, in a plain volume or else in shards.
    async fn locate(&self, Suspect { volume, id, .. }: Suspect) -> Result<Located, ReadError> {
        if let Ok(plain) = self.store.volume(volume) {
            match plain.locate(id).await {
                Err(ReadError::NotFound) => {}
                outcome => return outcome,
            }
        }
        self.locate_in_shards(&self.store.encoded(volume).ok_or(ReadError::NotFound)?, id).await
    }

    fn revision_of(&self, volume: VolumeId) -> Option<u16> {
        self.store.volume(volume).ok().map(|volume| volume.status().superblock.revision)
    }

    async fn revision_after_vacuum(&self, id: VolumeId) -> Option<u16> {
        while let Ok(volume) = self.store.volume(id)
            && disk::background(move || volume.is_being_vacuumed()).await.unwrap_or(false)
        {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        self.revision_of(id)
    }
}

impl Case {
    async fn outcome(mut self) -> Outcome {
        let outcome = self.0.wait_for(Option::is_some).await;
        outcome.ok().and_then(|outcome| outcome.clone()).unwrap_or(Outcome::Failed)
    }
}

/// Without the cookie, which is as good as a password.
impl fmt::Display for Suspect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "needle {} of volume {}", self.id, self.volume)
    }
}

fn report_found(what: impl fmt::Display, how: impl fmt::Display) {
    Damage::Found.count();
    tracing::warn!("found damage in {what}: {how}");
}

fn report_mended(what: impl fmt::Display, from: impl fmt::Display, patched: &Patched) {
    Damage::Mended.count();
    tracing::warn!("mended {what} from {from}: {patched}");
}

fn report_unmended(what: impl fmt::Display, why: &HealError) {
    Damage::BeyondRepair.count();
    tracing::error!("cannot mend {what}: {why}");
}
