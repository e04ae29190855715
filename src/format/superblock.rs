//! The first bytes of a `.dat`.

use super::{ALIGNMENT, ReplicaPlacement, Ttl, Version};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Superblock {
    pub(crate) version: Version,
    pub(crate) placement: ReplicaPlacement,
    pub(crate) ttl: Ttl,
    /// How often the volume has been vacuumed. Offsets mean the same only within one revision.
    pub(crate) revision: u16,
    /// The length of the `SuperBlockExtra` message that follows, which nothing reads.
    pub(crate) extra_len: u16,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the superblock names the unknown version {0}")]
pub(crate) struct SuperblockError(u8);

impl Superblock {
    pub(crate) const LEN: usize = 8;

    pub(crate) fn new(version: Version, placement: ReplicaPlacement, ttl: Ttl) -> Self {
        Self { version, placement, ttl, revision: 0, extra_len: 0 }
    }

    pub(crate) fn parse(bytes: [u8; Self::LEN]) -> Result<Self, SuperblockError> {
        let [version, placement, count, unit, r0, r1, e0, e1] = bytes;
        Ok(Self {
            version: Version::from_number(version.into()).ok_or(SuperblockError(version))?,
            placement: ReplicaPlacement(placement),
            ttl: Ttl { count, unit },
            revision: u16::from_be_bytes([r0, r1]),
            extra_len: u16::from_be_bytes([e0, e1]),
        })
    }

    pub(crate) fn to_bytes(self) -> [u8; Self::LEN] {
        let ([r0, r1], [e0, e1]) = (self.revision.to_be_bytes(), self.extra_len.to_be_bytes());
        [self.version as u8, self.placement.0, self.ttl.count, self.ttl.unit, r0, r1, e0, e1]
    }

    /// Where the first record starts.
    pub(crate) fn end(self) -> u64 {
        (Self::LEN as u64 + u64::from(self.extra_len)).next_multiple_of(ALIGNMENT)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn has_the_released_layout() {
        let block = Superblock::new(Version::V3, "012".parse().unwrap(), "3m".parse().unwrap());
        assert_eq!(Superblock { revision: 258, ..block }.to_bytes(), [3, 12, 3, 1, 1, 2, 0, 0]);
        assert_eq!(Superblock::parse([0; 8]), Err(SuperblockError(0)));
    }

    proptest! {
        #[test]
        fn bytes_round_trip(mut bytes: [u8; 8], version in 1..=3u8) {
            bytes[0] = version;
            prop_assert_eq!(Superblock::parse(bytes).unwrap().to_bytes(), bytes);
        }
    }
}
