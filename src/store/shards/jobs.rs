//! Encoding a volume, rebuilding its shards, and decoding it again.

use std::{sync::Arc, time::SystemTime};

use tokio_util::sync::CancellationToken;

use super::{
    ShardJob, Store, StoreError, of_volume,
    plain::{Both, plain_files},
    same_name,
};
use crate::{
    erasure::{self, Disposal, Error, Holding, Lineage, Original, PlainCopy},
    format::{Encoding, ShardSet, VolumeInfo},
    volume::{Census, VolumeFiles},
};

impl Store {
    /// Makes all shards beside the volume. Those of an earlier encode go only once the new ones are whole.
    pub(crate) fn encode(&self, job: &ShardJob, cancel: &CancellationToken) -> Result<(), StoreError> {
        let (name, mounted) = (&job.name, self.mounted(job.name.id)?);
        same_name(mounted.volume.name(), name)?;
        let earlier = self.inventory(name);
        Both { store: self, inventory: &earlier }.update_plain()?;
        mounted.volume.audit_for_encoding(cancel)?;
        let Census { dat, dat_len, superblock, width, mut rows } = mounted.volume.census()?;
        rows.retain(|row| row.live().is_some());
        let info = mounted.volume.files().read_info()?.unwrap_or_default();
        let since_1970 = |time: SystemTime| time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        // A slow clock must neither shorten the volume's life nor date this encode before the one it replaces.
        let now = since_1970(mounted.location.folder.disk.now().max(mounted.volume.status().written.at));
        let stamps = earlier.holdings.iter().filter_map(Holding::recorded).map(|it| it.encoded_at_ns);
        let encoding = Encoding {
            version: superblock.version,
            encoded_at_ns: stamps.map(|stamp| stamp.saturating_add(1)).fold(now.as_nanos() as i64, i64::max),
            expires_at: superblock.ttl.duration().map_or(0, |lifetime| (now + lifetime).as_secs()),
            ..Encoding::of(&info)
        };
        let (original, files) = (Original { dat, dat_len, rows, width }, mounted.location.shard_files(name));
        let encoded = erasure::encode(&original, encoding, &files, cancel).map_err(of_volume(name.id))?;

        let _claim = self.shards.claims.claim(name.id);
        self.tear_down(name, |_| true, Disposal::Delete("the volume was encoded again"))?;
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
        let deleted_in_plain =
            || Both { store: self, inventory: &self.inventory(name) }.deletes_if_covered(&encoded);
        let deleted = {
            let _claim = self.claims.claim(id);
            deleted_in_plain()?
        };
        let decoded =
            encoded.decode(&inventory, files, |id| deleted.contains(&id), cancel).map_err(&failed)?;

        let _claim = self.shards.claims.claim(id);
        let (journal, was_mounted) = (current()?.journal.clone(), self.volume(id).is_ok());
        self.unmount_plain(id)?;
        let replace = || {
            let _claim = self.claims.claim(id);
            // Both kinds of volume went on taking changes while the shards were read.
            journal.record(deleted_in_plain()?)?;
            let late: Vec<_> = decoded.ids().filter(|&id| journal.contains(id)).collect();
            if encoded
                .plain_copies
                .iter()
                .any(|copy| matches!(copy.lineage, Lineage::Earlier | Lineage::Lagging))
            {
                files.disk().move_aside(&files.in_data_dir("dat"), "it is older than the decoded volume")?;
            }
            if holding.is_some() {
                plain_files(files).delete("the volume was decoded from its shards")?;
            }
            plain_files(files).expect_note()?;
            decoded.commit().map_err(&failed)?;
            Ok::<_, StoreError>(late)
        };
        let outcome = replace().and_then(|late| {
            self.refresh(name)?;
            // The shards go on answering until the caller has mounted it.
            self.publish(
                Arc::unwrap_or_clone(current()?).beside(vec![PlainCopy::agreeing(files.clone())]),
                None,
            );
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
