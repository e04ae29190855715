//! What may be written and sent, given the oldest Go release in the cluster. We read everything, whatever it says.

use std::{fmt, str::FromStr};

/// A release of SeaweedFS, such as 4.09.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Release {
    major: u16,
    minor: u16,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected a release with both of its decimals, such as 4.09")]
pub(crate) struct InvalidRelease;

impl Release {
    /// The oldest that we are tested with. It stands for any release that is not known.
    pub(crate) const BASELINE: Self = Self::new(4, 9);

    pub(crate) const fn new(major: u16, minor: u16) -> Self {
        Self { major, minor }
    }
}

impl FromStr for Release {
    type Err = InvalidRelease;

    fn from_str(text: &str) -> Result<Self, InvalidRelease> {
        let number = |digits: &str| digits.parse().ok().filter(|_| !digits.starts_with('+'));
        // 4.4 could be 4.04 or 4.40, and a template engine makes it of the latter.
        let (major, minor) =
            text.split_once('.').filter(|(_, minor)| minor.len() >= 2).ok_or(InvalidRelease)?;
        number(major).zip(number(minor)).map(|(major, minor)| Self::new(major, minor)).ok_or(InvalidRelease)
    }
}

impl fmt::Display for Release {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:02}", self.major, self.minor)
    }
}

/// Something that Go has not always understood. A `.vif` key that it does not know voids the whole file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Feature {
    /// The offset width in a `.vif`.
    RecordedWidth,
    /// `datFileSize` and the expiry time in a `.vif`.
    RecordedLength,
    /// `readOnly` in a `.vif`.
    ReadOnlyMark,
    /// `bytesOffset` and `expireAtSec`, which used to be `BytesOffset` and `DestroyTime`.
    RenamedKeys,
    /// `ecShardConfig` in a `.vif`.
    ShardRatio,
    /// `AllocateVolume` names the version of the new volume.
    AllocatedVersion,
    /// The master takes a list of one volume's shards for each disk, and not only the last of those.
    ShardsByDisk,
    /// Reads of shards heed the `.ecj`. Before, a delete had to be marked in the `.ecx`.
    JournalReads,
    /// `state.pb` lies in the first `-dir`, and not in the working directory.
    StateBesideData,
    /// The whitelist covers gRPC, and remote mounts may not be at private addresses.
    GuardedCalls,
    /// `cluster.check` no longer has volume servers ping each other.
    PingsOnlyMasters,
    /// The `.ecsum`. 4.09 takes it for a shard, and then never removes the `.ecx` and the `.ecj`.
    ShardChecksums,
    /// `encodeTsNs` in a `.vif`, and in calls about shards.
    EncodeTime,
    /// Every request to delete or download a tiered volume says whether its object is to stay.
    KeepRemoteData,
    /// `readOnlyCanDelete` in a `.vif`.
    DeleteOnlyMark,
    /// Shards that are each one piece of the `.dat`, and `blockSize` in a `.vif`.
    ContiguousShards,
    /// `VolumeNeedleStatus` gives a missing needle a code of its own.
    NeedleNotFoundCode,
    /// The master keeps `read_only_can_delete`, and counts it in its digest of a server's volumes.
    DeleteOnlyReports,
}

impl Feature {
    /// The first release that has it.
    pub(crate) const fn since(self) -> Release {
        match self {
            Self::RecordedWidth => Release::new(3, 32),
            Self::RecordedLength => Release::new(3, 72),
            Self::ReadOnlyMark => Release::new(3, 73),
            Self::RenamedKeys => Release::new(3, 78),
            Self::AllocatedVersion => Release::new(3, 92),
            Self::ShardRatio => Release::new(4, 0),
            Self::JournalReads => Release::new(4, 21),
            Self::ShardsByDisk | Self::StateBesideData => Release::new(4, 22),
            Self::GuardedCalls | Self::PingsOnlyMasters => Release::new(4, 24),
            Self::ShardChecksums => Release::new(4, 31),
            Self::EncodeTime => Release::new(4, 33),
            Self::KeepRemoteData => Release::new(4, 34),
            Self::DeleteOnlyMark => Release::new(4, 42),
            Self::ContiguousShards | Self::NeedleNotFoundCode => Release::new(4, 45),
            Self::DeleteOnlyReports => Release::new(4, 47),
        }
    }
}

/// The oldest Go release in the cluster. By default it is unknown, which allows only what 4.09 takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Compat(Option<Release>);

impl Compat {
    pub(crate) const fn of(oldest: Release) -> Self {
        Self(Some(oldest))
    }

    pub(crate) fn oldest(self) -> Option<Release> {
        self.0
    }

    pub(crate) fn allows(self, feature: Feature) -> bool {
        self.0.unwrap_or(Release::BASELINE) >= feature.since()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn releases_are_ordered_by_number_and_keep_their_spelling() {
        let spellings = ["3.99", "4.00", "4.09", "4.48", "4.100", "10.00"];
        let releases = spellings.map(|text| text.parse::<Release>().unwrap());
        assert!(releases.is_sorted());
        assert_eq!(releases.map(|release| release.to_string()), spellings);
        for text in ["", "4", "4.4", "4.", "4.48.1", "v4.48", "4.+8", "4.-8", "4,48", "4.99999"] {
            assert_eq!(text.parse::<Release>(), Err(InvalidRelease), "{text}");
        }
    }

    #[test]
    fn a_feature_is_allowed_from_its_release_on_and_not_on_a_guess() {
        let allowed = |compat: Compat| {
            [Feature::ShardRatio, Feature::EncodeTime, Feature::DeleteOnlyMark, Feature::ContiguousShards]
                .map(|feature| compat.allows(feature))
        };
        let of = |major, minor| allowed(Compat::of(Release::new(major, minor)));
        assert_eq!(of(3, 99), [false; 4]);
        assert_eq!(of(4, 32), [true, false, false, false]);
        assert_eq!(of(4, 44), [true, true, true, false]);
        assert_eq!(of(4, 45), [true; 4]);
        assert_eq!(allowed(Compat::default()), of(4, 9));
    }
}
