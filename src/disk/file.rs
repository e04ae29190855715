//! An open file, read and written by offset, so that any number of users can share it.

use std::{
    io::{self, IoSlice},
    ops::Range,
    path::{Path, PathBuf},
    sync::{
        Arc, Once,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::SystemTime,
};

use bytes::Bytes;

use super::{Context, PIECE_LEN, Result, Stat, buffer::Buffer, pool::Pool, system::RawFile};

/// A long file goes to the device in stretches of this length.
const STRETCH_LEN: u64 = 8 << 20;

/// Clones share the descriptor. It stays readable after the file is replaced or removed.
#[derive(Clone)]
pub(crate) struct File(Arc<Opened>);

struct Opened {
    raw: Box<dyn RawFile>,
    /// The name at the time of opening, for messages.
    path: PathBuf,
    pool: Arc<Pool>,
    /// The device has failed a read. Reads that succeed do not touch this.
    failed_a_read: AtomicBool,
    /// A request has read from it.
    in_demand: AtomicBool,
}

impl File {
    pub(super) fn new(raw: Box<dyn RawFile>, path: &Path, pool: Arc<Pool>) -> Self {
        let path = path.to_owned();
        Self(Arc::new(Opened { raw, path, pool, failed_a_read: false.into(), in_demand: false.into() }))
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0.path
    }

    /// Reads exactly `len` bytes. What the page cache holds is read in place, since handing a read to another
    /// thread costs more than all the rest of a small request.
    pub(crate) async fn read(&self, offset: u64, len: usize) -> Result<Bytes> {
        // Looking first keeps cores from taking the flag away from each other.
        if !self.is_in_demand() {
            self.0.in_demand.store(true, Relaxed);
        }
        let mut buffer = Buffer::new(len);
        let cached = self.0.raw.read_cached_at(buffer.as_mut(), offset);
        if cached == len {
            return Ok(buffer.freeze());
        }
        let file = self.clone();
        let read_rest = move || {
            file.read_exact(&mut buffer.as_mut()[cached..], offset + cached as u64)?;
            Ok(buffer.freeze())
        };
        self.0.pool.run(read_rest).await
    }

    pub(crate) fn read_exact(&self, mut buffer: &mut [u8], mut offset: u64) -> Result<()> {
        while !buffer.is_empty() {
            let count = progress(|| self.0.raw.read_at(buffer, offset), io::ErrorKind::UnexpectedEof);
            let count = count.context("read", self.path()).inspect_err(|error| {
                self.0.failed_a_read.fetch_or(error.is_device_failure(), Relaxed);
            })?;
            buffer = &mut buffer[count..];
            offset += count as u64;
        }
        Ok(())
    }

    pub(crate) fn read_vec(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.read_exact(&mut bytes, offset)?;
        Ok(bytes)
    }

    /// Shows `visit` the bytes of `range` in order, a piece at a time.
    pub(crate) fn for_each_piece(
        &self,
        range: Range<u64>,
        mut visit: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let piece_len = |from: u64| range.end.saturating_sub(from).min(PIECE_LEN as u64) as usize;
        let mut buffer = vec![0; piece_len(range.start)];
        for offset in range.clone().step_by(PIECE_LEN) {
            let piece = &mut buffer[..piece_len(offset)];
            self.read_exact(piece, offset)?;
            visit(piece)?;
        }
        Ok(())
    }

    /// Copies `range` of this file to the start of `target`.
    pub(crate) fn copy_to(&self, range: Range<u64>, target: &File) -> Result<()> {
        let mut copied = 0;
        self.for_each_piece(range, |piece| {
            target.write(&[piece], copied)?;
            copied += piece.len() as u64;
            Ok(())
        })
    }

    /// Writes all `pieces` one after another, in as few calls as the system allows.
    pub(crate) fn write(&self, pieces: &[impl AsRef<[u8]>], mut offset: u64) -> Result<()> {
        let pieces = pieces.iter().map(AsRef::as_ref).filter(|piece| !piece.is_empty());
        let mut slices: Vec<_> = pieces.map(IoSlice::new).collect();
        let mut rest = slices.as_mut_slice();
        while !rest.is_empty() {
            let count = progress(|| self.0.raw.write_at(rest, offset), io::ErrorKind::WriteZero);
            let count = count.context("write", self.path())?;
            IoSlice::advance_slices(&mut rest, count);
            offset += count as u64;
        }
        Ok(())
    }

    /// Writes the next piece of a long file, and keeps the device busy with what came before. Left to the final
    /// sync, gigabytes would go out at once and hold up every other sync on the disk.
    pub(crate) fn write_behind(&self, piece: &[u8], offset: u64) -> Result<()> {
        self.write(&[piece], offset)?;
        if let Some(stretch) = completed_stretch(offset, piece.len()) {
            self.0.raw.start_sync(stretch);
        }
        Ok(())
    }

    /// [`File::write_behind`] for a file that clients are not about to read. It leaves the page cache as it reaches
    /// the device, so the job goes round in the same few pages and pushes out no one else's.
    pub(crate) fn write_cold(&self, piece: &[u8], offset: u64) -> Result<()> {
        self.write_behind(piece, offset)?;
        let Some(Range { start, end }) = completed_stretch(offset, piece.len()) else { return Ok(()) };
        // The stretch before, so that the device has the new one to go on with.
        let before = start.saturating_sub(STRETCH_LEN)..end - STRETCH_LEN;
        if before.is_empty() { Ok(()) } else { self.0.raw.evict(before).context("write", self.path()) }
    }

    /// Some file systems refuse this, such as CIFS with a forced owner. That is no error: the file keeps a later
    /// time, with which a volume expires late and never early.
    pub(crate) fn set_modified(&self, time: SystemTime) {
        static WARNING: Once = Once::new();
        if let Err(error) = self.0.raw.set_modified(time).context("set the time of", self.path()) {
            WARNING
                .call_once(|| tracing::warn!("volumes with a TTL may be kept longer than it asks: {error}"));
        }
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.0.raw.sync().context("sync", self.path())
    }

    pub(crate) fn truncate(&self, len: u64) -> Result<()> {
        self.0.raw.truncate(len).context("truncate", self.path())
    }

    /// Reserves room for the file to grow to `len`. That only speeds up later writes, so failing is no error.
    pub(crate) fn preallocate(&self, len: u64) {
        if len > 0
            && let Err(error) = self.0.raw.preallocate(len).context("preallocate", self.path())
        {
            tracing::warn!("{error}");
            // A reservation that fails half-way keeps what it got, which may be all that the disk had left.
            let _ = self.stat().and_then(|stat| self.truncate(stat.len));
        }
    }

    pub(crate) fn stat(&self) -> Result<Stat> {
        self.0.raw.stat().context("examine", self.path())
    }

    pub(super) fn identity(&self) -> Result<(u64, u64)> {
        self.0.raw.identity().context("examine", self.path())
    }

    /// Whether there has been a [`File::read`] since [`File::forget_demand`]. The blocking reads of jobs do not count.
    pub(crate) fn is_in_demand(&self) -> bool {
        self.0.in_demand.load(Relaxed)
    }

    pub(crate) fn forget_demand(&self) {
        self.0.in_demand.store(false, Relaxed);
    }

    pub(crate) fn has_failed_a_read(&self) -> bool {
        self.0.failed_a_read.load(Relaxed)
    }

    pub(super) fn forget_failed_reads(&self) {
        self.0.failed_a_read.store(false, Relaxed);
    }
}

/// The stretches that a write of `len` bytes at `offset` fills to their end.
fn completed_stretch(offset: u64, len: usize) -> Option<Range<u64>> {
    let [start, end] = [offset, offset + len as u64].map(|at| at - at % STRETCH_LEN);
    (start < end).then_some(start..end)
}

/// Makes a read or write until no signal interrupts it. Moving no bytes is the error `stuck`.
fn progress(mut call: impl FnMut() -> io::Result<usize>, stuck: io::ErrorKind) -> io::Result<usize> {
    loop {
        match call() {
            Ok(0) => return Err(stuck.into()),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::{
        Open,
        faulty::{Fault, FaultyDisk},
    };

    #[test]
    fn a_cold_file_leaves_the_cache_one_stretch_behind_and_a_failure_there_is_the_writer_s() {
        let faulty = FaultyDisk::default();
        let file = faulty.disk().open(Path::new("/data/1.ec00"), Open::Create).unwrap();
        let fill = |stretches: u64| file.write_cold(b"ab", stretches * STRETCH_LEN - 1);
        (1..=3).try_for_each(fill).unwrap();
        assert_eq!(faulty.take_evicted(), [0..STRETCH_LEN, STRETCH_LEN..2 * STRETCH_LEN]);

        faulty.inject(1, Fault::Once(io::ErrorKind::StorageFull));
        assert_eq!(fill(4).unwrap_err().kind(), io::ErrorKind::StorageFull);
    }
}
