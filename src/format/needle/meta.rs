//! The metadata that follows a needle's data: a byte of flags, then each part that is flagged.

use bytes::{Buf, BufMut, Bytes};

use crate::format::Ttl;

const COMPRESSED: u8 = 0x01;
const HAS_NAME: u8 = 0x02;
const HAS_MIME: u8 = 0x04;
const HAS_LAST_MODIFIED: u8 = 0x08;
const HAS_TTL: u8 = 0x10;
const HAS_PAIRS: u8 = 0x20;
const CHUNK_MANIFEST: u8 = 0x80;

const LAST_MODIFIED_LEN: usize = 5;

/// An empty name or type differs on disk from an absent one, hence the options.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Meta {
    pub(crate) name: Option<Bytes>,
    pub(crate) mime: Option<Bytes>,
    /// Seconds since 1970, as the client gave them. Only the low five bytes are stored.
    pub(crate) last_modified: Option<u64>,
    pub(crate) ttl: Option<Ttl>,
    /// A JSON object of the `Seaweed-*` headers, without that prefix.
    pub(crate) pairs: Option<Bytes>,
    pub(crate) compressed: bool,
    pub(crate) chunk_manifest: bool,
}

impl Meta {
    pub(crate) const MAX_NAME_LEN: usize = u8::MAX as usize;
    pub(crate) const MAX_MIME_LEN: usize = u8::MAX as usize;
    pub(crate) const MAX_PAIRS_LEN: usize = u16::MAX as usize;
    pub(crate) const MAX_LEN: usize = 1
        + (1 + Self::MAX_NAME_LEN)
        + (1 + Self::MAX_MIME_LEN)
        + LAST_MODIFIED_LEN
        + 2
        + (2 + Self::MAX_PAIRS_LEN);

    /// The first part that is too long for its length field.
    pub(super) fn overlong_part(&self) -> Option<&'static str> {
        let parts = [
            ("name", &self.name, Self::MAX_NAME_LEN),
            ("type", &self.mime, Self::MAX_MIME_LEN),
            ("pairs", &self.pairs, Self::MAX_PAIRS_LEN),
        ];
        parts
            .into_iter()
            .find(|(_, part, max)| part.as_ref().is_some_and(|part| part.len() > *max))
            .map(|p| p.0)
    }

    pub(super) fn encoded_len(&self) -> usize {
        let prefixed =
            |part: &Option<Bytes>, prefix: usize| part.as_ref().map_or(0, |part| prefix + part.len());
        1 + prefixed(&self.name, 1)
            + prefixed(&self.mime, 1)
            + self.last_modified.map_or(0, |_| LAST_MODIFIED_LEN)
            + self.ttl.map_or(0, |_| 2)
            + prefixed(&self.pairs, 2)
    }

    pub(super) fn encode(&self, out: &mut impl BufMut) {
        let flag = |set: bool, bit: u8| if set { bit } else { 0 };
        out.put_u8(
            flag(self.compressed, COMPRESSED)
                | flag(self.name.is_some(), HAS_NAME)
                | flag(self.mime.is_some(), HAS_MIME)
                | flag(self.last_modified.is_some(), HAS_LAST_MODIFIED)
                | flag(self.ttl.is_some(), HAS_TTL)
                | flag(self.pairs.is_some(), HAS_PAIRS)
                | flag(self.chunk_manifest, CHUNK_MANIFEST),
        );
        for text in [&self.name, &self.mime].into_iter().flatten() {
            out.put_u8(text.len() as u8);
            out.put_slice(text);
        }
        if let Some(seconds) = self.last_modified {
            out.put_uint(seconds, LAST_MODIFIED_LEN);
        }
        if let Some(ttl) = self.ttl {
            out.put_slice(&ttl.to_bytes());
        }
        if let Some(pairs) = &self.pairs {
            out.put_u16(pairs.len() as u16);
            out.put_slice(pairs);
        }
    }

    /// `None` if a part runs past the end. Parts that are flagged but wholly absent are let through, as Go
    /// serves such needles.
    pub(super) fn parse(mut bytes: Bytes) -> Option<Self> {
        let flags = bytes.try_get_u8().unwrap_or(0);
        let follows = |bit: u8, rest: &Bytes| flags & bit != 0 && !rest.is_empty();
        let mut meta = Self {
            compressed: flags & COMPRESSED != 0,
            chunk_manifest: flags & CHUNK_MANIFEST != 0,
            ..Self::default()
        };
        if follows(HAS_NAME, &bytes) {
            meta.name = Some(take_prefixed(&mut bytes, 1)?);
        }
        if follows(HAS_MIME, &bytes) {
            meta.mime = Some(take_prefixed(&mut bytes, 1)?);
        }
        if follows(HAS_LAST_MODIFIED, &bytes) {
            meta.last_modified = Some(bytes.try_get_uint(LAST_MODIFIED_LEN).ok()?);
        }
        if follows(HAS_TTL, &bytes) {
            meta.ttl = Some(Ttl::from_bytes(bytes.try_get_u16().ok()?.to_be_bytes()));
        }
        if follows(HAS_PAIRS, &bytes) {
            meta.pairs = Some(take_prefixed(&mut bytes, 2)?);
        }
        Some(meta)
    }
}

fn take_prefixed(bytes: &mut Bytes, prefix_len: usize) -> Option<Bytes> {
    let len = bytes.try_get_uint(prefix_len).ok()? as usize;
    (len <= bytes.len()).then(|| bytes.split_to(len))
}
