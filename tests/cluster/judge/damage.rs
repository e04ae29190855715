//! One mishap to the files of a volume, aimed mostly at the bytes that give them their structure.

use std::{ops::Range, time::SystemTime};

use fastrand::Rng;

use super::{
    history::History,
    snapshot::{Snapshot, is_shard},
};

const SUPERBLOCK: Range<usize> = 0..8;
/// A record's header, and the length of its data.
const HEAD: usize = 20;
/// About what follows the data: flags, name, times, checksum and padding.
const TAIL: usize = 28;
const SECTOR: usize = 512;

pub struct Damage<'a> {
    history: &'a History,
    offset_bytes: usize,
    rng: &'a mut Rng,
    files: Snapshot,
}

impl<'a> Damage<'a> {
    /// A damaged copy of the history's files, and what was done to it.
    pub fn inflict(history: &'a History, offset_bytes: usize, rng: &'a mut Rng) -> (Snapshot, String) {
        let mut damage = Self { history, offset_bytes, rng, files: history.files.clone() };
        loop {
            let extension = damage.file();
            let done = match damage.rng.u8(..100) {
                ..45 => damage.flip(&extension),
                45..60 => damage.cut(&extension),
                60..77 => damage.zero(&extension),
                77..82 => damage.remove(&extension),
                _ => damage.revert(),
            };
            if let Some(mut words) = done {
                // What a rebuild makes of a damaged shard shows only if there is one to rebuild.
                let other = format!("ec{:02}", damage.rng.u8(..14));
                if is_shard(&extension) && other != extension && damage.rng.u8(..3) == 0 {
                    words.extend(damage.remove(&other).map(|more| format!(", and {more}")));
                }
                return (damage.files, words);
            }
        }
    }

    fn file(&mut self) -> String {
        let weight = |extension: &str| match extension {
            "dat" | "ec00" => 20,
            "idx" | "ecx" => 14,
            _ if is_shard(extension) => 1,
            _ => 3,
        };
        let lots = self.files.0.keys().flat_map(|extension| vec![extension; weight(extension)]);
        self.rng.choice(Vec::from_iter(lots)).unwrap().clone()
    }

    fn flip(&mut self, extension: &str) -> Option<String> {
        let (at, bit) = (self.spot(extension)?, self.rng.u8(..8));
        self.edit(extension, |bytes| bytes[at] ^= 1 << bit)?;
        Some(format!("flip .{extension} at {at}, bit {bit}"))
    }

    fn cut(&mut self, extension: &str) -> Option<String> {
        let (at, len) = (self.boundary(extension)?, self.files.0[extension].len);
        self.edit(extension, |bytes| bytes.truncate(at))?;
        Some(format!("cut .{extension} from {len} to {at}"))
    }

    fn zero(&mut self, extension: &str) -> Option<String> {
        let (start, len) = (self.boundary(extension)?, self.files.0[extension].len);
        let reach = [self.rng.usize(1..40), SECTOR, 8 * SECTOR, len, len][self.rng.usize(..5)];
        let end = len.min(start + reach);
        self.edit(extension, |bytes| bytes[start..end].fill(0))?;
        Some(format!("zero .{extension} at {start}..{end} of {len}"))
    }

    fn remove(&mut self, extension: &str) -> Option<String> {
        self.files.0.remove(extension).map(|_| format!("remove .{extension}"))
    }

    /// As when a file is restored from a backup, or its disk returns.
    fn revert(&mut self) -> Option<String> {
        let older = &self.history.older;
        let lots = older.iter().filter(|(extension, _)| !is_shard(extension) || *extension == "ec00");
        let (extension, states) = self.rng.choice(Vec::from_iter(lots))?;
        let nth = self.rng.usize(..states.len());
        let (mut image, keeps_time) = (states[nth].clone(), self.rng.bool());
        if !keeps_time {
            image.modified = SystemTime::now();
        }
        let (len, time) = (image.len, if keeps_time { "its old" } else { "a new" });
        let replaced = self.files.0.insert(extension.clone(), image);
        let replaced = replaced.map_or("none".into(), |image| image.len.to_string());
        Some(format!("revert .{extension} to state {nth}: {len} bytes for {replaced}, with {time} time"))
    }

    /// `None` if that changes nothing.
    fn edit(&mut self, extension: &str, edit: impl FnOnce(&mut Vec<u8>)) -> Option<()> {
        let image = self.files.0.get_mut(extension)?;
        image.edit(edit);
        (!image.has_bytes_of(&self.history.files.0[extension])).then_some(())
    }

    /// Where a cut or a run of zeros starts.
    fn boundary(&mut self, extension: &str) -> Option<usize> {
        let (spot, units) = (self.spot(extension)?, self.units(extension));
        Some(match self.rng.u8(..10) {
            0 => 0,
            1..3 => spot - spot % SECTOR,
            3..6 => units.iter().map(|unit| unit.start).rfind(|&start| start <= spot).unwrap_or(spot),
            _ => spot,
        })
    }

    fn spot(&mut self, extension: &str) -> Option<usize> {
        let (used, units) = (self.files.0[extension].used(), self.units(extension));
        let unit = if self.rng.u8(..3) == 0 { units.last() } else { self.rng.choice(&units) };
        let holds_records = matches!(extension, "dat" | "ec00");
        let range = match (unit.cloned(), self.rng.u8(..100)) {
            (_, ..7) if holds_records => SUPERBLOCK,
            (Some(record), ..50) if holds_records => record.start..record.start + HEAD,
            (Some(record), ..68) if holds_records => record.end - TAIL..record.end,
            (Some(unit), ..88) => unit,
            _ => 0..used,
        };
        let range = range.start..range.end.min(used);
        (!range.is_empty()).then(|| self.rng.usize(range))
    }

    /// The records or the index entries of a file, in order.
    fn units(&self, extension: &str) -> Vec<Range<usize>> {
        let (image, entry) = (&self.files.0[extension], 12 + self.offset_bytes);
        match extension {
            "dat" | "ec00" => records(&image.bytes()),
            "idx" | "ecx" | "sdx" => {
                (0..image.len / entry).map(|nth| nth * entry..(nth + 1) * entry).collect()
            }
            _ => vec![],
        }
    }
}

/// The records of an undamaged `.dat`, or of the start of one.
pub fn records(dat: &[u8]) -> Vec<Range<usize>> {
    let (mut records, mut at) = (vec![], SUPERBLOCK.end);
    while let Some(header) = dat.get(at..at + 16).filter(|header| *header != [0; 16]) {
        let size = u32::from_be_bytes(header[12..].try_into().unwrap()) as usize;
        let end = (at + 16 + size + 12) / 8 * 8 + 8;
        records.push(at..end);
        at = end;
    }
    records
}
