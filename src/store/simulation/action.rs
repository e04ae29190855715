//! What can happen to a server. A history is a list of these, and can be played again, shortened or written by hand.
//!
//! An action that does not apply, such as a decode with no shards, does nothing.

use crate::{disk::faulty::Fault, format::Version, volume::Durability};

/// A place for one volume at a time.
pub(super) type Slot = usize;

#[derive(Clone, Debug)]
pub(super) enum Action {
    /// Unless a fault strikes, the server then has every volume, whole and writable.
    Start,
    Shutdown,
    Kill,
    PowerCut(Survivors),
    /// The fault strikes after this many more calls that change the disk.
    Inject(usize, Fault),
    /// By this many seconds.
    ShiftClock(i64),
    RemoveExpired,
    Create(Slot, Kind),
    Plain(Slot, PlainStep),
    Ec(Slot, EcStep),
}

/// Which of the unsynced sectors, lengths and names reach the device.
#[derive(Clone, Copy, Debug)]
pub(super) enum Survivors {
    Random {
        percent: u8,
        seed: u16,
    },
    /// One bit for each, and none of those beyond the last bit.
    Exactly(u32),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Kind {
    pub(super) version: Version,
    pub(super) has_ttl: bool,
    /// Data and parity shards. Each takes a mebibyte, so the usual fourteen are slow.
    pub(super) ratio: (u32, u32),
}

#[derive(Clone, Debug)]
pub(super) enum PlainStep {
    /// They arrive together, and so share a batch.
    Changes(Vec<Change>),
    /// What the server does by itself some seconds after a write.
    BackgroundSync,
    Compact,
    Commit,
    Cleanup,
    PageOutIndex,
    Remount,
}

/// The requests that `ec.encode`, `ec.rebuild` and `ec.decode` are made of. The shell may give up after any.
#[derive(Clone, Copy, Debug)]
pub(super) enum EcStep {
    Encode,
    MountShards,
    DeleteSource,
    /// The plain volume takes writes again, and whatever shards there are stay.
    Resume,
    DeleteShard(u8),
    Rebuild,
    Decode,
    DeleteShards,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Change {
    Put(u64, Blob, Durability),
    Delete(u64, Durability),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Blob {
    /// Of this length.
    Noise(usize),
    /// A backup of part of the volume's own `.dat`, placed so that its records are aligned like real ones.
    OwnRecords { skip: usize, len: usize },
}
