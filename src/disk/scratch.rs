//! Room on a disk for data that would otherwise fill memory. The file has no name, so it ends with the process
//! and can never be stale.

use std::{collections::BTreeMap, io, path::Path, sync::Arc};

use bytes::Bytes;
use parking_lot::Mutex;

use super::{Context, Disk, File, Result};
use crate::format::Crc;

/// Slots come in multiples of this, so that a freed one soon fits another page.
const SLOT_STEP: u32 = 256;

pub(crate) struct Scratch {
    file: File,
    slots: Mutex<Slots>,
}

#[derive(Default)]
struct Slots {
    end: u64,
    /// Offsets, by the length of the slot.
    free: BTreeMap<u32, Vec<u64>>,
}

/// Bytes in a [`Scratch`] file. Their slot is free again when this is dropped.
pub(crate) struct Page {
    scratch: Arc<Scratch>,
    offset: u64,
    len: u32,
    checksum: Crc,
}

impl Scratch {
    pub(super) fn create(disk: &Disk, dir: &Path) -> Result<Arc<Self>> {
        // Several folders and servers may share one `-dir.idx`.
        let name = format!("scratch-{}", uuid::Uuid::new_v4().simple());
        // Never committed, so it loses its name right here.
        let file = disk.stage(&dir.join(name))?.file().clone();
        Ok(Arc::new(Self { file, slots: Mutex::default() }))
    }

    pub(crate) fn store(self: &Arc<Self>, bytes: &[u8]) -> Result<Page> {
        let len = bytes.len() as u32;
        let offset = self.slots.lock().take(len.next_multiple_of(SLOT_STEP));
        let page = Page { scratch: self.clone(), offset, len, checksum: Crc::of(bytes) };
        self.file.write(&[bytes], offset)?;
        Ok(page)
    }
}

impl Slots {
    fn take(&mut self, len: u32) -> u64 {
        self.free.get_mut(&len).and_then(Vec::pop).unwrap_or_else(|| {
            self.end += u64::from(len);
            self.end - u64::from(len)
        })
    }
}

impl Page {
    pub(crate) async fn read(&self) -> Result<Bytes> {
        self.verified(self.scratch.file.read(self.offset, self.len as usize).await?)
    }

    pub(crate) fn read_vec(&self) -> Result<Vec<u8>> {
        self.verified(self.scratch.file.read_vec(self.offset, self.len as usize)?)
    }

    fn verified<B: AsRef<[u8]>>(&self, bytes: B) -> Result<B> {
        if Crc::of(bytes.as_ref()) == self.checksum {
            return Ok(bytes);
        }
        Err(io::Error::new(io::ErrorKind::InvalidData, "a page is damaged"))
            .context("read", self.scratch.file.path())
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        self.scratch
            .slots
            .lock()
            .free
            .entry(self.len.next_multiple_of(SLOT_STEP))
            .or_default()
            .push(self.offset);
    }
}
