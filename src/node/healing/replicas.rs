//! Mending a needle of a plain volume with the copy that a replica serves.

use std::{io, sync::Arc, time::Duration};

use http::{
    HeaderValue, StatusCode,
    header::{ACCEPT_ENCODING, CONTENT_LENGTH, ETAG},
};
use tokio::time::timeout;

use super::{HealError, Healer, Outcome, Suspect, report_mended, report_unmended};
use crate::{
    cluster::{PeerRequest, PeerResponse},
    config::ServerAddress,
    disk::{self, Patches},
    format::{
        Cookie, Crc, CrcHasher, FileId,
        needle::{Likeness, Remains},
    },
    security::Access,
    volume::{JobError, Located, Volume},
};

/// A client is waiting, so a silent master or peer gets less time than usual.
const PATIENCE: Duration = Duration::from_secs(4);

impl Healer {
    pub(super) async fn mend_from_replicas(
        &self,
        volume: Arc<Volume>,
        suspect: Suspect,
        record: &Located,
    ) -> Result<Outcome, HealError> {
        let (peer, patches) = self.find_copy(&volume, suspect, record).await?;
        let (patches, revision) = (Arc::new(patches), record.revision);
        // Metadata has no checksum and is not copied, so it may be what is damaged.
        let mended = record.with(patches.clone());
        mended.needle(None).await?;

        let applied = disk::background(move || volume.mend(revision, &patches)).await;
        match applied.and_then(|patched| patched.ok_or(JobError::Overtaken)) {
            Ok(patched) => {
                report_mended(suspect, peer, &patched);
                Ok(Outcome::Sound)
            }
            Err(error) => {
                report_unmended(suspect, &error.into());
                Ok(Outcome::StandIn(mended))
            }
        }
    }

    async fn find_copy(
        &self,
        volume: &Volume,
        suspect: Suspect,
        record: &Located,
    ) -> Result<(ServerAddress, Patches), HealError> {
        let (remains, checksum) = record.remains().await?;
        let other = remains.stored_id();
        if other != suspect.id
            && volume.locate(other).await.is_ok_and(|other| other.extent.offset == record.extent.offset)
        {
            return Err(HealError::Misplaced(other));
        }
        // A replica answers only to the right cookie, so a wrong one can do no harm.
        let readers = suspect.cookie.filter(|&cookie| remains.head().is_none() && cookie != remains.cookie());
        let cookies = [Some(remains.cookie()), readers];

        let holders =
            timeout(PATIENCE, self.masters.lookup(suspect.volume)).await.map_err(io::Error::from)??;
        let mut failures = Vec::new();
        for peer in holders.iter().map(|holder| &holder.address).filter(|peer| **peer != self.address) {
            for cookie in cookies.into_iter().flatten() {
                let id = FileId { volume: suspect.volume, needle: suspect.id, cookie };
                let attempt = async {
                    let copy = self.fetch(peer, id, "off").await?;
                    compare(record, remains, checksum, cookie, copy, volume.new_patches()).await
                };
                match attempt.await {
                    Ok(patches) => return Ok((peer.clone(), patches)),
                    Err(error) => failures.push(format!("{peer}: {error}")),
                }
            }
        }
        self.masters.forget(suspect.volume);
        Err(HealError::NoCopy(failures))
    }

    /// A needle's data as `peer` stores it. `heal` limits what the peer does about damage of its own, or two
    /// damaged replicas would wait for each other.
    pub(super) async fn fetch(
        &self,
        peer: &ServerAddress,
        id: FileId,
        heal: &str,
    ) -> Result<PeerResponse, HealError> {
        let token = self.security.guard().mint(Access::Read, id);
        let mut request = PeerRequest::read(id, token, &format!("&heal={heal}"))?;
        request.headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
        let response =
            timeout(PATIENCE, self.peers.send(peer, &request)).await.map_err(io::Error::from)??;
        if response.status == StatusCode::OK {
            Ok(response)
        } else {
            Err(HealError::Refused(response.status))
        }
    }
}

/// Adds to `patches` what makes `record` hold the `copy`, provided that is the version that it held.
async fn compare(
    record: &Located,
    remains: Remains,
    stored: Crc,
    cookie: Cookie,
    mut copy: PeerResponse,
    mut patches: Patches,
) -> Result<Patches, HealError> {
    let header = |name| copy.headers.get(name).and_then(|value| value.to_str().ok());
    let etag = header(ETAG).and_then(|etag| u32::from_str_radix(etag.trim_matches('"'), 16).ok()).map(Crc);
    let len = header(CONTENT_LENGTH).and_then(|len| len.parse::<u32>().ok());
    // Go serves an empty file to any cookie, and there is no checksum to tell its version by.
    let len = len.filter(|&len| len > 0).ok_or(HealError::OtherVersion)?;
    let head = remains.head_for(cookie, len).ok_or(HealError::OtherVersion)?;

    let (start, mut at, mut hasher) = (record.extent.offset, head.len() as u64, CrcHasher::new());
    while let Some(piece) = timeout(PATIENCE, copy.body.next()).await.map_err(io::Error::from)?? {
        hasher.update(&piece);
        patches.compare(start + at, &record.bytes(at, piece.len()).await?, &piece).await?;
        at += piece.len() as u64;
    }
    // Go sends all of a large needle before it looks at the checksum. If the rot was copied with the volume, that
    // data equals ours, and would pass for proof that only our checksum is wrong.
    let computed = hasher.finish();
    if at != head.len() as u64 + u64::from(len) || !etag.is_some_and(|etag| computed.matches(etag)) {
        return Err(HealError::AlsoDamaged);
    }

    let (found, data_length) = (&remains.bytes[..head.len()], Remains::DATA_LENGTH_AT..);
    let likeness = Likeness {
        same_head: found == head,
        same_length: found[data_length.clone()] == head[data_length.clone()] || found[data_length] == [0; 4],
        same_data: patches.is_empty(),
        same_checksum: computed.matches(stored),
    };
    if !likeness.is_proof() {
        return Err(HealError::OtherVersion);
    }
    patches.compare(start, found, &head).await?;
    if !likeness.same_checksum {
        let at = start + remains.checksum_offset();
        patches.compare(at, &stored.0.to_be_bytes(), &computed.0.to_be_bytes()).await?;
    }
    Ok(patches)
}
