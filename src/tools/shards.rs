//! `check` and `fix` for an encoded volume, as far as these folders have it.

use std::io::ErrorKind;

use tokio_util::sync::CancellationToken;

use super::{
    ToolError,
    folders::Folders,
    record::{Record, Storage},
    report::{
        Report,
        Verdict::{Damaged, Failed},
    },
};
use crate::{
    disk::{self, Open, Throttle},
    erasure::{self, EncodedVolume, Inventory, Journal, SortedIndex},
    format::{OffsetWidth, Row, ShardSet, VolumeInfo, VolumeName},
    volume::Progress,
};

pub(super) fn check(folders: &Folders, name: &VolumeName, report: &mut Report, progress: Progress) {
    let inventory = folders.inventory(name).map_err(erasure::Error::from);
    match inventory.and_then(|inventory| check_inventory(&inventory, report, progress)) {
        Ok(()) => {}
        Err(erasure::Error::Disk(error)) if error.kind() == ErrorKind::PermissionDenied => {
            report.add(Failed, "open", error);
        }
        Err(error) => report.add(Damaged, "open", error),
    }
}

fn check_inventory(
    inventory: &Inventory,
    report: &mut Report,
    progress: Progress,
) -> Result<(), erasure::Error> {
    let volume = EncodedVolume::open(inventory, |_| ShardSet::ALL)?;
    let local = volume.local();
    report.note("shards", format_args!("shards {local} of {} are here", volume.encoding.ratio));
    for holding in &inventory.holdings {
        let dir = &holding.files.folder.data_dir;
        let unusable = holding.shard_files().without(volume.on_disk(holding.files.disk_id));
        if !unusable.is_empty() {
            report.add(
                Damaged,
                "shard",
                format_args!("shards {unusable} in {dir:?} are short or unreadable"),
            );
        }
    }
    let stale = volume.shards.iter().filter(|shard| !shard.is_current);
    stale.for_each(|shard| {
        report.note("stale", format_args!("{:?} is of an earlier encode", shard.file.path()))
    });

    let (findings, mut rows) = volume.scrub_index();
    report.add_all(Damaged, "ecx", findings.details());
    rows.retain(|row| !volume.journal.contains(row.id));
    report.count(volume.index.width(), rows.len() as u64);

    let findings = volume.scrub_checksums(inventory, &Throttle::default(), &CancellationToken::new())?;
    report.add_all(Damaged, "shard", findings.details());
    let has_sums = |files: &erasure::ShardFiles| {
        let paths = [files.in_data_dir("ecsum"), files.in_index_dir("ecsum")];
        paths.iter().any(|path| files.disk().exists(path).unwrap_or(false))
    };
    if !inventory.holdings.iter().any(|holding| has_sums(&holding.files)) {
        report.note("no-ecsum", "there is no .ecsum, so only the needles that lie wholly here were verified");
    }

    let (storage, count) = (Storage::Shards(Box::new(volume.clone())), rows.len() as u64);
    let bulk = u128::from(volume.shard_len) * local.len() as u128;
    let verify = |(done, row): (u64, Row)| {
        progress((bulk * u128::from(done) / u128::from(count)) as u64);
        let extent = row.live()?;
        let shards = volume.shards_of(extent).filter(|shards| shards.without(local).is_empty())?;
        let outcome = Record::read(&storage, row.id, extent).and_then(|record| record.verify());
        Some(format!("needle {} in shards {shards}: {}", row.id, outcome.err()?))
    };
    report.add_all(Damaged, "needle", (0..).zip(rows).filter_map(verify));
    Ok(())
}

/// An `.ecx` cannot be rebuilt, since it is all that knows of some deletes. Its rows can be converted.
pub(super) fn convert(
    folders: &Folders,
    name: &VolumeName,
    wanted: Option<OffsetWidth>,
    report: &mut Report,
) -> Result<(), ToolError> {
    let (inventory, disk) = (folders.inventory(name)?, &folders.disk);
    let paths = folders.dirs().into_iter().map(|dir| dir.join(name.file("ecx")));
    let files = paths.filter_map(|path| disk.open_if_present(&path, Open::Read).transpose());
    let files = files.collect::<disk::Result<Vec<_>>>()?;
    if files.is_empty() {
        return Err(erasure::Error::NoIndex.into());
    }
    for file in files {
        let (index, path, stat) = (SortedIndex::open(file.clone())?, file.path(), file.stat()?);
        let (before, after) = (index.width(), wanted.unwrap_or(index.width()));
        let journal = disk.open_if_present(&path.with_extension("ecj"), Open::Read)?;
        let (deleted, mut live) = (journal.as_ref().map(Journal::read).transpose()?.unwrap_or_default(), 0);
        index.for_each(|row| live += u64::from(row.live().is_some() && !deleted.contains(&row.id)))?;
        if before != after {
            let staged = disk.stage(path)?;
            file.copy_to(0..stat.len, staged.file())?;
            SortedIndex::open(staged.file().clone())?.convert(after)?;
            // Of several copies, a server goes by the one that was changed last.
            staged.file().set_modified(stat.modified);
            let kept = disk.set_aside(&file, 0..stat.len)?;
            staged.commit()?;
            report.note("converted", format_args!("changed {before} offsets to {after} ones in {path:?}"));
            kept.iter()
                .for_each(|path| report.note("set-aside", format_args!("kept the old bytes in {path:?}")));
        }
        report.count(after, live);
    }

    // The `.vif` of a plain volume has been seen to with its `.idx`.
    for holding in inventory.holdings.iter().filter(|holding| !holding.has_plain_volume()) {
        let path = holding.files.in_data_dir("vif");
        let info = disk.read_small(&path)?.and_then(|bytes| VolumeInfo::parse(&bytes).ok().flatten());
        if let Some((info, width)) = info.zip(wanted)
            && ![0, width as u32].contains(&info.bytes_offset)
        {
            disk.replace(&path, &VolumeInfo { bytes_offset: width as u32, ..info }.to_bytes())?;
            report.note("vif", format_args!("wrote {path:?}"));
        }
    }
    Ok(())
}
