//! Read buffers. Large ones are reused, since fresh pages cost more to fault in and clear than to fill.

use std::{cell::RefCell, mem};

use bytes::Bytes;

/// The allocator is quick enough for anything shorter.
const REUSED_FROM_LEN: usize = 32 << 10;
const MAX_SPARE_LEN: usize = 2 << 20;
const MAX_SPARES_PER_THREAD: usize = 4;

thread_local! {
    static SPARES: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// Holds an earlier read's bytes at first, so it must be filled completely.
pub(super) struct Buffer {
    storage: Vec<u8>,
    len: usize,
}

impl Buffer {
    pub(super) fn new(len: usize) -> Self {
        let spare = if len < REUSED_FROM_LEN { None } else { SPARES.with_borrow_mut(Vec::pop) };
        let storage = spare.filter(|spare| spare.len() >= len).unwrap_or_else(|| vec![0; len]);
        Self { storage, len }
    }

    pub(super) fn freeze(mut self) -> Bytes {
        if self.len < REUSED_FROM_LEN { mem::take(&mut self.storage).into() } else { Bytes::from_owner(self) }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.storage[..self.len]
    }
}

impl AsMut<[u8]> for Buffer {
    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.storage[..self.len]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if !(REUSED_FROM_LEN..=MAX_SPARE_LEN).contains(&self.storage.len()) {
            return;
        }
        // A thread that is ending has no spares any more; the buffer is then simply freed.
        let _ = SPARES.try_with(|spares| {
            let mut spares = spares.borrow_mut();
            if spares.len() < MAX_SPARES_PER_THREAD {
                spares.push(mem::take(&mut self.storage));
            }
        });
    }
}
