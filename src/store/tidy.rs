//! Rewriting the `.vif` files that an older Go would reject: those of our first release, and of decoded volumes.

use super::{DiskLocation, Store};
use crate::{
    disk,
    format::{VolumeInfo, VolumeName},
};

/// Goes through every `.vif`, whether its volume is mounted or not. A failure leaves that file as it was.
pub(crate) fn tidy_infos(store: &Store) {
    store.in_parallel(store.working_locations().collect::<Vec<_>>(), |location| {
        let dir = &location.folder.data_dir;
        match tidy_directory(store, location) {
            Ok(0) => {}
            Ok(count) => {
                tracing::info!("rewrote {count} .vif files in {dir:?}, so that this cluster's Go reads them")
            }
            Err(error) => tracing::warn!("{error}"),
        }
    });
}

fn tidy_directory(store: &Store, DiskLocation { folder, .. }: &DiskLocation) -> disk::Result<usize> {
    let mut count = 0;
    for file in folder.disk.list(&folder.data_dir)? {
        let Some((name, "vif")) = VolumeName::of_file(&file) else { continue };
        let bytes = folder.disk.read_small(&folder.data_dir.join(&file)).ok().flatten().unwrap_or_default();
        // Mounted shards are the usual case, and spare the search of every folder.
        if VolumeInfo::without_shards(&bytes, folder.compat()).is_some() && store.encoded(name.id).is_none() {
            count += usize::from(store.forget_encode(&name));
        }
        // A volume that is being deleted or replaced must not get its old file back.
        let _claim = store.claims.claim(name.id);
        match folder
            .revise_info(&folder.data_dir.join(&file), |bytes| VolumeInfo::tidied(bytes, folder.compat()))
        {
            Ok(was_tidied) => count += usize::from(was_tidied),
            Err(error) => tracing::warn!("Go may reject the .vif of volume {name}: {error}"),
        }
    }
    Ok(count)
}
