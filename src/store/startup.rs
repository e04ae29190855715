//! Opening the folders, loading the volumes that are in them, and closing them again.

use std::{
    collections::BTreeMap,
    num::NonZero,
    sync::{Arc, OnceLock},
    thread,
    time::Instant,
};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{
    AskWidth, Claims, DiskLocation, IndexDirectory, IndexMemory, Mounted, ServerState, StartError, Store,
    StoreError, shards::Hidden,
};
use crate::{
    config::StoreSettings,
    disk::Disk,
    format::{OffsetWidth, VolumeId, VolumeName},
    volume::{OpenError, Volume},
};

/// Loading waits for the disk about as much as it computes.
const THREADS_PER_CORE: usize = 2;
const MAX_THREADS: usize = 128;

/// A name that may be a volume, and the folder that it is in.
pub(super) type Candidate = (Arc<DiskLocation>, VolumeName);

impl Store {
    /// Loads every volume. One that fails to load is logged and left alone, and so is a folder that cannot be
    /// read, as long as another can.
    pub(crate) fn open(settings: &StoreSettings, cluster_width: AskWidth) -> Result<Self, StartError> {
        Self::open_with(settings, Disk::real, cluster_width)
    }

    #[cfg(test)]
    pub(super) fn open_on(settings: &StoreSettings, disk: impl Fn() -> Disk) -> Result<Self, StartError> {
        Self::open_with(settings, disk, Box::new(|| OffsetWidth::Five))
    }

    fn open_with(
        settings: &StoreSettings,
        disk: impl Fn() -> Disk,
        cluster_width: AskWidth,
    ) -> Result<Self, StartError> {
        let own_index_dir =
            settings.index_dir.as_ref().filter(|dir| settings.folders.iter().all(|f| f.dir != **dir));
        let index_dir = own_index_dir.map(|dir| IndexDirectory::open(&disk(), dir)).transpose()?;
        let (mut locations, mut failed_folders, mut failure) = (Vec::new(), Vec::new(), None);
        for (id, folder) in (0..).zip(&settings.folders) {
            match DiskLocation::open(disk(), id, folder.clone(), settings.index_dir.clone()) {
                Ok(location) => locations.push(Arc::new(location)),
                Err(error @ StartError::InUse(_)) => return Err(error),
                Err(error) if settings.folders.len() > 1 => {
                    tracing::error!("serving without this folder: {error}");
                    failed_folders.push((folder.dir.clone(), error.to_string()));
                    failure = Some(error);
                }
                Err(error) => return Err(error),
            }
        }
        if let Some(error) = failure.filter(|_| locations.is_empty()) {
            return Err(error);
        }

        let store = Self {
            state: ServerState::load(&locations[0].folder)
                .map_err(|cause| StartError::Folder { flag: "dir", cause })?,
            locations,
            failed_folders,
            unloadable: Mutex::default(),
            volumes: ArcSwap::default(),
            claims: Claims::default(),
            shards: Default::default(),
            index_memory: IndexMemory::new(settings),
            sizing: Mutex::default(),
            offset_bytes: settings.offset_bytes,
            cluster_width,
            changed: Notify::new(),
            backends: Arc::default(),
            volumes_edited: Notify::new(),
            index_dir: index_dir.unwrap_or_default(),
        };
        store.load_volumes(&store.load_shards(true));
        for location in &store.locations {
            if let Err(error) = location.folder.begin_run() {
                tracing::warn!(
                    "after a power cut, only the ends of this folder's files will be checked: {error}"
                );
            }
        }
        Ok(store)
    }

    /// Mounts every volume in the folders that is not mounted, plain or encoded.
    pub(crate) fn load_new_volumes(&self) {
        self.load_volumes(&self.load_shards(false));
    }

    fn load_volumes(&self, hidden: &Hidden) {
        let started = Instant::now();
        let mut found = self.candidates();
        for candidates in found.values_mut() {
            candidates.retain(|(location, name)| !hidden.contains(&(location.id, name.clone())));
        }
        found.retain(|&id, _| self.volume(id).is_err());
        // In the order of their ids, which is also what keeps two callers from waiting for each other.
        let _claims: Vec<_> = found.keys().map(|&id| self.claims.claim(id)).collect();
        found.retain(|&id, _| self.volume(id).is_err());

        self.unloadable.lock().retain(|id, _| found.contains_key(id));
        // Those that cannot tell their offset width go last, to take that of the others.
        let widthless = Mutex::new(Vec::new());
        let mut count = self.load_all(found, |id, candidates| {
            let is_put_off = !candidates.iter().any(tells_width);
            widthless.lock().extend(is_put_off.then(|| (id, candidates.to_vec())));
            is_put_off
        });
        count += self.load_all(widthless.into_inner().into_iter().collect(), |_, _| false);
        tracing::info!("loaded {count} volumes in {:.1?}", started.elapsed());
        self.warn_of_mixed_widths();
    }

