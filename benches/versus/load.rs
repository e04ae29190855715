//! A load generator that costs less than the servers it measures: one thread, kept-alive connections, and
//! a prepared request in which only the file id and a stamp change. It checks every answer.

use std::{
    ops::Range,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use memchr::memmem;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    runtime,
    task::JoinSet,
};

use crate::harness::{Endpoint, Fid, PATIENCE, Part, noise};

/// Keys go round this many volumes, numbered from 1.
pub const VOLUMES: u32 = 4;

/// Where a blob holds its own key, which makes each one different.
const STAMP: Range<usize> = 8..16;
const FID_TEMPLATE: &str = "V,KKKKKKKKCCCCCCCC";
const MAX_HEAD: usize = 4096;

#[derive(Clone, Copy)]
pub enum Action {
    Upload { query: &'static str },
    Read,
}

#[derive(Clone)]
pub struct Load {
    pub address: String,
    pub action: Action,
    pub blob_size: usize,
    pub connections: usize,
}

pub struct Outcome {
    pub elapsed: Duration,
    /// One for each request, sorted.
    latencies: Vec<Duration>,
}

impl Outcome {
    pub fn requests(&self) -> u64 {
        self.latencies.len() as u64
    }

    pub fn p99(&self) -> Duration {
        self.latencies[self.latencies.len() * 99 / 100]
    }
}

impl Load {
    /// Makes a request for each key in turn, until they run out or `duration` has passed.
    pub fn run(&self, keys: impl Iterator<Item = u64> + Send + 'static, duration: Duration) -> Outcome {
        let runtime = runtime::Builder::new_current_thread().enable_all().build().expect("a runtime");
        runtime.block_on(async {
            let mut clients = Vec::new();
            for _ in 0..self.connections {
                clients.push(Client::connect(self).await);
            }
            let keys = Arc::new(Mutex::new(keys));
            let start = Instant::now();
            let tasks: JoinSet<_> =
                clients.into_iter().map(|client| client.run(keys.clone(), start, duration)).collect();
            let finished = tokio::time::timeout(duration + PATIENCE, tasks.join_all()).await;
            let elapsed = start.elapsed();
            let mut latencies = finished.expect("the server stopped answering").concat();
            latencies.sort_unstable();
            Outcome { elapsed, latencies }
        })
    }
}

struct Client {
    stream: TcpStream,
    action: Action,
    request: Vec<u8>,
    fid_at: usize,
    /// Where the blob starts in an upload.
    blob_at: usize,
    /// What a read must return.
    blob: Vec<u8>,
    answer: Vec<u8>,
}

impl Client {
    async fn connect(load: &Load) -> Self {
        let stream = TcpStream::connect(&load.address).await.expect("connect");
        stream.set_nodelay(true).expect("set TCP_NODELAY");
        let blob = noise(0, load.blob_size);
        let request = match load.action {
            Action::Upload { query } => {
                let part = Part::file("blob.bin", &blob).header("Content-Type", "application/octet-stream");
                load.address.post(format!("{FID_TEMPLATE}{query}")).multipart([part]).to_bytes()
            }
            Action::Read => load.address.get(FID_TEMPLATE).to_bytes(),
        };
        Self {
            stream,
            action: load.action,
            fid_at: memmem::find(&request, FID_TEMPLATE.as_bytes()).expect("the file id"),
            blob_at: memmem::find(&request, &blob[..STAMP.end]).unwrap_or_default(),
            request,
            answer: vec![0; MAX_HEAD + blob.len()],
            blob,
        }
    }

    async fn run(
        mut self,
        keys: Arc<Mutex<impl Iterator<Item = u64>>>,
        start: Instant,
        duration: Duration,
    ) -> Vec<Duration> {
        let next_key = || keys.lock().expect("no panic while taking a key").next();
        let mut latencies = Vec::new();
        let mut sent = Instant::now();
        while sent - start < duration
            && let Some(key) = next_key()
        {
            self.exchange(key).await;
            let answered = Instant::now();
            latencies.push(answered - sent);
            sent = answered;
        }
        latencies
    }

    async fn exchange(&mut self, key: u64) {
        let fid = Fid::new(1 + (key % u64::from(VOLUMES)) as u32, key);
        write_fid(&mut self.request[self.fid_at..][..FID_TEMPLATE.len()], fid);
        let blob = match self.action {
            Action::Upload { .. } => &mut self.request[self.blob_at..],
            Action::Read => &mut self.blob[..],
        };
        blob[STAMP].copy_from_slice(&key.to_be_bytes());

        self.stream.write_all(&self.request).await.expect("send a request");
        let body = self.receive().await;
        let sound = match self.action {
            Action::Upload { .. } => self.answer.starts_with(b"HTTP/1.1 201"),
            Action::Read => {
                self.answer.starts_with(b"HTTP/1.1 200") && self.answer[body.clone()] == self.blob
            }
        };
        assert!(sound, "wrong answer for {fid}: {}", self.answer[..body.end.min(600)].escape_ascii());
    }

    /// Reads one response, and returns where its body is.
    async fn receive(&mut self) -> Range<usize> {
        let (mut filled, mut body) = (0, None);
        loop {
            let count = self.stream.read(&mut self.answer[filled..]).await.expect("receive an answer");
            assert!(count > 0, "the answer is cut off or too long");
            filled += count;
            body = body.or_else(|| find_body(&self.answer[..filled]));
            if let Some(body) = body.take_if(|body| body.end <= filled) {
                return body;
            }
        }
    }
}

/// Fills in [`FID_TEMPLATE`].
fn write_fid(text: &mut [u8], fid: Fid) {
    text[0] = b'0' + fid.volume as u8;
    let mut digits = fid.key << 32 | u64::from(fid.cookie);
    for place in text[2..].iter_mut().rev() {
        *place = b"0123456789abcdef"[(digits & 15) as usize];
        digits >>= 4;
    }
}

/// `None` until the head is complete.
fn find_body(answer: &[u8]) -> Option<Range<usize>> {
    const NAME: &[u8] = b"content-length:";
    let (mut start, mut length) = (0, 0);
    for end in memchr::memchr_iter(b'\n', answer) {
        let line = &answer[start..end];
        start = end + 1;
        if line == b"\r" {
            return Some(start..start + length);
        }
        if line.get(..NAME.len()).is_some_and(|name| name.eq_ignore_ascii_case(NAME)) {
            length = String::from_utf8_lossy(&line[NAME.len()..]).trim().parse().expect("a length");
        }
    }
    None
}
