//! What jobs that move data between servers have in common: their source, their pace, and pulling one file.

use std::time::{Duration, SystemTime};

use super::{Node, NodeError};
use crate::{
    cluster::Peer,
    config::ServerAddress,
    disk::{Incoming, Throttle},
    proto::volume_server_pb::CopyFileRequest,
};

impl Node {
    /// A budget for one vacuum.
    pub(super) fn compaction_throttle(&self) -> Throttle {
        Throttle::new(self.maintenance.compaction_bytes_per_second)
    }

    /// A budget for one copy or scrub: the bytes a second that its caller `asked` for, or else `-maintenanceMBps`.
    pub(crate) fn maintenance_throttle(&self, asked: Option<u64>) -> Throttle {
        Throttle::new(asked.filter(|&rate| rate > 0).or(self.maintenance.maintenance_bytes_per_second))
    }

    /// The peer that a caller has named as the source of a copy.
    pub(super) fn source(&self, address: &ServerAddress) -> Peer {
        Peer::source(&self.dialer, address, self.sources)
    }
}

/// Fetches the file that `request` names into `incoming`, which is then finished, with the original's time.
/// `None` if the peer has no such file and the request allows for that. `progress` is told the length so far.
pub(super) async fn pull(
    peer: &Peer,
    request: CopyFileRequest,
    mut incoming: Incoming,
    throttle: &Throttle,
    mut progress: impl FnMut(u64),
) -> Result<Option<Incoming>, NodeError> {
    let fill = async {
        let mut pieces = peer.stream(|mut peer| async move { peer.copy_file(request).await }).await?;
        let (mut found, mut modified) = (false, None);
        while let Some(piece) = pieces.next().await? {
            found = true;
            if let Ok(nanos @ 1..) = u64::try_from(piece.modified_ts_ns) {
                modified = Some(SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos));
            }
            let len = piece.file_content.len();
            incoming.append(piece.file_content).await?;
            progress(incoming.len());
            throttle.pace(len).await;
        }
        if found {
            incoming.finish(modified).await?;
        }
        Ok(found)
    };
    match fill.await {
        Ok(true) => Ok(Some(incoming)),
        outcome => {
            incoming.discard().await;
            outcome.map(|_| None)
        }
    }
}