    /// Mounts those that are not to be skipped, and counts them.
    fn load_all(
        &self,
        volumes: BTreeMap<VolumeId, Vec<Candidate>>,
        skip: impl Fn(VolumeId, &[Candidate]) -> bool + Sync,
    ) -> usize {
        let (loaded, fallback_width) = (Mutex::new(BTreeMap::new()), OnceLock::new());
        self.in_parallel(volumes, |(id, candidates)| {
            match (!skip(id, &candidates)).then(|| self.load(id, &candidates, &fallback_width)) {
                Some(Ok(mounted)) => drop(loaded.lock().insert(id, mounted)),
                None | Some(Err(StoreError::NotOnDisk(_))) => {}
                Some(Err(error)) => tracing::error!("{error}"),
            }
        });
        let loaded = loaded.into_inner();
        self.edit_volumes(|volumes| volumes.extend(loaded.clone()));
        loaded.len()
    }

    /// Syncs and closes every volume, and says whether all went well.
    pub(crate) fn close(&self) -> bool {
        let failures = Mutex::new(0);
        self.in_parallel(self.volumes().values(), |mounted| {
            // A disk that hangs must not keep the server from stopping.
            if mounted.location.is_hung() {
                *failures.lock() += 1;
            } else if let Err(error) = mounted.volume.close() {
                tracing::error!("{error}");
                *failures.lock() += 1;
            }
        });
        let synced = failures.into_inner() == 0;
        for location in self.locations.iter().filter(|_| synced) {
            // If the marker stays, the next start is merely more careful.
            let _ = location.folder.end_run();
        }
        synced
    }

    /// For each id, in the order of the folders.
    pub(super) fn candidates(&self) -> BTreeMap<VolumeId, Vec<Candidate>> {
        let mut found = BTreeMap::<_, Vec<_>>::new();
        for location in self.working_locations() {
            for name in
                location.candidates().inspect_err(|error| tracing::error!("{error}")).unwrap_or_default()
            {
                found.entry(name.id).or_default().push((location.clone(), name));
            }
        }
        found
    }

    /// Loads the first of the `candidates` that is a volume. If that one fails, no other stands in for it: a
    /// stray copy would serve stale data.
    pub(super) fn load(
        &self,
        id: VolumeId,
        candidates: &[Candidate],
        fallback_width: &OnceLock<OffsetWidth>,
    ) -> Result<Mounted, StoreError> {
        for (at, (location, name)) in candidates.iter().enumerate() {
            let reserved = location.keeps_index_apart(name).then(|| self.index_dir.reserve(name)).transpose();
            let _index =
                reserved.inspect_err(|error| drop(self.unloadable.lock().insert(id, error.to_string())))?;
            let usual = || self.usual_width().map_or_else(&self.cluster_width, |(width, _)| width);
            let fallback = || *fallback_width.get_or_init(usual);
            let volume = match Volume::open(location.files(name.clone()), fallback) {
                Ok(volume) => volume,
                Err(OpenError::NoData) => continue,
                Err(error) => {
                    self.unloadable.lock().insert(id, error.to_string());
                    return Err(StoreError::Open(id, error));
                }
            };
            self.unloadable.lock().remove(&id);
            self.align_with_shards(&volume);
            self.index_memory.admit(&volume);
            for (other, name) in &candidates[at + 1..] {
                if other.files(name.clone()).exist().unwrap_or(false) {
                    tracing::warn!(
                        "not loading {name} in {:?}: volume {id} is loaded already",
                        other.folder.data_dir
                    );
                }
            }
            return Ok(Mounted { volume: Arc::new(volume), location: location.clone() });
        }
        Err(StoreError::NotOnDisk(id))
    }

    pub(super) fn warn_of_mixed_widths(&self) {
        if let [(_, four @ 1..), (_, five @ 1..)] = self.width_counts() {
            tracing::warn!(
                "{four} volumes have 4-byte offsets and {five} have 5-byte offsets: \
                 we serve both, but each Go build stops at the other kind"
            );
        }
    }

    pub(super) fn in_parallel<T>(
        &self,
        items: impl IntoIterator<Item = T, IntoIter: Send>,
        work: impl Fn(T) + Sync,
    ) {
        if !self.locations.iter().any(|location| location.folder.disk.may_wait()) {
            return items.into_iter().for_each(work);
        }
        let cores = thread::available_parallelism().map_or(1, NonZero::get);
        let threads = (THREADS_PER_CORE * cores.max(self.locations.len())).min(MAX_THREADS);
        let items = Mutex::new(items.into_iter());
        let next = || items.lock().next();
        thread::scope(|scope| {
            for _ in 0..threads {
                scope.spawn(|| std::iter::from_fn(next).for_each(&work));
            }
        });
    }
}

/// Whether it has an index entry, or a `.vif` that records its offset width.
fn tells_width((location, name): &Candidate) -> bool {
    let files = location.files(name.clone());
    let idx = files.idx_path().and_then(|path| files.disk().stat(&path));
    idx.is_ok_and(|idx| idx.is_some_and(|idx| idx.len >= OffsetWidth::Four.row_len() as u64))
        || files.read_info().is_ok_and(|info| info.is_some_and(|info| info.offset_width().is_some()))
}
