//! A faulty HTTP proxy in front of one real store. It takes one request for each connection.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    thread,
};

use crate::harness::*;

pub enum Treatment {
    Pass,
    /// Answers in the store's place, with this status line and further headers, and this body.
    Answer(String, &'static str),
    /// Hangs up after this much of the store's answer.
    Cut(u64),
    /// Says nothing until the client hangs up.
    Hang,
}

impl Treatment {
    pub fn slow_down() -> Self {
        Self::Answer("503 Service Unavailable".into(), "<Error><Code>SlowDown</Code></Error>")
    }
}

type Rule = Box<dyn FnMut(&str) -> Treatment + Send>;

pub struct Proxy {
    port: Port,
    shared: Arc<Shared>,
}

struct Shared {
    store: String,
    rule: Mutex<Rule>,
    heads: Mutex<Vec<String>>,
    stopped: AtomicBool,
}

impl Proxy {
    pub fn before(store: &impl Endpoint) -> Self {
        let (port, rule): (_, Rule) = (Port::reserve(), Box::new(|_| Treatment::Pass));
        let shared = Arc::new(Shared {
            store: store.address(),
            rule: rule.into(),
            heads: Mutex::default(),
            stopped: false.into(),
        });
        let (listener, state) = (TcpListener::bind(port.address()).unwrap(), shared.clone());
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !state.stopped.load(Ordering::Relaxed))
            {
                let state = state.clone();
                thread::spawn(move || state.serve(client));
            }
        });
        Self { port, shared }
    }

    /// `rule` is shown the head of each request.
    pub fn treat(&self, rule: impl FnMut(&str) -> Treatment + Send + 'static) {
        *self.shared.rule.lock().unwrap() = Box::new(rule);
    }

    /// The heads of the requests since the last call.
    pub fn take_requests(&self) -> Vec<String> {
        std::mem::take(&mut self.shared.heads.lock().unwrap())
    }
}

impl Shared {
    fn serve(&self, mut client: TcpStream) -> io::Result<u64> {
        let mut request = BufReader::new(client.try_clone()?);
        let mut head = String::new();
        while request.read_line(&mut head)? > "\r\n".len() {}
        let len =
            head.to_lowercase().lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let mut body = vec![0; len.unwrap_or(0)];
        request.read_exact(&mut body)?;
        self.heads.lock().unwrap().push(head.clone());

        let treatment = self.rule.lock().unwrap()(&head);
        let limit = match treatment {
            Treatment::Pass => u64::MAX,
            Treatment::Cut(len) => len,
            Treatment::Hang => return io::copy(&mut request, &mut io::sink()),
            Treatment::Answer(status, body) => {
                let len = body.len();
                write!(
                    client,
                    "HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {len}\r\n\r\n{body}"
                )?;
                return Ok(0);
            }
        };
        let mut store = TcpStream::connect(&self.store)?;
        if head.starts_with("CONNECT") {
            client.write_all(b"HTTP/1.1 200 OK\r\n\r\n")?;
            let mut store = store.try_clone()?;
            thread::spawn(move || io::copy(&mut request, &mut store));
        } else {
            write!(store, "{}\r\nConnection: close\r\n\r\n", head.trim_end())?;
            store.write_all(&body)?;
        }
        io::copy(&mut store.take(limit), &mut client)
    }
}

impl Endpoint for Proxy {
    fn address(&self) -> String {
        self.port.address()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.stopped.store(true, Ordering::Relaxed);
        let _ = TcpStream::connect(self.address());
    }
}
