//! What the master and the shell ask of one volume. They keep to what they could know to be safe, and no more.

use tokio_util::sync::CancellationToken;

use super::{
    action::{EcStep, PlainStep},
    subject::{Mount, Request, Subject},
};
use crate::{
    disk::faulty::FaultyDisk,
    format::{EcShardConfig, ShardSet},
    store::{DeleteIf, Removal, Store},
    volume::{Access, Volume},
};

pub(super) struct Operator<'a> {
    pub(super) store: &'a Store,
    pub(super) disk: &'a FaultyDisk,
    pub(super) subject: &'a mut Subject,
}

impl Operator<'_> {
    pub(super) async fn plain_step(&mut self, step: &PlainStep) -> Request {
        let Self { store, disk, subject } = self;
        match (step, store.volume(subject.name.id)) {
            (PlainStep::Changes(changes), _) => subject.change(store, disk, changes).await?,
            (_, Err(_)) => {}
            (PlainStep::BackgroundSync, Ok(volume)) => {
                volume.note_synced()?;
                self.was_synced(&volume);
            }
            (PlainStep::Compact, Ok(volume)) => {
                subject.mount.is_compacted = false;
                volume.compact(0, &mut |_| Ok(()))?;
                subject.mount.is_compacted = true;
            }
            (PlainStep::Commit, Ok(volume)) => {
                if std::mem::take(&mut subject.mount.is_compacted) {
                    store.commit_compaction(subject.name.id)?;
                    self.was_synced(&volume);
                }
            }
            (PlainStep::Cleanup, Ok(volume)) => {
                subject.mount.is_compacted = false;
                volume.abandon_compaction()?;
            }
            (PlainStep::PageOutIndex, Ok(volume)) => volume.page_out_index()?,
            (PlainStep::Remount, Ok(volume)) => {
                subject.mount = Mount::default();
                store.unmount(subject.name.id)?;
                self.was_synced(&volume);
                self.store.mount(volume.id(), None)?;
            }
        }
        Ok(())
    }

    /// A volume whose files have failed it promises nothing more.
    fn was_synced(&mut self, volume: &Volume) {
        if !volume.status().halted {
            self.subject.model.was_synced();
        }
    }

    pub(super) async fn ec_step(&mut self, step: EcStep) -> Request {
        let (store, name, cancel) = (self.store, self.subject.name.clone(), CancellationToken::new());
        let (job, plain) = (store.shard_job(name.clone()).await, store.volume(name.id).ok());
        let (mounted, needed, all) = self.shard_counts();
        let Subject { model, mount, has_needles, .. } = &mut *self.subject;
        match (step, plain) {
            (EcStep::Encode, Some(volume)) if *has_needles => {
                model.was_recoded();
                (mount.is_marked_read_only, mount.is_encoded) = (true, false);
                volume.mark(Access::ReadOnly, false)?;
                self.choose_ratio(&volume)?;
                store.encode(&job, &cancel)?;
                self.subject.mount.is_encoded = true;
                self.was_synced(&volume);
            }
            (EcStep::MountShards, _) if mount.is_encoded => store.mount_all_shards(&name)?,
            (EcStep::DeleteSource, Some(_)) if mount.is_encoded && mounted == all => {
                *mount = Mount::default();
                store.delete(name.id, DeleteIf::default())?;
            }
            (EcStep::Resume, Some(volume)) => {
                mount.is_encoded = false;
                volume.mark(Access::Writable, false)?;
                mount.is_marked_read_only = false;
            }
            // As in Go, even a few shards hide the volume that they were made from.
            (EcStep::Resume, None) if (1..needed).contains(&mounted) => store.mount(name.id, None)?,
            (EcStep::DeleteShard(number), _) if mounted > needed => {
                store.remove_shards(&job, Removal::Shards(ShardSet(1 << (usize::from(number) % all))))?;
            }
            (EcStep::Rebuild, _) if mounted >= needed => {
                store.rebuild_shards(&job, false, &cancel)?;
                store.mount_all_shards(&name)?;
            }
            (EcStep::Decode, plain) if mounted == all && *has_needles => {
                model.was_recoded();
                let decoded = store.decode(&job, &cancel);
                match (&plain, store.volume(name.id)) {
                    (Some(before), Ok(after)) if std::sync::Arc::ptr_eq(before, &after) => {}
                    _ => *mount = Mount::default(),
                }
                // Shards must not replace a volume that has lived on, so then a refusal is right.
                if plain.is_none() {
                    decoded?;
                }
                store.mount(name.id, None)?;
            }
            (EcStep::DeleteShards, Some(_)) => {
                mount.is_encoded = false;
                store.remove_shards(&job, Removal::Teardown { older_than_ns: None })?;
            }
            _ => {}
        }
        Ok(())
    }

    /// How many shards are mounted, how many a decode needs, and how many an encode makes.
    fn shard_counts(&self) -> (usize, usize, usize) {
        let mounted = self.store.encoded(self.subject.name.id).map_or(0, |encoded| encoded.local().len());
        let (data, parity) = self.subject.kind.ratio;
        (mounted, data as usize, (data + parity) as usize)
    }

    /// An encode takes the ratio from the `.vif`.
    fn choose_ratio(&self, volume: &Volume) -> Request {
        let (data_shards, parity_shards) = self.subject.kind.ratio;
        let mut info = volume.files().read_info()?.unwrap_or_default();
        if (data_shards, parity_shards) != (10, 4) && info.ec_shard_config.is_none() {
            info.ec_shard_config =
                Some(EcShardConfig { data_shards, parity_shards, ..EcShardConfig::default() });
            self.disk.disk().replace(&volume.files().in_data_dir("vif"), &info.to_bytes())?;
        }
        Ok(())
    }
}
