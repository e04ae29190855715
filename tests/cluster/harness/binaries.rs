//! The programs that tests run: releases of Go's `weed`, and ours.

use std::{
    collections::BTreeMap,
    env, fmt,
    path::{self, Path, PathBuf},
    process::{Command, Stdio},
    sync::LazyLock,
};

use parking_lot::Mutex;

/// A release of Go's `weed`.
///
/// A test of 4.09 or 4.18 is marked `#[ignore = "needs Go from conda-forge"]`, since not every machine can install
/// those. `scripts/test` runs it where they are at hand.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Release {
    major: u8,
    minor: u8,
    /// The width of the offsets of the build that we test with.
    pub offset_bytes: usize,
}

impl Release {
    pub const V4_09: Self = Self { major: 4, minor: 9, offset_bytes: 4 };
    pub const V4_18: Self = Self { major: 4, minor: 18, offset_bytes: 4 };
    pub const V4_44: Self = Self { major: 4, minor: 44, offset_bytes: 5 };
    pub const V4_48: Self = Self { major: 4, minor: 48, offset_bytes: 5 };

    /// Where `scripts/find-weed` finds it, or installs it on first use.
    pub fn binary(self) -> &'static Path {
        static FOUND: Mutex<BTreeMap<Release, &Path>> = Mutex::new(BTreeMap::new());
        FOUND.lock().entry(self).or_insert_with(|| {
            let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/find-weed"));
            let found = script.arg(self.to_string()).stderr(Stdio::inherit()).output().expect("run a script");
            assert!(found.status.success(), "scripts/find-weed found no Go {self}");
            Path::new(String::from_utf8(found.stdout).expect("a path in UTF-8").leak().trim_end())
        })
    }

    /// Whether its volume server has `-volume.allowUntrustedRemoteEndpoints`.
    pub fn distrusts_loopback(self) -> bool {
        (self.major, self.minor) >= (4, 24)
    }
}

impl fmt::Display for Release {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:02}", self.major, self.minor)
    }
}

/// The `weed` of tests that name no release.
pub fn weed_binary() -> &'static Path {
    Release::V4_48.binary()
}

/// The one that Cargo has built, unless `SEAWEED_VOLUME_BINARY` names another.
pub fn our_binary() -> &'static Path {
    static OURS: LazyLock<PathBuf> = LazyLock::new(|| match env::var_os("SEAWEED_VOLUME_BINARY") {
        Some(other) => path::absolute(other).expect("a path"),
        None => env!("CARGO_BIN_EXE_seaweed-volume").into(),
    });
    &OURS
}
