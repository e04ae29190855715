//! Profiles in the format of `go tool pprof`, which operators of SeaweedFS already have at hand.

mod cpu;
mod encode;
mod memory;
mod signal;

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use tracing::{error, info};

use crate::config::ProfilingSettings;
pub(crate) use cpu::CpuProfiler;
pub(crate) use memory::memory_profile;

/// What the log and the index page say about Go's other profiles.
pub(crate) const SCOPE: &str = "the heap profile shows resident memory by mapping, not by allocation site; goroutine, \
    block, mutex, allocs, threadcreate and trace profiles describe Go's runtime and do not exist here";

#[derive(Debug, thiserror::Error)]
pub(crate) enum ProfileError {
    #[error("a CPU profile is already being taken")]
    Busy,
    #[error("cannot make the profile: {0}")]
    Io(#[from] io::Error),
    #[error("cannot write the -{flag} file {}: {source}", path.display())]
    File { flag: &'static str, path: PathBuf, source: io::Error },
}

/// The profiles of `-cpuprofile` and `-memprofile`. They are written when this is dropped.
pub(crate) struct ExitProfiles {
    cpu: Option<(File, CpuProfiler)>,
    memory: Option<File>,
}

impl ExitProfiles {
    /// Creates the files now, so that a wrong path is found before the run and not after it.
    pub(crate) fn start(settings: &ProfilingSettings) -> Result<Self, ProfileError> {
        if settings.on_main_port || settings.debug_port.is_some() || settings.memory_profile.is_some() {
            info!("profiling: {SCOPE}");
        }
        let create = |flag, path: Option<&Path>| {
            let create = |path: &Path| {
                File::create(path).map_err(|source| ProfileError::File { flag, path: path.into(), source })
            };
            path.map(create).transpose()
        };
        let memory = create("memprofile", settings.memory_profile.as_deref())?;
        let cpu = match create("cpuprofile", settings.cpu_profile.as_deref())? {
            Some(file) => Some((file, CpuProfiler::start()?)),
            None => None,
        };
        Ok(Self { cpu, memory })
    }
}

impl Drop for ExitProfiles {
    fn drop(&mut self) {
        // Memory comes first, since naming the CPU profile's functions loads the symbol table.
        let memory = self.memory.take().map(|file| (file, memory_profile()));
        let cpu = self.cpu.take().map(|(file, profiler)| (file, profiler.finish()));
        for (mut file, profile) in memory.into_iter().chain(cpu) {
            if let Err(error) = profile.and_then(|bytes| Ok(file.write_all(&bytes)?)) {
                error!("{error}");
            }
        }
    }
}
