//! The folder and the environment that the processes of one cluster share.

use std::{
    env,
    ffi::OsStr,
    fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
};

use tempfile::TempDir;

/// A temporary folder, removed once the last process in it has ended.
pub struct Sandbox {
    root: TempDir,
    env: Vec<(String, String)>,
    names_given: AtomicU32,
}

impl Sandbox {
    pub fn new(env: Vec<(String, String)>) -> Arc<Self> {
        // Beside the build, since /tmp is often a RAM disk, where a sync costs nothing.
        let parent = env!("CARGO_TARGET_TMPDIR");
        fs::create_dir_all(parent).expect("create the folder for temporary files");
        let root = TempDir::with_prefix_in("cluster-", parent).expect("create a temporary folder");
        Arc::new(Self { root, env, names_given: AtomicU32::new(0) })
    }

    /// The working and home folder of every process, so a `security.toml` here applies to all.
    pub fn path(&self) -> &Path {
        self.root.path()
    }

    /// A path that nothing else uses.
    pub fn unique(&self, stem: &str) -> PathBuf {
        self.path().join(format!("{stem}-{}", self.names_given.fetch_add(1, Ordering::Relaxed)))
    }

    /// A new, empty folder.
    pub fn folder(&self) -> PathBuf {
        let folder = self.unique("folder");
        fs::create_dir(&folder).expect("create a folder");
        folder
    }

    /// Writes a file and returns its path.
    pub fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path().join(name);
        fs::create_dir_all(path.parent().expect("a parent")).expect("create a folder");
        fs::write(&path, content).expect("write a file");
        path
    }

    /// A command with a clean environment: servers read flags from variables as common as `PORT` and `DEBUG`.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.env_clear().current_dir(self.path()).stdin(Stdio::null());
        command.env("HOME", self.path()).env("TMPDIR", self.path());
        command.envs(["PATH", "RUST_BACKTRACE"].into_iter().filter_map(|key| Some((key, env::var_os(key)?))));
        command.envs(self.env.iter().cloned());
        command
    }
}

/// Those of [`all_file_names`] that Go would have too.
pub fn file_names(folder: &Path) -> Vec<String> {
    all_file_names(folder).into_iter().filter(|name| !name.ends_with(".synced")).collect()
}

/// The names in a folder, sorted, without the marker that every running server of ours keeps there.
pub fn all_file_names(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).expect("list a folder");
    let mut names: Vec<_> = entries
        .map(|entry| entry.expect("list a folder").file_name().to_string_lossy().into_owned())
        .filter(|name| name != "seaweed-volume.running")
        .collect();
    names.sort();
    names
}

/// Copies the files whose names start with `prefix`: `"7."` takes volume 7.
pub fn copy_files(from: &Path, to: &Path, prefix: &str) {
    let names: Vec<_> = file_names(from).into_iter().filter(|name| name.starts_with(prefix)).collect();
    assert!(!names.is_empty(), "no {prefix}* in {}", from.display());
    for name in names {
        fs::copy(from.join(&name), to.join(&name)).expect("copy a file");
    }
}
