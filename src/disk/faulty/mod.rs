//! A disk in memory that fails when told to, and that loses, tears and reorders what was not synced when its
//! power is cut.

mod clock;
mod content;
mod names;
mod system;

use std::{
    io,
    ops::Range,
    path::Path,
    sync::{Arc, LazyLock},
    time::SystemTime,
};

use fastrand::Rng;
use parking_lot::Mutex;
use rustix::io::Errno;

use self::{clock::Clock, content::Content, names::Names};
use super::{Disk, Pool};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Fault {
    /// This one call fails. A write leaves half of its bytes.
    Once(io::ErrorKind),
    /// Likewise, and so does every later call that changes something: the process or the machine has stopped.
    Stop,
}

#[derive(Clone, Default)]
pub(crate) struct FaultyDisk(Arc<Mutex<State>>);

#[derive(Clone, Default)]
struct State {
    /// Files are known by their place here.
    contents: Vec<Content>,
    names: Names,
    /// The fault, and how many changes succeed before it.
    fault: Option<(usize, Fault)>,
    stopped: bool,
    failed: bool,
    /// What every change fails with.
    refusal: Option<Errno>,
    /// The parts of files that cannot be read.
    spoiled: Vec<(usize, Range<u64>)>,
    evicted: Vec<Range<u64>>,
    ignores_syncs_of: Option<&'static str>,
    refuses_times: bool,
    never_waits: bool,
    boot: u64,
    clock: Clock,
}

impl FaultyDisk {
    pub(crate) fn disk(&self) -> Disk {
        // Tests make disks by the thousand, and idle threads linger.
        static POOL: LazyLock<Arc<Pool>> = LazyLock::new(Arc::default);
        Disk { system: Arc::new(self.clone()), pool: POOL.clone() }
    }

    /// Lets `steps` changes (writes, syncs, renames and so on) succeed, and then brings the fault.
    pub(crate) fn inject(&self, steps: usize, fault: Fault) {
        let mut state = self.0.lock();
        (state.fault, state.stopped) = (Some((steps, fault)), false);
    }

    /// Fails every change until [`FaultyDisk::mend`].
    pub(crate) fn refuse_changes(&self, errno: Errno) {
        self.0.lock().refusal = Some(errno);
    }

    /// Fails every read that touches `range` with `EIO`, until [`FaultyDisk::mend`].
    pub(crate) fn spoil(&self, path: impl AsRef<Path>, range: Range<u64>) {
        let State { spoiled, names, .. } = &mut *self.0.lock();
        spoiled.push((names.find(path.as_ref()).unwrap(), range));
    }

    pub(crate) fn mend(&self) {
        let mut state = self.0.lock();
        (state.refusal, state.spoiled) = (None, Vec::new());
    }

    /// Whether a [`Fault::Stop`] has struck.
    pub(crate) fn has_stopped(&self) -> bool {
        self.0.lock().stopped
    }

    /// Whether any injected fault has struck since the last restart.
    pub(crate) fn has_failed(&self) -> bool {
        self.0.lock().failed
    }

    /// Has everything be cached, so that reads and loading stay on their thread and a history repeats exactly.
    pub(crate) fn never_wait(&self) {
        self.0.lock().never_waits = true;
    }

    /// What has been taken out of the page cache since the last call, whatever the file.
    pub(crate) fn take_evicted(&self) -> Vec<Range<u64>> {
        std::mem::take(&mut self.0.lock().evicted)
    }

    /// Makes it as if the code never synced the files with this extension.
    pub(crate) fn ignore_syncs_of(&self, extension: &'static str) {
        self.0.lock().ignores_syncs_of = Some(extension);
    }

    /// Has every attempt to set a file's time fail, as on CIFS with a forced owner.
    pub(crate) fn refuse_times(&self) {
        self.0.lock().refuses_times = true;
    }

    /// Steps the clock forwards or backwards. Like a machine's, it keeps its error through a restart.
    pub(crate) fn shift_clock(&self, seconds: i64) {
        self.0.lock().clock.shift(seconds);
    }

    /// From now on the clock moves only when it is told to.
    pub(crate) fn stop_clock_at(&self, time: SystemTime) {
        self.0.lock().clock = Clock::stopped_at(time);
    }

