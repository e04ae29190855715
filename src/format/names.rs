//! Collections, and the names of a volume's files: `[collection_]id.extension`.

use std::{fmt, str::FromStr, sync::Arc};

use super::VolumeId;

/// Leaves room for the id and the longest extension within the usual 255 bytes of a file name.
const MAX_COLLECTION_LEN: usize = 230;

/// A collection's name, known to be safe as the start of a file name. The default collection's is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Collection(Arc<str>);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("invalid collection {0:?}: it must fit in a file name, with no slash or control character")]
pub(crate) struct InvalidCollection(String);

impl Collection {
    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Collection {
    type Err = InvalidCollection;

    fn from_str(name: &str) -> Result<Self, InvalidCollection> {
        if name.len() > MAX_COLLECTION_LEN || name.contains(|c: char| c == '/' || c.is_control()) {
            return Err(InvalidCollection(name.to_owned()));
        }
        Ok(Self(name.into()))
    }
}

impl fmt::Display for Collection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What all files of one volume are called, up to the extension.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct VolumeName {
    pub(crate) id: VolumeId,
    pub(crate) collection: Collection,
}

impl VolumeName {
    /// The volume that a file belongs to, and its extension without the first dot (`dat`, `ec03.v2`).
    pub(crate) fn of_file(file_name: &str) -> Option<(Self, &str)> {
        // A collection may contain dots and underscores; ids and extensions contain no underscore.
        let (collection, rest) = file_name.rsplit_once('_').unwrap_or(("", file_name));
        let (id, extension) = rest.split_once('.')?;
        let name = Self { id: id.parse().ok()?, collection: collection.parse().ok()? };
        // `007.dat` and `_7.dat` parse, but are not where volume 7 keeps its data.
        (name.file(extension) == file_name).then_some((name, extension))
    }

    pub(crate) fn file(&self, extension: &str) -> String {
        format!("{self}.{extension}")
    }
}

impl fmt::Display for VolumeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.collection.as_str() {
            "" => write!(f, "{}", self.id),
            collection => write!(f, "{collection}_{}", self.id),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn other_files_belong_to_no_volume() {
        for file in ["vol_dir.uuid", "state.pb", "007.dat", "_7.dat", "a_.dat", "7", "a_7x.dat", "-7.dat"] {
            assert_eq!(VolumeName::of_file(file), None, "{file}");
        }
    }

    #[test]
    fn a_collection_cannot_leave_its_folder() {
        for name in ["../x", "/etc/x", "a/b", "a\0", "a\nb", &"x".repeat(300)] {
            assert!(name.parse::<Collection>().is_err(), "{name:?}");
        }
    }

    proptest! {
        #[test]
        fn file_names_round_trip(collection in "[a-z0-9_.é -]{0,12}", id: u32, extension in "dat|ec03\\.v2") {
            let name = VolumeName { id: VolumeId(id), collection: collection.parse().unwrap() };
            let file = name.file(&extension);
            prop_assert_eq!(VolumeName::of_file(&file), Some((name, extension.as_str())));
        }
    }
}
