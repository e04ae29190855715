//! Writing a needle's data to a file. The name that was stored with it plays no part in where that goes.

use std::{fs, io::Write, path::Path};

use flate2::write::MultiGzDecoder;

use super::{ToolError, record::Record};

const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];

/// Never replaces a file or follows a link at `path`, and leaves no part of a file behind.
pub(super) fn extract(record: &Record, path: &Path, raw: bool) -> Result<(), ToolError> {
    let file = fs::File::create_new(path).map_err(|cause| ToolError::Extract(path.to_owned(), cause))?;
    write(record, &file, path, raw).inspect_err(|_| drop(fs::remove_file(path)))
}

fn write(record: &Record, mut file: &fs::File, path: &Path, raw: bool) -> Result<(), ToolError> {
    let failed = |cause| ToolError::Extract(path.to_owned(), cause);
    let mut pieces = record.pieces().peekable();
    // Some clients set the flag on data that is not compressed, and a server sends that as it is.
    let is_gzip = matches!(pieces.peek(), Some(Ok(first)) if first.starts_with(GZIP_MAGIC));
    if !raw && record.tail.meta.compressed && is_gzip {
        let mut inflater = MultiGzDecoder::new(file);
        pieces.try_for_each(|piece| inflater.write_all(&piece?).map_err(failed))?;
        inflater.finish().map_err(failed)?;
    } else {
        pieces.try_for_each(|piece| file.write_all(&piece?).map_err(failed))?;
    }
    file.sync_all().map_err(failed)
}
