//! Which volumes the folders hold, going by the names of their files.

use std::{
    cell::OnceCell,
    collections::{BTreeMap, BTreeSet},
    path::Path,
    sync::Arc,
};

use super::{ToolError, arguments::Common, output};
use crate::{
    disk::{self, Disk, Folder},
    erasure::{Inventory, ShardFiles},
    format::{OffsetWidth, ShardId, VolumeId, VolumeName},
    volume::VolumeFiles,
};

pub(super) struct Folders {
    pub(super) disk: Disk,
    folders: Vec<Arc<Folder>>,
    usual_width: OnceCell<OffsetWidth>,
}

/// All files of one name.
pub(super) struct Found {
    pub(super) name: VolumeName,
    /// One for each data folder that has any.
    pub(super) places: Vec<Place>,
    /// The extensions of those in `-dir.idx`.
    pub(super) apart: BTreeSet<String>,
}

pub(super) struct Place {
    pub(super) files: VolumeFiles,
    pub(super) extensions: BTreeSet<String>,
}

impl Folders {
    pub(super) fn new(disk: Disk, arguments: &Common) -> disk::Result<Self> {
        let (mut folders, mut seen) = (Vec::new(), BTreeSet::new());
        let identity =
            |dir: &Path| disk.list(dir).and(disk.stat(dir)).map(|stat| stat.map(|stat| stat.identity));
        let index_identity = arguments.index_dir.as_deref().map(identity).transpose()?;
        for dir in &arguments.dirs {
            // One folder may go by two names, and must not pass for two copies of its volumes.
            let identity = identity(dir)?;
            let index_dir = arguments.index_dir.clone().filter(|_| index_identity != Some(identity));
            if seen.insert(identity) {
                folders.push(Arc::new(Folder::new(disk.clone(), dir.clone(), index_dir)));
            }
        }
        Ok(Self { disk, folders, usual_width: OnceCell::new() })
    }

    /// Every folder once, `-dir.idx` included.
    pub(super) fn dirs(&self) -> Vec<&Path> {
        let mut dirs: Vec<_> = self.folders.iter().map(|folder| &*folder.data_dir).collect();
        dirs.extend(self.own_index_dir());
        dirs
    }

    fn own_index_dir(&self) -> Option<&Path> {
        let is_apart = self.folders.iter().all(|folder| folder.index_dir != folder.data_dir);
        self.folders.first().filter(|_| is_apart).map(|folder| &*folder.index_dir)
    }

    /// In the order of their ids. No `ids` means all.
    pub(super) fn find(&self, ids: &[VolumeId]) -> Result<Vec<Found>, ToolError> {
        let mut found = BTreeMap::<VolumeName, Found>::new();
        let nothing =
            |name: &VolumeName| Found { name: name.clone(), places: Vec::new(), apart: BTreeSet::new() };
        for folder in &self.folders {
            for (name, extensions) in self.list(&folder.data_dir)? {
                let files = VolumeFiles { folder: folder.clone(), name: name.clone() };
                found.entry(name).or_insert_with_key(nothing).places.push(Place { files, extensions });
            }
        }
        // Other folders than those given may share `-dir.idx`, so a name that is only there means nothing.
        for (name, extensions) in
            self.own_index_dir().map(|dir| self.list(dir)).transpose()?.unwrap_or_default()
        {
            found.entry(name).and_modify(|found| found.apart = extensions);
        }
        found.retain(|name, _| ids.is_empty() || ids.contains(&name.id));
        match ids.iter().find(|&&id| found.keys().all(|name| name.id != id)) {
            Some(&id) => Err(ToolError::NoVolume(id)),
            None => Ok(found.into_values().collect()),
        }
    }

    fn list(&self, dir: &Path) -> disk::Result<BTreeMap<VolumeName, BTreeSet<String>>> {
        let mut names = BTreeMap::<_, BTreeSet<_>>::new();
        for (name, extension) in self.disk.list(dir)?.iter().filter_map(|file| VolumeName::of_file(file)) {
            names.entry(name).or_default().insert(extension.to_owned());
        }
        Ok(names)
    }

    pub(super) fn inventory(&self, name: &VolumeName) -> disk::Result<Inventory> {
        let files = |(disk_id, folder): (u32, &Arc<Folder>)| ShardFiles {
            disk_id,
            folder: folder.clone(),
            name: name.clone(),
        };
        Inventory::survey(name, (0..).zip(&self.folders).map(files)).of_every_folder()
    }

    /// For a volume that tells no width itself: that of its neighbours, as at a server's start.
    pub(super) fn usual_width(&self) -> OffsetWidth {
        *self.usual_width.get_or_init(|| {
            let found = self.find(&[]).unwrap_or_default();
            let places = || found.iter().flat_map(|found| &found.places);
            places().find_map(|place| place.files.read_info().ok()??.offset_width()).unwrap_or_else(|| {
                let is_large = places().any(|place| place.dat_len() > OffsetWidth::Four.max_volume_len());
                let width = if is_large { OffsetWidth::Five } else { OffsetWidth::Four };
                output::warn(format_args!(
                    "no volume records its offset width, so {width} offsets are assumed"
                ));
                width
            })
        })
    }
}

impl Found {
    /// The places that have a plain volume, local or tiered.
    pub(super) fn plain(&self) -> impl Iterator<Item = &Place> {
        self.places.iter().filter(|place| place.is_plain())
    }

    /// The places that have shards, or their index.
    pub(super) fn encoded(&self) -> impl Iterator<Item = &Place> {
        self.places.iter().filter(|place| place.has("ecx") || place.has_shards())
    }

    /// The places that have files of this name, and neither kind of volume.
    pub(super) fn strays(&self) -> impl Iterator<Item = &Place> {
        self.places
            .iter()
            .filter(|place| !place.is_plain() && self.encoded().all(|other| !std::ptr::eq(other, *place)))
    }

    /// About how many bytes a tool has to go through.
    pub(super) fn bulk(&self) -> u64 {
        self.places.iter().map(|place| place.dat_len() + place.shards_len()).sum()
    }
}

impl Place {
    pub(super) fn has(&self, extension: &str) -> bool {
        self.extensions.contains(extension)
    }

    /// A volume that cannot be looked at counts, so that the error is reported and not passed over.
    pub(super) fn is_plain(&self) -> bool {
        self.files.exist().unwrap_or(true) || self.has("cpc")
    }

    fn has_shards(&self) -> bool {
        self.extensions.iter().any(|extension| ShardId::of_extension(extension).is_some())
    }

    pub(super) fn dat_len(&self) -> u64 {
        self.len_of("dat")
    }

    pub(super) fn shards_len(&self) -> u64 {
        let shards = self.extensions.iter().filter(|extension| ShardId::of_extension(extension).is_some());
        shards.map(|extension| self.len_of(extension)).sum()
    }

    fn len_of(&self, extension: &str) -> u64 {
        self.files.disk().stat(&self.files.in_data_dir(extension)).ok().flatten().map_or(0, |stat| stat.len)
    }
}
