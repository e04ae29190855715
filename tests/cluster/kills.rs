//! `kill -9` under concurrent writes, deletes and vacuums, against a record of what was acknowledged.
//!
//! `KILLS` sets the number of kills.

use std::{
    env, io,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    thread,
    time::Duration,
};

use crate::harness::{pb::*, *};

const VOLUMES: [u32; 2] = [1, 2];
const WRITERS: u64 = 6;
const BLOBS_PER_WRITER: u64 = 40;

/// The seed and the length of a blob's data, or `None` if it is deleted.
type State = Option<(u64, usize)>;

/// A client with blobs of its own, which it overwrites and deletes at random.
struct Writer {
    blobs: Vec<(Fid, State)>,
    /// The change that got no answer, and so may or may not have been made.
    in_doubt: Option<(usize, State)>,
}

#[derive(Default)]
struct Progress {
    changes: AtomicUsize,
    commits_begun: AtomicUsize,
    vacuums: AtomicUsize,
    /// From now on, failures are expected.
    killing: AtomicBool,
}

#[test]
fn kills_lose_no_write_undo_no_delete_and_leave_no_volume_read_only() {
    let kills = env::var("KILLS").map_or(6, |count| count.parse().expect("a number"));
    // The master must not start vacuums of its own.
    let cluster = Cluster::builder().master_flags(["-garbageThreshold=2"]).start();
    let mut server = cluster.volume_server(Ours).start();
    VOLUMES.into_iter().for_each(|volume| server.allocate(volume));
    let mut writers: Vec<_> = (0..WRITERS).map(Writer::new).collect();
    let (mut changes, mut vacuums, mut recoveries, mut swaps) = (0, 0, 0, 0);

    for kill in 0..kills {
        let progress = run_and_kill(&mut server, &mut writers, kill % 2 == 0);
        if kill % 5 == 4 {
            // Recovery may be cut short too.
            server.spawn();
            thread::sleep(Duration::from_micros(fastrand::u64(..30_000)));
            server.kill();
        }
        server.start();
        for writer in &mut writers {
            writer.settle(&server);
            writer.record().verify(&server);
        }
        assert!(VOLUMES.iter().all(|&volume| !server.volume_status(volume).is_read_only));
        changes += progress.changes.into_inner();
        vacuums += progress.vacuums.into_inner();
        recoveries += server.log().matches("recovered volume").count();
        swaps += server.log().matches("finishing the interrupted swap").count();
    }

    server.swap(Go);
    writers.iter().for_each(|writer| writer.record().verify(&server));
    assert!(VOLUMES.iter().all(|&volume| !server.volume_status(volume).is_read_only));
    server.assert_scrubs_clean();
    println!(
        "{kills} kills, {changes} changes, {vacuums} vacuums; {recoveries} repairs, {swaps} swaps finished"
    );
}

/// A commit is a small part of the time, so half of the kills are aimed at one.
fn run_and_kill(server: &mut VolumeServer, writers: &mut [Writer], during_commit: bool) -> Progress {
    let (address, rpc, progress) = (server.address(), server.rpc(), Progress::default());
    thread::scope(|scope| {
        let (address, progress) = (&address, &progress);
        let until_killed = |error: String| assert!(progress.killing.load(Relaxed), "{error}");
        let mut threads = vec![scope.spawn(move || until_killed(keep_vacuuming(&rpc, progress).to_string()))];
        for writer in writers {
            threads.push(scope.spawn(move || until_killed(writer.work(address, progress).to_string())));
        }
        // Whatever fails, the others end only with the server.
        let _kill = KillOnDrop(server, progress);
        let has_failed = || threads.iter().any(|thread| thread.is_finished());
        let enough = fastrand::usize(20..200);
        wait_until("the writers are under way", || progress.changes.load(Relaxed) > enough || has_failed());
        let begun = progress.commits_begun.load(Relaxed);
        while during_commit && progress.commits_begun.load(Relaxed) == begun && !has_failed() {
            thread::sleep(Duration::from_micros(200));
        }
        thread::sleep(Duration::from_micros(fastrand::u64(..20_000)));
    });
    progress
}

struct KillOnDrop<'a>(&'a mut VolumeServer, &'a Progress);

impl Drop for KillOnDrop<'_> {
    fn drop(&mut self) {
        self.1.killing.store(true, Relaxed);
        if self.0.is_running() {
            self.0.kill();
        }
    }
}

fn keep_vacuuming(rpc: &Rpc, progress: &Progress) -> tonic::Status {
    let vacuum = |volume_id| {
        rpc.stream(Client::vacuum_volume_compact, VacuumVolumeCompactRequest { volume_id, preallocate: 0 })?;
        progress.commits_begun.fetch_add(1, Relaxed);
        rpc.call(Client::vacuum_volume_commit, VacuumVolumeCommitRequest { volume_id })?;
        Ok(progress.vacuums.fetch_add(1, Relaxed))
    };
    let volumes = VOLUMES.into_iter().cycle().skip(fastrand::usize(..VOLUMES.len()));
    volumes.map(vacuum).find_map(Result::err).expect("the volumes go round for ever")
}

impl Writer {
    fn new(number: u64) -> Self {
        let keys = (1..=BLOBS_PER_WRITER).map(|n| number * BLOBS_PER_WRITER + n);
        let blobs = keys.zip(VOLUMES.into_iter().cycle()).map(|(key, volume)| (Fid::new(volume, key), None));
        Self { blobs: blobs.collect(), in_doubt: None }
    }

    /// Goes on until the connection breaks.
    fn work(&mut self, server: &String, progress: &Progress) -> io::Error {
        let mut work = || -> io::Result<std::convert::Infallible> {
            let mut connection = Connection::open(server)?;
            loop {
                let place = fastrand::usize(..self.blobs.len());
                let (fid, old) = self.blobs[place];
                let len = if fastrand::u8(..25) == 0 { 1_200_000 } else { fastrand::usize(16..5000) };
                let new = (old.is_none() || fastrand::u8(..3) > 0).then(|| (fastrand::u64(..), len));
                let target = format!("{fid}?fsync={}", fastrand::u8(..16) == 0);
                let (request, status) = match data(new) {
                    Some(data) => (server.post(target).multipart([Part::file("", data)]), 201),
                    None => (server.delete(target), 202),
                };
                self.in_doubt = Some((place, new));
                connection.send(&request)?.expect(status);
                (self.blobs[place].1, self.in_doubt) = (new, None);
                progress.changes.fetch_add(1, Relaxed);
            }
        };
        let Err(error) = work();
        error
    }

    /// Takes the change in doubt as made if it has been, and from then on it must stay so.
    fn settle(&mut self, server: &VolumeServer) {
        let Some((place, new)) = self.in_doubt.take() else { return };
        let (fid, state) = &mut self.blobs[place];
        let answer = server.get(fid).send();
        if (answer.status != 404).then_some(answer.body) == data(new) {
            *state = new;
        }
    }

    fn record(&self) -> Blobs {
        let mut blobs = Blobs::default();
        self.blobs.iter().for_each(|&(fid, state)| blobs.record(fid, data(state)));
        blobs
    }
}

fn data(state: State) -> Option<Vec<u8>> {
    state.map(|(seed, len)| noise(seed, len))
}
