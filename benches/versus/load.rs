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
    runtime,
    task::JoinSet,
};

use crate::{
    harness::{Endpoint, Fid, PATIENCE, Part, noise},
    protection::Stream,
    requests::Traffic,
};

/// Where a blob holds its own number, which makes each one different.
const STAMP: Range<usize> = 8..16;
const FID_TEMPLATE: &str = "V,KKKKKKKKCCCCCCCC";
const MAX_HEAD: usize = 4096;

#[derive(Clone, Copy)]
pub enum Action {
    Upload,
    Read,
}

pub struct Load {
    pub address: String,
    pub action: Action,
    pub traffic: Traffic,
}

pub struct Outcome {
    pub elapsed: Duration,
    /// One for each request, sorted.
    latencies: Vec<Duration>,
}

impl Outcome {
    pub fn new(elapsed: Duration, mut latencies: Vec<Duration>) -> Self {
        latencies.sort_unstable();
        Self { elapsed, latencies }
    }

    /// Together with a load that ran at the same time.
    pub fn beside(self, other: Self) -> Self {
        Self::new(self.elapsed.max(other.elapsed), [self.latencies, other.latencies].concat())
    }

    pub fn requests(&self) -> u64 {
        self.latencies.len() as u64
    }

    pub fn p99(&self) -> Duration {
        self.latencies[self.latencies.len() * 99 / 100]
    }
}

impl Load {
    /// Makes a request for each blob in turn, until they run out or `duration` has passed.
    pub fn run(&self, numbers: impl Iterator<Item = u64> + Send + 'static, duration: Duration) -> Outcome {
        let runtime = runtime::Builder::new_current_thread().enable_all().build().expect("a runtime");
        runtime.block_on(async {
            let mut clients = Vec::new();
            for _ in 0..self.traffic.connections {
                clients.push(Client::connect(self).await);
            }
            let numbers = Arc::new(Mutex::new(numbers));
            let start = Instant::now();
            let tasks: JoinSet<_> =
                clients.into_iter().map(|client| client.run(numbers.clone(), start, duration)).collect();
            let finished = tokio::time::timeout(duration + PATIENCE, tasks.join_all()).await;
            Outcome::new(start.elapsed(), finished.expect("the server stopped answering").concat())
        })
    }
}

struct Client {
    stream: Box<dyn Stream>,
    action: Action,
    traffic: Traffic,
    request: Vec<u8>,
    fid_at: usize,
    token_at: usize,
    /// Where the blob starts in an upload.
    blob_at: usize,
    /// What a read must return.
    blob: Vec<u8>,
    answer: Vec<u8>,
}

impl Client {
    async fn connect(load: &Load) -> Self {
        let Load { address, action, traffic } = load;
        let blob = noise(0, traffic.blob_size);
        let mut request = match action {
            Action::Upload => {
                let part = Part::file("blob.bin", &blob).header("Content-Type", "application/octet-stream");
                address.post(format!("{FID_TEMPLATE}{}", traffic.query)).multipart([part])
            }
            Action::Read => address.get(FID_TEMPLATE),
        };
        let token = traffic.protection.token(FID_TEMPLATE.as_bytes());
        if let Some(token) = &token {
            request = request.header("Authorization", format!("Bearer {token}"));
        }
        let request = request.to_bytes();
        Self {
            stream: traffic.protection.connect(address).await,
            action: *action,
            traffic: *traffic,
            fid_at: memmem::find(&request, FID_TEMPLATE.as_bytes()).expect("the file id"),
            token_at: token.and_then(|token| memmem::find(&request, token.as_bytes())).unwrap_or_default(),
            blob_at: memmem::find(&request, &blob[..STAMP.end]).unwrap_or_default(),
            request,
            answer: vec![0; MAX_HEAD + blob.len()],
            blob,
        }
    }

    async fn run(
        mut self,
        numbers: Arc<Mutex<impl Iterator<Item = u64>>>,
        start: Instant,
        duration: Duration,
    ) -> Vec<Duration> {
        let next_number = || numbers.lock().expect("no panic while taking a number").next();
        let mut latencies = Vec::new();
        let mut sent = Instant::now();
        while sent - start < duration
            && let Some(number) = next_number()
        {
            self.exchange(number).await;
            let answered = Instant::now();
            latencies.push(answered - sent);
            sent = answered;
        }
        latencies
    }

    async fn exchange(&mut self, number: u64) {
        let Traffic { volumes, key_of, protection, .. } = self.traffic;
        let fid = Fid::new(1 + (number % u64::from(volumes)) as u32, key_of(number).into());
        let text = &mut self.request[self.fid_at..][..FID_TEMPLATE.len()];
        write_fid(text, fid);
        if let Some(token) = protection.token(text) {
            self.request[self.token_at..][..token.len()].copy_from_slice(token.as_bytes());
        }
        let blob = match self.action {
            Action::Upload => &mut self.request[self.blob_at..],
            Action::Read => &mut self.blob[..],
        };
        blob[STAMP].copy_from_slice(&number.to_be_bytes());

        self.stream.write_all(&self.request).await.expect("send a request");
        self.stream.flush().await.expect("send a request");
        let body = self.receive().await;
        let sound = match self.action {
            Action::Upload => self.answer.starts_with(b"HTTP/1.1 201"),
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
