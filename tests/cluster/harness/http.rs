//! A blocking HTTP/1.1 client that sends exactly what it is given and hides nothing of the answer:
//! it follows no redirect and inflates no body.

use std::{
    fmt,
    io::{self, BufRead, BufReader, Read, Write},
    net::TcpStream,
};

use serde_json::Value;

use super::PATIENCE;

const BOUNDARY: &str = "7c1f0a9e5b3d48e6a2f4";

/// Something with an HTTP port. A target is a path with its query, or a file id; the first `/` is optional.
pub trait Endpoint {
    /// `host:port`
    fn address(&self) -> String;

    fn request(&self, method: &str, target: impl fmt::Display) -> Request {
        let target = target.to_string();
        let target = if target.starts_with('/') { target } else { format!("/{target}") };
        Request { address: self.address(), method: method.into(), target, headers: vec![], body: None }
    }

    fn get(&self, target: impl fmt::Display) -> Request {
        self.request("GET", target)
    }

    fn head(&self, target: impl fmt::Display) -> Request {
        self.request("HEAD", target)
    }

    fn post(&self, target: impl fmt::Display) -> Request {
        self.request("POST", target)
    }

    fn put(&self, target: impl fmt::Display) -> Request {
        self.request("PUT", target)
    }

    fn delete(&self, target: impl fmt::Display) -> Request {
        self.request("DELETE", target)
    }

    /// Posts `data` as a nameless multipart file.
    #[track_caller]
    fn upload(&self, target: impl fmt::Display, data: impl AsRef<[u8]>) -> Response {
        self.post(target).multipart([Part::file("", data)]).send()
    }

    /// The body of a GET that must succeed.
    #[track_caller]
    fn read(&self, target: impl fmt::Display) -> Vec<u8> {
        self.get(target).send().expect(200).body
    }

    /// A connection to keep alive, or to write raw bytes to.
    #[track_caller]
    fn connect(&self) -> Connection {
        Connection::open(&self.address()).expect("connect")
    }
}

/// A bare `host:port`.
impl Endpoint for String {
    fn address(&self) -> String {
        self.clone()
    }
}

impl Endpoint for super::Port {
    fn address(&self) -> String {
        self.address()
    }
}

#[derive(Clone)]
#[must_use = "a request does nothing until it is sent"]
pub struct Request {
    address: String,
    method: String,
    target: String,
    headers: Vec<(String, String)>,
    body: Option<Vec<u8>>,
}

impl Request {
    pub fn header(mut self, name: &str, value: impl fmt::Display) -> Self {
        self.headers.push((name.into(), value.to_string()));
        self
    }

    pub fn body(mut self, body: impl AsRef<[u8]>) -> Self {
        self.body = Some(body.as_ref().to_vec());
        self
    }

    pub fn multipart(mut self, parts: impl IntoIterator<Item = Part>) -> Self {
        let mut body = Vec::new();
        for part in parts {
            body.extend_from_slice(format!("--{BOUNDARY}\r\n{}\r\n", part.headers).as_bytes());
            body.extend_from_slice(&part.data);
            body.extend_from_slice(b"\r\n");
        }
        body.extend_from_slice(format!("--{BOUNDARY}--\r\n").as_bytes());
        self.body = Some(body);
        self.header("Content-Type", format!("multipart/form-data; boundary={BOUNDARY}"))
    }

    /// The request on the wire. `Host` and `Content-Length` are added unless the caller has seen to them.
    pub fn to_bytes(&self) -> Vec<u8> {
        let has = |name| header_in(&self.headers, name).is_some();
        let mut head = format!("{} {} HTTP/1.1\r\n", self.method, self.target);
        if !has("Host") {
            head += &format!("Host: {}\r\n", self.address);
        }
        if let Some(body) = self.body.as_ref().filter(|_| !has("Content-Length") && !has("Transfer-Encoding"))
        {
            head += &format!("Content-Length: {}\r\n", body.len());
        }
        for (name, value) in &self.headers {
            head += &format!("{name}: {value}\r\n");
        }
        [head.as_bytes(), b"\r\n", self.body.as_deref().unwrap_or_default()].concat()
    }

    /// Sends it on a new connection. A body that ends early is an error.
    pub fn try_send(&self) -> io::Result<Response> {
        Connection::open(&self.address)?.send(self)
    }

    #[track_caller]
    pub fn send(&self) -> Response {
        match self.try_send() {
            Ok(response) => response,
            Err(error) => panic!("{} http://{}{}: {error}", self.method, self.address, self.target),
        }
    }
}

/// One part of a multipart body.
#[derive(Clone)]
pub struct Part {
    headers: String,
    data: Vec<u8>,
}

