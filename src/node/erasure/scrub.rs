//! Scrubbing an encoded volume. It reports what it finds, and mends nothing.

use std::{future, sync::Arc, time::Instant};

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio_util::sync::CancellationToken;

use super::reader::{Means, Reader};
use crate::{
    disk::{self, PIECE_LEN},
    erasure::{EncodedVolume, Findings},
    format::{Extent, NeedleId, ShardSet},
    node::{Node, NodeError},
    store::StoreError,
    volume::ReadError,
};

/// Hides the round trips to peers.
const NEEDLES_AT_ONCE: usize = 8;

#[derive(Clone, Copy)]
pub(crate) enum ShardScrub {
    Index,
    /// The local shards against the `.ecsum`.
    Checksums,
    /// The index, and as much of each needle as the local shards have.
    Local,
    /// The index, and each needle from the shards that it lies in, wherever they are.
    Full {
        deleted_too: bool,
    },
    /// Like `Full`, but a needle counts as sound if parity gives it back.
    Reads {
        deleted_too: bool,
    },
}

impl Node {
    pub(crate) async fn scrub_shards(
        &self,
        volume: Arc<EncodedVolume>,
        scrub: ShardScrub,
    ) -> Result<Findings, NodeError> {
        let (id, throttle, scrubbed) = (volume.name.id, self.maintenance_throttle(None), volume.clone());
        let (means, deleted_too) = match scrub {
            ShardScrub::Index => return Ok(disk::background(move || scrubbed.scrub_index().0).await),
            ShardScrub::Checksums => {
                let cancel = CancellationToken::new();
                let _when_dropped = cancel.clone().drop_guard();
                let findings = self.with_store(move |store| {
                    let findings = volume.scrub_checksums(&store.inventory(&volume.name), &throttle, &cancel);
                    findings.map_err(|error| StoreError::Shards(id, error))
                });
                return findings.await;
            }
            ShardScrub::Local => (Means::Local, false),
            ShardScrub::Full { deleted_too } => (Means::Peers, deleted_too),
            ShardScrub::Reads { deleted_too } => (Means::Parity, deleted_too),
        };
        if means > Means::Local {
            self.shard_peers.holders(id, Some(Instant::now())).await;
        }

        let (mut findings, rows) = disk::background(move || scrubbed.scrub_index()).await;
        let needles = rows.into_iter().filter(|row| deleted_too || !volume.journal.contains(row.id));
        let needles: Vec<_> = needles.filter_map(|row| Some((row.id, row.live()?))).collect();
        let check = |(needle, extent)| self.check(&volume, needle, extent, means, deleted_too);
        let mut checks = stream::iter(needles).map(check).buffered(NEEDLES_AT_ONCE);
        while let Some(Checked { len, unreadable, fault }) = checks.next().await {
            findings.broken_shards = findings.broken_shards.union(unreadable);
            fault.into_iter().for_each(|fault| findings.note(fault));
            throttle.pace(len as usize).await;
            // Cached shards never make this task wait.
            tokio::task::coop::consume_budget().await;
        }
        Ok(findings)
    }

    async fn check(
        &self,
        volume: &Arc<EncodedVolume>,
        id: NeedleId,
        extent: Extent,
        means: Means,
        deleted_too: bool,
    ) -> Checked {
        let shards = volume.shards_of(extent).unwrap_or_default();
        if means == Means::Local && !shards.without(volume.local()).is_empty() {
            return check_local_part(volume, id, extent).await;
        }
        let reader =
            Arc::new(Reader::new(volume, &self.shard_peers, id, extent).limited_to(means, !deleted_too));
        let read = async {
            let data = reader.needle(None).await?.data;
            data.stream(0..data.len()).try_for_each(|_| future::ready(Ok(()))).await
        };
        let fault = match read.await {
            Ok(()) | Err(ReadError::Deleted | ReadError::NotFound) => None,
            Err(error) => Some(format!("needle {id} on shards {shards}: {error}")),
        };
        Checked { len: extent.size.into(), unreadable: reader.failed(), fault }
    }
}

#[derive(Default)]
struct Checked {
    len: u64,
    unreadable: ShardSet,
    fault: Option<String>,
}

/// Part of a needle has no checksum, but it can at least be read.
async fn check_local_part(volume: &EncodedVolume, id: NeedleId, extent: Extent) -> Checked {
    let mut checked = Checked::default();
    for span in volume.layout().spans(extent.offset..extent.end(volume.encoding.version)) {
        let Some(shard) = volume.shard(span.shard) else { continue };
        checked.len += span.len;
        for done in (0..span.len).step_by(PIECE_LEN) {
            if let Err(error) =
                shard.file.read(span.offset + done, PIECE_LEN.min((span.len - done) as usize)).await
            {
                checked.unreadable.insert(span.shard);
                checked.fault = Some(format!("needle {id} on shard {}: {error}", span.shard));
                break;
            }
        }
    }
    checked
}