    /// The disk as a new process finds it.
    pub(crate) fn after_kill(&self) -> Self {
        let mut state = State { fault: None, stopped: false, failed: false, ..self.0.lock().clone() };
        for (file, content) in state.contents.iter_mut().enumerate() {
            if !state.names.may_lead_to(file) {
                *content = Content::empty(SystemTime::UNIX_EPOCH);
            }
        }
        Self(Arc::new(Mutex::new(state)))
    }

    /// The disk after a reboot, with nothing but what was synced.
    pub(crate) fn after_power_cut(&self) -> Self {
        self.after_power_cut_keeping(0.0, &mut Rng::with_seed(0))
    }

    /// The disk after a reboot. Each unsynced sector and each change of a name has made it with this `chance`.
    pub(crate) fn after_power_cut_keeping(&self, chance: f64, random: &mut Rng) -> Self {
        self.after_power_cut_deciding(|| random.f64() < chance)
    }

    /// Likewise, asking about each: first the names, then the files from the oldest on.
    pub(crate) fn after_power_cut_deciding(&self, mut survives: impl FnMut() -> bool) -> Self {
        let rebooted = self.after_kill();
        let mut state = rebooted.0.lock();
        state.names.cut_power(&mut survives);
        state.contents.iter_mut().for_each(|content| content.cut_power(&mut survives));
        state.boot += 1;
        drop(state);
        rebooted
    }

    pub(crate) fn content(&self, path: impl AsRef<Path>) -> Vec<u8> {
        let state = self.0.lock();
        state.contents[state.names.find(path.as_ref()).unwrap()].bytes().to_vec()
    }

    /// Damages a file behind its user's back.
    pub(crate) fn edit(&self, path: impl AsRef<Path>, edit: impl FnOnce(&mut Vec<u8>)) {
        let State { contents, names, .. } = &mut *self.0.lock();
        contents[names.find(path.as_ref()).unwrap()].edit(edit);
    }

    /// Likewise for every file that has been removed, and may still be open.
    pub(crate) fn edit_nameless(&self, edit: impl Fn(&mut Vec<u8>)) {
        let State { contents, names, .. } = &mut *self.0.lock();
        let nameless = contents.iter_mut().enumerate().filter(|&(file, _)| names.of(file).is_none());
        nameless.for_each(|(_, content)| content.edit(&edit));
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> io::Result<T>) -> io::Result<T> {
        let mut state = self.0.lock();
        state.step()?;
        change(&mut state)
    }
}

impl State {
    fn step(&mut self) -> io::Result<()> {
        self.refusal.map_or(Ok(()), Err)?;
        self.failed |= matches!(self.fault, Some((0, _)));
        match self.fault {
            None => {}
            Some((0, Fault::Stop)) => {
                self.stopped = true;
                return Err(io::Error::other("the disk has stopped"));
            }
            Some((0, Fault::Once(kind))) => {
                self.fault = None;
                return Err(kind.into());
            }
            Some((steps, fault)) => self.fault = Some((steps - 1, fault)),
        }
        Ok(())
    }
}

#[test]
fn a_file_keeps_the_time_of_its_last_change_that_survives() {
    use std::time::Duration;

    let (faulty, path) = (FaultyDisk::default(), Path::new("/data/1.dat"));
    let (start, hour) = (SystemTime::now(), Duration::from_secs(3600));
    let modified = |faulty: FaultyDisk| faulty.disk().stat(path).unwrap().unwrap().modified;
    faulty.stop_clock_at(start);
    faulty.disk().replace(path, b"synced").unwrap();
    let file = faulty.disk().open(path, super::Open::Update).unwrap();
    faulty.shift_clock(-3600);
    file.write(&[b"cached"], 6).unwrap();
    assert_eq!(modified(faulty.after_kill()), start - hour);
    assert_eq!(modified(faulty.after_power_cut()), start);
    assert_eq!(faulty.after_power_cut().disk().now(), start - hour);

    file.set_modified(start + hour);
    file.sync().unwrap();
    assert_eq!(modified(faulty.after_power_cut()), start + hour);
}
