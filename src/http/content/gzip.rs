//! Which uploads to compress, and gzip in both directions with bounded memory.

use std::cell::RefCell;
use std::io::{self, Write};

use bytes::{Buf, Bytes};
use flate2::write::MultiGzDecoder;
use flate2::{Compress, Compression, FlushCompress, Status};

#[derive(Debug, thiserror::Error)]
pub(in crate::http) enum InflateError {
    #[error("gzip data is damaged or cut short: {0}")]
    Damaged(#[from] io::Error),
    #[error("gzip data inflates to more than the limit of {0} bytes")]
    TooLarge(u64),
}

pub(in crate::http) fn has_magic(data: &[u8]) -> bool {
    data.starts_with(&[0x1f, 0x8b])
}

/// Whether an upload is worth compressing. The type decides; a name counts only when it is
/// nothing but an extension, so `a.json` of type `application/json` is stored as it came.
pub(in crate::http) fn suits(name: &[u8], mime: &[u8]) -> bool {
    if mime.starts_with(b"text/") || matches!(name, b".svg" | b".bmp" | b".wav") {
        return true;
    }
    match name {
        _ if mime.starts_with(b"image/") => false,
        b".zip" | b".rar" | b".gz" | b".bz2" | b".xz" | b".zst" | b".br" | b".png" | b".jpg" | b".jpeg" => {
            false
        }
        b".pdf" | b".txt" | b".html" | b".htm" | b".css" | b".js" | b".json" => true,
        b".php" | b".java" | b".go" | b".rb" | b".c" | b".cpp" | b".h" | b".hpp" => true,
        _ if mime.starts_with(b"application/") => mime.ends_with(b"xml") || mime.ends_with(b"script"),
        _ => matches!(mime, b"audio/wave" | b"audio/wav" | b"audio/x-wav" | b"audio/x-pn-wav"),
    }
}

/// The gzip form of `pieces`, if that saves more than a tenth.
pub(in crate::http) fn shrink(pieces: &[Bytes]) -> Option<Bytes> {
    thread_local! {
        // Making a compressor costs more than compressing a small file. Level 1 has no dynamic
        // Huffman codes, and would leave hex and base64 text as large as it came.
        static COMPRESSOR: RefCell<Compress> = RefCell::new(Compress::new_gzip(Compression::new(2), 15));
    }
    const STEP: usize = 64 * 1024;
    let len: usize = pieces.iter().map(Bytes::len).sum();
    let worthwhile = |output: &[u8]| output.len() * 10 < len * 9;
    COMPRESSOR.with_borrow_mut(|compressor| {
        compressor.reset();
        let mut inputs = pieces.iter().map(|piece| &piece[..]).filter(|piece| !piece.is_empty());
        let (mut input, mut output) = (inputs.next(), Vec::new());
        while worthwhile(&output) {
            output.reserve(len.min(STEP) + 32);
            let flush = if input.is_some() { FlushCompress::None } else { FlushCompress::Finish };
            let (bytes, before) = (input.unwrap_or_default(), compressor.total_in());
            if compressor.compress_vec(bytes, &mut output, flush).ok()? == Status::StreamEnd {
                return worthwhile(&output).then(|| output.into());
            }
            let rest = &bytes[(compressor.total_in() - before) as usize..];
            input = if rest.is_empty() { inputs.next() } else { Some(rest) };
        }
        None
    })
}

/// Inflates a little at a time, so that the caller decides what to keep.
pub(in crate::http) struct Inflater {
    decoder: MultiGzDecoder<Vec<u8>>,
    produced: u64,
    limit: u64,
}

impl Inflater {
    pub(in crate::http) fn new(limit: u64) -> Self {
        Self { decoder: MultiGzDecoder::new(Vec::new()), produced: 0, limit }
    }

    /// Takes some of `input` and returns a few tens of KiB at most, perhaps nothing.
    pub(in crate::http) fn step(&mut self, input: &mut Bytes) -> Result<&[u8], InflateError> {
        self.decoder.get_mut().clear();
        match self.decoder.write(input)? {
            0 if !input.is_empty() => return Err(io::Error::from(io::ErrorKind::InvalidData).into()),
            taken => input.advance(taken),
        }
        self.output()
    }

    /// Returns the last bytes, once the trailer has vouched for the whole.
    pub(in crate::http) fn finish(&mut self) -> Result<&[u8], InflateError> {
        self.decoder.get_mut().clear();
        self.decoder.try_finish()?;
        self.output()
    }

    fn output(&mut self) -> Result<&[u8], InflateError> {
        let output = self.decoder.get_ref();
        self.produced += output.len() as u64;
        if self.produced > self.limit { Err(InflateError::TooLarge(self.limit)) } else { Ok(output) }
    }
}

/// Passes all that `pieces` inflate to through `sink`, and returns its length.
pub(in crate::http) fn inflate(
    pieces: &[Bytes],
    limit: u64,
    mut sink: impl FnMut(&[u8]),
) -> Result<u64, InflateError> {
    let mut inflater = Inflater::new(limit);
    for mut piece in pieces.iter().cloned() {
        while !piece.is_empty() {
            sink(inflater.step(&mut piece)?);
        }
    }
    sink(inflater.finish()?);
    Ok(inflater.produced)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn inflated(pieces: &[Bytes], limit: u64) -> Result<Vec<u8>, InflateError> {
        let mut all = Vec::new();
        inflate(pieces, limit, |output| all.extend_from_slice(output)).map(|_| all)
    }

    #[test]
    fn text_survives_in_pieces_of_any_size() {
        let text: Vec<u8> = (0..40_000).flat_map(|n| format!("line {n}\n").into_bytes()).collect();
        let pieces: Vec<_> = text.chunks(70_001).map(Bytes::copy_from_slice).collect();
        let packed = shrink(&pieces).unwrap();
        for size in [7, 4096, packed.len()] {
            let pieces: Vec<_> = packed.chunks(size).map(Bytes::copy_from_slice).collect();
            assert_eq!(inflated(&pieces, u64::MAX).unwrap(), text);
        }
        assert_eq!(inflated(&[packed.clone(), packed], u64::MAX).unwrap(), text.repeat(2));
    }

    #[test]
    fn noise_and_tiny_files_are_left_alone() {
        let noise: Bytes = std::iter::repeat_with(|| fastrand::u8(..)).take(200_000).collect();
        for data in [noise, Bytes::from("hello"), Bytes::new()] {
            assert_eq!(shrink(&[data]), None);
        }
    }

    #[test]
    fn every_truncation_and_trailing_garbage_is_damage() {
        let packed = shrink(&[vec![b'a'; 500].into()]).unwrap();
        for len in 1..packed.len() {
            assert!(matches!(inflated(&[packed.slice(..len)], 500), Err(InflateError::Damaged(_))), "{len}");
        }
        assert!(inflated(&[packed, "trailing garbage".into()], 500).is_err());
    }

    #[test]
    fn a_bomb_comes_out_in_small_steps_and_stops_at_the_limit() {
        let bomb = shrink(&[vec![0; 8 << 20].into()]).unwrap();
        let result = inflate(&[bomb], 4 << 20, |output| assert!(output.len() <= 128 << 10));
        assert!(matches!(result, Err(InflateError::TooLarge(_))));
    }
}
