//! Turns an uploaded file into a needle: checks it, picks its type, and perhaps compresses it.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use md5::{Digest, Md5};

use super::UploadError;
use super::file::File;
use crate::format::{FileId, Meta, NewNeedle, Ttl};
use crate::http::content::extensions::Extensions;
use crate::http::content::{gzip, sniff};
use crate::http::query::Query;
use crate::http::target::stem_len;
use crate::http::{date, limits};

/// An upload with all decisions made, and the work on its bytes still to do.
pub(super) struct Draft {
    pub data: Vec<Bytes>,
    pub meta: Meta,
    /// What the client says that the inflated data hashes to, or nothing.
    md5: Bytes,
    len: u64,
    work: Work,
}

#[derive(Debug, PartialEq)]
enum Work {
    Keep,
    Compress,
    Inflate,
}

/// What the client is told of the data it sent.
pub(super) struct Receipt {
    /// The length before any gzip.
    pub len: u64,
    pub md5: String,
}

impl Draft {
    pub(super) fn new(file: File, pairs: Option<Bytes>, query: Query, extensions: &Extensions) -> Self {
        let chunk_manifest = query.flag("cm");
        let mime = stored_type(&file, chunk_manifest, extensions);
        let work = if file.gzipped {
            if gzip::has_magic(&start_of(&file.data)) { Work::Inflate } else { Work::Keep }
        } else {
            let kind =
                if mime.is_empty() { sniff::content_type(&start_of(&file.data)).as_bytes() } else { &mime };
            // A replica keeps the bytes that the first server chose.
            if gzip::suits(&file.name, kind) && !query.is("type", "replicate") {
                Work::Compress
            } else {
                Work::Keep
            }
        };
        let len = file.len();
        let time = query.get("ts").or(file.time_field.map(Into::into)).and_then(|time| time.parse().ok());
        let ttl = query.get("ttl").or(file.ttl_field.map(Into::into)).and_then(|ttl| ttl.parse::<Ttl>().ok());
        let meta = Meta {
            name: Some(file.name).filter(|name| name.len() <= Meta::MAX_NAME_LEN),
            mime: Some(mime).filter(|mime| mime.len() <= Meta::MAX_MIME_LEN),
            last_modified: time.filter(|&time| time > 0).or_else(|| Some(date::now())),
            ttl: ttl.filter(|ttl| ttl.duration().is_some()),
            pairs,
            compressed: file.gzipped,
            chunk_manifest,
        };
        Self { data: file.data, meta, md5: file.md5, len, work }
    }

    /// Whether [`Self::verify`] and [`Self::finish`] would hold up other connections.
    pub(super) fn is_slow(&self) -> bool {
        match self.work {
            Work::Inflate => self.len > limits::INLINE_GZIP_WORK,
            Work::Keep if self.md5.is_empty() => false,
            Work::Keep | Work::Compress => self.len > limits::INLINE_WORK,
        }
    }

    pub(super) fn is_jpeg(&self) -> bool {
        let name = self.meta.name.as_deref().unwrap_or_default().to_ascii_lowercase();
        self.meta.mime.as_deref() == Some(b"image/jpeg")
            || name.ends_with(b".jpg")
            || name.ends_with(b".jpeg")
    }

    /// Checks that gzip data is whole, and that the data is what `Content-MD5` says.
    pub(super) fn verify(&self, inflated_limit: u64) -> Result<Receipt, UploadError> {
        let mut hasher = (!self.md5.is_empty()).then(Md5::new);
        let mut hash = |data: &[u8]| hasher.iter_mut().for_each(|hasher| hasher.update(data));
        let len = if self.work == Work::Inflate {
            gzip::inflate(&self.data, inflated_limit, hash)?
        } else {
            self.data.iter().for_each(|piece| hash(piece));
            self.len
        };
        let md5 = hasher.map(|hasher| BASE64_STANDARD.encode(hasher.finalize())).unwrap_or_default();
        if md5 != self.md5 {
            let expected = String::from_utf8_lossy(&self.md5).into_owned();
            return Err(UploadError::Md5 { expected, received: md5, len });
        }
        Ok(Receipt { len, md5 })
    }

    pub(super) fn finish(mut self, id: FileId) -> Result<NewNeedle, UploadError> {
        if self.work == Work::Compress
            && let Some(packed) = gzip::shrink(&self.data)
        {
            (self.data, self.meta.compressed) = (vec![packed], true);
        }
        Ok(NewNeedle::new(id.needle, id.cookie, self.data, self.meta)?)
    }
}

/// The client's type if it says anything, or else the extension's. A raw upload keeps even
/// `application/octet-stream`, and a manifest carries its type inside.
fn stored_type(file: &File, chunk_manifest: bool, extensions: &Extensions) -> Bytes {
    let declared = &file.content_type;
    let is_telling = !declared.is_empty() && declared != sniff::UNKNOWN;
    if file.is_raw && (chunk_manifest || !declared.is_empty()) || is_telling && !chunk_manifest {
        return declared.clone();
    }
    let stem = stem_len(&file.name);
    if chunk_manifest || stem == 0 || stem == file.name.len() {
        return Bytes::new();
    }
    let guessed = extensions.type_of(&file.name[stem..].to_ascii_lowercase());
    guessed
        .filter(|guessed| *guessed != sniff::UNKNOWN)
        .map_or_else(Bytes::new, |guessed| Bytes::copy_from_slice(guessed.as_bytes()))
}

/// Enough of the data to tell its type.
fn start_of(data: &[Bytes]) -> Bytes {
    match data {
        [first, rest @ ..] if rest.is_empty() || first.len() >= sniff::SNIFFED_BYTES => first.clone(),
        _ => data.iter().flatten().copied().take(sniff::SNIFFED_BYTES).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn draft(name: &'static str, content_type: &'static str, is_raw: bool, query: &str) -> Draft {
        let data = vec!["plain ".into(), "text".into()];
        let file =
            File { data, name: name.into(), content_type: content_type.into(), is_raw, ..File::default() };
        Draft::new(file, None, Query::new(Some(query)), &Extensions::new("", ""))
    }

    #[test]
    fn the_type_and_the_compression_follow_the_labels() {
        for (name, declared, is_raw, query, stored, work) in [
            ("a.PNG", "", false, "", "image/png", Work::Keep),
            ("a.png", sniff::UNKNOWN, false, "", "image/png", Work::Keep),
            ("a.png", sniff::UNKNOWN, true, "", sniff::UNKNOWN, Work::Keep),
            ("a.png", "text/x", false, "", "text/x", Work::Compress),
            ("a.png", "text/x", false, "type=replicate", "text/x", Work::Keep),
            ("a.png", "a/b", false, "cm=true", "", Work::Compress),
            (".png", "", true, "", "", Work::Compress),
            ("a.bin", "", true, "", "", Work::Compress),
        ] {
            let draft = draft(name, declared, is_raw, query);
            assert_eq!(
                (draft.meta.mime.unwrap(), draft.work),
                (stored.into(), work),
                "{name} {declared} {query}"
            );
        }
    }
}
