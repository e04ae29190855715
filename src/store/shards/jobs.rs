//! Encoding a volume, rebuilding its shards, and decoding it again.

use std::{collections::HashSet, time::SystemTime};

use tokio_util::sync::CancellationToken;

use super::{ShardJob, Store, StoreError, mount::open_plain, of_volume, same_name};
use crate::{
    erasure::{self, EncodedVolume, Error, Original},
    format::{Encoding, NeedleId, Row, ShardSet, VolumeInfo},
    volume::{Census, VolumeFiles},
};

impl Store {
    /// Makes all shards beside the volume. Those of an earlier encode go only once the new ones are whole.
    pub(crate) fn encode(&self, job: &ShardJob, cancel: &CancellationToken) -> Result<(), StoreError> {
        let (name, mounted) = (&job.name, self.mounted(job.name.id)?);
        same_name(mounted.volume.name(), name)?;
        mounted.volume.audit_for_encoding(cancel)?;
        let Census { dat, dat_len, superblock, width, mut rows } = mounted.volume.census()?;
        rows.retain(|row| row.live().is_some());
        let info = mounted.volume.files().read_info()?.unwrap_or_default();
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let encoding = Encoding {
            version: superblock.version,
            encoded_at_ns: now.as_nanos() as i64,
            expires_at: superblock.ttl.duration().map_or(0, |lifetime| (now + lifetime).as_secs()),
            ..Encoding::of(&info)
        };
        let (original, files) = (Original { dat, dat_len, rows, width }, mounted.location.shard_files(name));
        let encoded = erasure::encode(&original, encoding, &files, cancel).map_err(of_volume(name.id))?;

        let _claim = self.shards.claims.claim(name.id);
        self.tear_down(name, |_| true, "the volume was encoded again")?;
        // The `.vif` travels with the shards, and a read-only mark in it would hold for the decoded volume too.
        encoded.commit(VolumeInfo { replication: info.replication, ..VolumeInfo::default() })?;
        tracing::info!("encoded volume {} ({dat_len} bytes) into {} shards", name.id, encoding.ratio);
        Ok(())
    }

    /// Returns the shards that were made. None are if the server has no index for the volume.
    pub(crate) fn rebuild_shards(
        &self,
        job: &ShardJob,
        ignore_sums: bool,
        cancel: &CancellationToken,
    ) -> Result<ShardSet, StoreError> {
        let name = &job.name;
        let rebuilt = match self.inventory(name).rebuild(ignore_sums, cancel) {
            Err(Error::NoIndex) => return Ok(ShardSet::default()),
            outcome => outcome.map_err(of_volume(name.id))?,
        };
        tracing::info!("rebuilt shards {rebuilt} of volume {}", name.id);
        let _claim = self.shards.claims.claim(name.id);
        self.refresh(name)?;
        Ok(rebuilt)
    }

