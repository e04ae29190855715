//! Chunk manifests: the JSON by which `weed upload -maxMB` makes one file of several.

use std::ops::Range;

use serde::{Deserialize, Deserializer};

#[derive(Debug, thiserror::Error)]
pub(crate) enum ManifestError {
    #[error(transparent)]
    Malformed(#[from] serde_json::Error),
    #[error("the manifest is over the limit of {} bytes", Manifest::MAX_LEN)]
    TooLarge,
    #[error("the manifest is over the limit of {} chunks", Manifest::MAX_CHUNKS)]
    TooManyChunks,
}

/// Clients write manifests with their own JSON libraries, which may capitalise keys and give `null` for nothing.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Manifest {
    #[serde(alias = "Name", alias = "NAME", deserialize_with = "or_default")]
    pub name: String,
    #[serde(alias = "Mime", alias = "MIME", deserialize_with = "or_default")]
    pub mime: String,
    /// Only a claim. The file is as long as its chunks.
    #[serde(alias = "Size", alias = "SIZE", deserialize_with = "or_default")]
    pub size: u64,
    #[serde(alias = "Chunks", alias = "CHUNKS", deserialize_with = "or_default")]
    chunks: Vec<Chunk>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Chunk {
    #[serde(alias = "Fid", alias = "FID", deserialize_with = "or_default")]
    fid: String,
    #[serde(alias = "Offset", alias = "OFFSET", deserialize_with = "or_default")]
    offset: u64,
    #[serde(alias = "Size", alias = "SIZE", deserialize_with = "or_default")]
    size: u64,
}

fn or_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(json: D) -> Result<T, D::Error> {
    Option::deserialize(json).map(Option::unwrap_or_default)
}

/// Some bytes of one chunk.
#[derive(Debug, PartialEq)]
pub(super) struct Excerpt {
    pub fid: String,
    /// The length of the whole chunk.
    pub size: u64,
    pub range: Range<u64>,
}

impl Manifest {
    /// Room for about 60,000 chunks.
    pub(crate) const MAX_LEN: u64 = 4 << 20;
    /// A chunk that says nothing takes three bytes of JSON, and forty of memory.
    const MAX_CHUNKS: usize = 100_000;
    /// How many manifests may lie between a read and its data.
    pub(super) const MAX_DEPTH: usize = 4;

    pub(crate) fn parse(json: &[u8]) -> Result<Self, ManifestError> {
        // Every chunk opens a bracket, as do the manifest and its list.
        if memchr::memchr2_iter(b'{', b'[', json).count() > Self::MAX_CHUNKS + 2 {
            return Err(ManifestError::TooManyChunks);
        }
        let mut manifest: Self = serde_json::from_slice(json)?;
        manifest.chunks.sort_by_key(|chunk| chunk.offset);
        Ok(manifest)
    }

    pub(crate) fn chunk_ids(&self) -> impl Iterator<Item = &str> {
        self.chunks.iter().map(|chunk| chunk.fid.as_str())
    }

    /// At most what a `Content-Length` can say.
    pub(super) fn len(&self) -> u64 {
        self.chunks.iter().fold(0u64, |len, chunk| len.saturating_add(chunk.size)).min(i64::MAX as u64)
    }

    /// Where `range` of the file lies, in order.
    pub(super) fn excerpts(&self, range: Range<u64>) -> Vec<Excerpt> {
        let mut start = 0u64;
        let excerpt = |chunk: &Chunk| {
            let within = |at: u64| at.saturating_sub(start).min(chunk.size);
            let range = within(range.start)..within(range.end);
            start = start.saturating_add(chunk.size);
            (!range.is_empty()).then(|| Excerpt { fid: chunk.fid.clone(), size: chunk.size, range })
        };
        self.chunks.iter().filter_map(excerpt).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_split_over_the_chunks_in_order_of_offset() {
        let json = br#"{"size":999,"chunks":[{"fid":"c","offset":15,"size":5},{"fid":"a","size":10},{"fid":"b","offset":10,"size":5}]}"#;
        let manifest = Manifest::parse(json).unwrap();
        assert_eq!(manifest.len(), 20);
        let expected = [
            Excerpt { fid: "a".into(), size: 10, range: 8..10 },
            Excerpt { fid: "b".into(), size: 5, range: 0..5 },
        ];
        assert_eq!(manifest.excerpts(8..15), expected);
    }

    #[test]
    fn absurd_sizes_overflow_nothing() {
        let chunk = format!(r#"{{"fid":"a","size":{}}}"#, u64::MAX);
        let manifest = Manifest::parse(format!(r#"{{"chunks":[{chunk},{chunk}]}}"#).as_bytes()).unwrap();
        assert_eq!(manifest.excerpts(0..manifest.len()).len(), 1);
        assert_eq!(Manifest::parse(br#"{"chunks":null}"#).unwrap().len(), 0);
    }
}