impl Part {
    /// A part with no headers yet.
    pub fn bare(data: impl AsRef<[u8]>) -> Self {
        Self { headers: String::new(), data: data.as_ref().to_vec() }
    }

    pub fn file(name: &str, data: impl AsRef<[u8]>) -> Self {
        Self::bare(data)
            .header("Content-Disposition", format!(r#"form-data; name="file"; filename="{name}""#))
    }

    pub fn field(name: &str, value: impl AsRef<[u8]>) -> Self {
        Self::bare(value).header("Content-Disposition", format!(r#"form-data; name="{name}""#))
    }

    pub fn header(mut self, name: &str, value: impl fmt::Display) -> Self {
        self.headers += &format!("{name}: {value}\r\n");
        self
    }
}

#[derive(Clone)]
pub struct Response {
    pub status: u16,
    /// In the order and letter case that they came in.
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        header_in(&self.headers, name)
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|error| panic!("{error} in {self:?}"))
    }

    /// Asserts the status.
    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert!(self.status == status, "expected {status}, got {self:?}");
        self
    }
}

impl fmt::Debug for Response {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let start = String::from_utf8_lossy(&self.body[..self.body.len().min(400)]);
        write!(f, "{} {:?} with {} bytes: {start:?}", self.status, self.headers, self.body.len())
    }
}

fn header_in<'a>(headers: &'a [(String, String)], name: &str) -> Option<&'a str> {
    headers.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.as_str())
}

/// One connection, over TCP or over any other stream, such as TLS.
pub struct Connection<S = TcpStream>(BufReader<S>);

impl Connection {
    pub fn open(address: &str) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self::over(stream))
    }
}

impl<S: Read + Write> Connection<S> {
    pub fn over(stream: S) -> Self {
        Self(BufReader::new(stream))
    }

    pub fn stream(&mut self) -> &mut S {
        self.0.get_mut()
    }

    pub fn send(&mut self, request: &Request) -> io::Result<Response> {
        // A server may refuse a request and hang up before it has taken the whole body.
        let written = self.write(request.to_bytes());
        let response = if request.method == "HEAD" { self.read_head() } else { self.read_response() };
        response.map_err(|error| written.err().unwrap_or(error))
    }

    /// Writes raw bytes: a malformed request, half of one, or several.
    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.stream().write_all(bytes.as_ref())?;
        self.stream().flush()
    }

    /// The next response, which may be a `100 Continue`.
    pub fn read_response(&mut self) -> io::Result<Response> {
        let mut response = self.read_head()?;
        response.body = self.read_body(&response)?;
        Ok(response)
    }

    /// The status and headers of the next response.
    pub fn read_head(&mut self) -> io::Result<Response> {
        let line = self.read_line()?;
        let status =
            line.split(' ').nth(1).and_then(|code| code.parse().ok()).ok_or_else(|| malformed(&line))?;
        Ok(Response { status, headers: self.read_headers()?, body: Vec::new() })
    }

    /// The body that belongs to `head`.
    pub fn read_body(&mut self, head: &Response) -> io::Result<Vec<u8>> {
        if matches!(head.status, 100..200 | 204 | 304) {
            Ok(Vec::new())
        } else if head.header("Transfer-Encoding").is_some() {
            self.read_chunks()
        } else if let Some(length) = head.header("Content-Length") {
            self.read_exactly(length.parse().map_err(|_| malformed(length))?)
        } else {
            self.read_to_end()
        }
    }

    /// Everything until the server closes the connection.
    pub fn read_to_end(&mut self) -> io::Result<Vec<u8>> {
        let mut rest = Vec::new();
        self.0.read_to_end(&mut rest)?;
        Ok(rest)
    }

    pub fn read_exactly(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    fn read_chunks(&mut self) -> io::Result<Vec<u8>> {
        let mut body = Vec::new();
        loop {
            let line = self.read_line()?;
            match usize::from_str_radix(&line, 16).map_err(|_| malformed(&line))? {
                0 => return self.read_headers().map(|_trailers| body),
                length => body.append(&mut self.read_exactly(length)?),
            }
            self.read_line()?;
        }
    }

    fn read_headers(&mut self) -> io::Result<Vec<(String, String)>> {
        let mut headers = Vec::new();
        loop {
            let line = self.read_line()?;
            if line.is_empty() {
                return Ok(headers);
            }
            let (name, value) = line.split_once(':').ok_or_else(|| malformed(&line))?;
            headers.push((name.to_owned(), value.trim().to_owned()));
        }
    }

    fn read_line(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line)?;
        let line = line.strip_suffix(b"\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok(String::from_utf8_lossy(line).into_owned())
    }
}

fn malformed(text: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("not HTTP: {text:?}"))
}