    /// Makes a plain volume of the mounted data shards, and leaves it for the caller to mount. It takes the place
    /// of one that is here already only if that has nothing more than the shards.
    pub(crate) fn decode(&self, job: &ShardJob, cancel: &CancellationToken) -> Result<(), StoreError> {
        let (name, id, failed) = (&job.name, job.name.id, of_volume(job.name.id));
        let _index = self.index_dir.reserve(name)?;
        let current = || self.encoded_as(name)?.ok_or(StoreError::NoShards(id));
        let (encoded, inventory) = (current()?, self.inventory(name));
        let holding = inventory.holdings.iter().find(|holding| holding.has_plain_volume());
        let files = &holding.map_or_else(|| inventory.home(), Ok).map_err(&failed)?.files;
        let deleted_in_plain = || {
            let census = match self.volume(id) {
                Ok(mounted) => Some(mounted.census()?),
                Err(_) if holding.is_none() => None,
                Err(_) => Some(open_plain(files, &encoded).ok_or(StoreError::Exists(id))?.census()?),
            };
            census.map_or(Ok(HashSet::new()), |census| deletes_if_covered(&census, &encoded).map_err(&failed))
        };
        let deleted = {
            let _claim = self.claims.claim(id);
            deleted_in_plain()?
        };
        let decoded =
            encoded.decode(&inventory, files, |id| deleted.contains(&id), cancel).map_err(&failed)?;

        let _claim = self.shards.claims.claim(id);
        let (journal, was_mounted) = (current()?.journal.clone(), self.volume(id).is_ok());
        self.unmount(id)?;
        let replace = || {
            let _claim = self.claims.claim(id);
            // Both kinds of volume went on taking changes while the shards were read.
            let deleted = deleted_in_plain()?;
            let late: Vec<_> =
                decoded.ids().filter(|id| journal.contains(*id) || deleted.contains(id)).collect();
            let plain = VolumeFiles { folder: files.folder.clone(), name: name.clone() };
            if holding.is_some() {
                plain.delete("the volume was decoded from its shards")?;
            }
            plain.expect_note()?;
            decoded.commit(&encoded).map_err(&failed)?;
            Ok::<_, StoreError>(late)
        };
        let outcome = replace().and_then(|late| {
            self.refresh(name)?;
            if late.is_empty() { Ok(()) } else { self.pass_on_deletes(&*current()?, &late) }
        });
        if was_mounted {
            self.mount(id, Some(&name.collection))?;
        }
        outcome.inspect(|()| tracing::info!("decoded volume {id} into {:?}", files.folder.data_dir))
    }

    /// Mounts a volume that a worker has decoded elsewhere, and has sent here as files that end in `.copying`.
    pub(crate) fn adopt_decoded(&self, job: &ShardJob, disk_type: &str) -> Result<(), StoreError> {
        let (name, id) = (&job.name, job.name.id);
        let claim = self.claims.claim(id);
        let sent = |files: &VolumeFiles, extension: &str| files.in_data_dir(&format!("{extension}.copying"));
        let mut found = None;
        for location in &self.locations {
            let files = location.files(name.clone());
            if files.exist()? {
                return Err(StoreError::Exists(id));
            } else if location.settings.disk_type == disk_type && files.disk().exists(&sent(&files, "dat"))? {
                found = found.or(Some(files));
            }
        }
        let files = found.ok_or(StoreError::NotStaged(id, "dat"))?;
        // The `.dat` comes last, since it is what makes the files a volume.
        let extensions = ["vif", "idx", "dat"];
        for extension in extensions {
            files.disk().stat(&sent(&files, extension))?.ok_or(StoreError::NotStaged(id, extension))?;
        }
        for extension in extensions {
            files.disk().rename(&sent(&files, extension), &files.in_data_dir(extension))?;
            files.disk().sync_dir(&files.folder.data_dir)?;
        }
        drop(claim);
        self.mount(id, Some(&name.collection))
    }
}

/// The ids that a plain volume has deleted, provided that the shards have all its other needles.
fn deletes_if_covered(plain: &Census, encoded: &EncodedVolume) -> Result<HashSet<NeedleId>, Error> {
    // Once a vacuum has moved it forward, only its time tells an overwrite of the same size from the original.
    if let Some((id, written_ns)) = plain.last_write()?
        && (1..written_ns).contains(&encoded.encoding.encoded_at_ns.cast_unsigned())
    {
        return Err(Error::Superseded(id));
    }
    let encoded_rows = encoded.index.rows()?;
    let is_covered = |row: &&Row| {
        let found = encoded_rows.binary_search_by_key(&row.id, |row| row.id).map(|at| encoded_rows[at]);
        // A vacuum or a decode only ever moves a record forward, and a later write lies further back.
        found.is_ok_and(|found| (found.size == row.size || found.size < 0) && row.offset <= found.offset)
    };
    let (live, deleted): (Vec<&Row>, Vec<&Row>) = plain.rows.iter().partition(|row| row.live().is_some());
    match live.into_iter().find(|row| !is_covered(row)) {
        Some(newer) => Err(Error::Superseded(newer.id)),
        None => Ok(deleted.into_iter().map(|row| row.id).collect()),
    }
}
