//! What can still be told of a damaged record, and which copies of its data may mend it.

use bytes::BufMut;

use super::{HEADER_LEN, Head, Version};
use crate::format::{Cookie, Crc, NeedleId};

/// The first bytes of a record that the index says is needle `id` with `size`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Remains {
    pub(crate) bytes: [u8; Head::LEN],
    pub(crate) version: Version,
    pub(crate) id: NeedleId,
    pub(crate) size: u32,
}

/// How a copy from another server compares with a damaged record.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Likeness {
    pub(crate) same_head: bool,
    /// A length that is wiped contradicts none that fits the size in the index.
    pub(crate) same_length: bool,
    pub(crate) same_data: bool,
    /// Whether the copy's data has the checksum that is stored here.
    pub(crate) same_checksum: bool,
}

impl Likeness {
    /// Whether the copy is the very version that was stored here. Each damaged part needs an intact one to
    /// vouch for it.
    pub(crate) fn is_proof(self) -> bool {
        match (self.same_checksum, self.same_length) {
            (true, true) => true,
            (true, false) => self.same_data,
            (false, _) => self.same_head && self.same_data,
        }
    }
}

impl Remains {
    pub(crate) const DATA_LENGTH_AT: usize = HEADER_LEN as usize;

    pub(crate) fn cookie(&self) -> Cookie {
        Cookie(u32::from_be_bytes(std::array::from_fn(|at| self.bytes[at])))
    }

    /// The id as stored, which may be damaged.
    pub(crate) fn stored_id(&self) -> NeedleId {
        NeedleId(u64::from_be_bytes(std::array::from_fn(|at| self.bytes[4 + at])))
    }

    /// `None` if it disagrees with the index.
    pub(crate) fn head(&self) -> Option<Head> {
        Head::parse_expected(&self.bytes, self.version, self.id, self.size).ok()
    }

    /// Whether `cookie` may delete or overwrite the needle. A wiped head has none left to ask for.
    pub(crate) fn admits(&self, cookie: Cookie) -> bool {
        cookie == self.cookie() || (self.cookie() == Cookie(0) && self.head().is_none())
    }

    /// From the start of the record. The index alone tells it.
    pub(crate) fn checksum_offset(&self) -> u64 {
        HEADER_LEN + u64::from(self.size)
    }

    /// What came before the data, if that had `data_len` bytes. `None` if the size does not allow for that.
    pub(crate) fn head_for(&self, cookie: Cookie, data_len: u32) -> Option<Vec<u8>> {
        let mut bytes = Vec::with_capacity(Head::LEN);
        bytes.put_u32(cookie.0);
        bytes.put_u64(self.id.0);
        bytes.put_u32(self.size);
        bytes.put_u32(data_len);
        let head = Head::parse(&bytes, self.version).ok().filter(|head| head.data_len == data_len)?;
        bytes.truncate(head.data_range().start as usize);
        Some(bytes)
    }

    pub(crate) fn checksum_in(bytes: &[u8]) -> Crc {
        Crc(bytes.first_chunk().copied().map_or(0, u32::from_be_bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_version_is_proof() {
        let proves = |same_head, same_length, same_data, same_checksum| {
            Likeness { same_head, same_length, same_data, same_checksum }.is_proof()
        };
        assert!(proves(true, true, false, true), "the data rotted");
        assert!(proves(true, true, true, false), "the checksum rotted");
        assert!(proves(false, true, false, true), "the head and the data rotted");
        assert!(proves(false, false, true, true), "the length rotted");
        assert!(!proves(true, true, false, false), "another version");
        assert!(!proves(false, false, false, true), "another version with the same checksum");
        assert!(!proves(false, false, true, false), "a version that this one starts with");
    }

    #[test]
    fn a_damaged_head_still_asks_for_its_cookie_unless_it_is_wiped() {
        let wiped = Remains { bytes: [0; Head::LEN], version: Version::V3, id: NeedleId(7), size: 100 };
        assert!(wiped.admits(Cookie(5)));
        let mut remains = wiped;
        remains.bytes.copy_from_slice(&wiped.head_for(Cookie(9), 90).unwrap());
        assert_eq!(remains.head().unwrap().data_len, 90);
        remains.bytes[11] ^= 1;
        assert!(remains.head().is_none() && remains.admits(Cookie(9)) && !remains.admits(Cookie(5)));
        assert_eq!(wiped.head_for(Cookie(9), 97), None);
    }
}
