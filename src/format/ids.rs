//! The ids that name a blob, and their text form: `3,01637037d6` is volume 3, needle 1, cookie `637037d6`.

use std::{fmt, str::FromStr};

const COOKIE_DIGITS: usize = 8;
const NEEDLE_DIGITS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct VolumeId(pub(crate) u32);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NeedleId(pub(crate) u64);

/// A random number stored with a needle, so that its URL cannot be guessed from its id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Cookie(pub(crate) u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FileId {
    pub(crate) volume: VolumeId,
    pub(crate) needle: NeedleId,
    pub(crate) cookie: Cookie,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum FileIdError {
    #[error("wrong fid format: {0:?} has no comma after a volume id")]
    NoComma(String),
    #[error("invalid volume id {0:?}")]
    Volume(String),
    #[error("invalid fid {0:?}: expected 9 to 24 hex digits")]
    Key(String),
    #[error("invalid fid {0:?}: the suffix must be a number that keeps the id within 64 bits")]
    Suffix(String),
}

impl FileId {
    /// Parses the two halves of a file id. A suffix `_N` on the key means the Nth id after it, which is how
    /// clients name the ids of one `assign?count=`.
    pub(crate) fn from_parts(volume: &str, key: &str) -> Result<Self, FileIdError> {
        let volume = volume.parse()?;
        let (digits, suffix) = key.rsplit_once('_').unwrap_or((key, ""));
        let (first, cookie) = parse_key(digits).ok_or_else(|| FileIdError::Key(key.to_owned()))?;
        let step = if suffix.is_empty() { Some(0) } else { parse_decimal(suffix) };
        let needle = step.and_then(|step| first.checked_add(step));
        let needle = needle.ok_or_else(|| FileIdError::Suffix(key.to_owned()))?;
        Ok(Self { volume, needle: NeedleId(needle), cookie })
    }
}

/// The count of digits may be odd: `volume.fsck` sends ids without their leading zero.
fn parse_key(digits: &str) -> Option<(u64, Cookie)> {
    if !(COOKIE_DIGITS + 1..=COOKIE_DIGITS + NEEDLE_DIGITS).contains(&digits.len()) {
        return None;
    }
    let number = digits
        .bytes()
        .try_fold(0u128, |number, digit| Some(number << 4 | u128::from(char::from(digit).to_digit(16)?)))?;
    Some(((number >> 32) as u64, Cookie(number as u32)))
}

/// Digits only: `str::parse` alone would also take a leading `+`.
fn parse_decimal<T: FromStr>(text: &str) -> Option<T> {
    text.parse().ok().filter(|_| !text.starts_with('+'))
}

impl FromStr for VolumeId {
    type Err = FileIdError;

    fn from_str(text: &str) -> Result<Self, FileIdError> {
        parse_decimal(text).map(Self).ok_or_else(|| FileIdError::Volume(text.to_owned()))
    }
}

impl FromStr for FileId {
    type Err = FileIdError;

    fn from_str(text: &str) -> Result<Self, FileIdError> {
        let (volume, key) = text.split_once(',').ok_or_else(|| FileIdError::NoComma(text.to_owned()))?;
        Self::from_parts(volume, key)
    }
}

impl fmt::Display for VolumeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for NeedleId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}", self.0)
    }
}

impl fmt::Display for Cookie {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", self.0)
    }
}

/// The master's spelling, with the needle id in whole bytes. Tokens are issued for exactly this text.
impl fmt::Display for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = 2 * (8 - self.needle.0.leading_zeros() as usize / 8).max(1);
        write!(f, "{},{:0digits$x}{}", self.volume, self.needle.0, self.cookie)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn file(volume: u32, needle: u64, cookie: u32) -> FileId {
        FileId { volume: VolumeId(volume), needle: NeedleId(needle), cookie: Cookie(cookie) }
    }

    #[test]
    fn reads_every_spelling() {
        for text in
            ["3,01637037d6", "3,1637037d6", "3,01637037D6", "03,0000000000000001637037d6", "3,1637037d6_"]
        {
            assert_eq!(text.parse(), Ok(file(3, 1, 0x6370_37d6)), "{text}");
        }
        assert_eq!("3,01637037d6_15".parse(), Ok(file(3, 16, 0x6370_37d6)));
        assert_eq!(file(3, 0x100, 5).to_string(), "3,010000000005");
    }

    #[test]
    fn refuses_what_is_no_id() {
        let bad =
            ["", "3", ",01637037d6", "+3,01637037d6", "4294967296,01637037d6", "3,637037d6", "3,+1637037d6"];
        let bad_keys =
            ["3,0163é037d6", "3,10000000000000000637037d6", "3,1637037d6_x", "3,ffffffffffffffff637037d6_1"];
        for text in bad.into_iter().chain(bad_keys) {
            assert!(text.parse::<FileId>().is_err(), "{text}");
        }
    }

    proptest! {
        #[test]
        fn text_round_trips(volume: u32, needle: u64, shift in 0..64, cookie: u32) {
            let id = file(volume, needle >> shift, cookie);
            prop_assert_eq!(id.to_string().parse(), Ok(id));
        }
    }
}
