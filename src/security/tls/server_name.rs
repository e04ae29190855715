//! Lets in clients that send `host:port` as the TLS server name, as SeaweedFS before 4.15 does on gRPC.
//!
//! This server never looks at that name, but rustls 0.23 refuses a handshake in which it is malformed. So the
//! extension is given a type that rustls does not know, and skips. Both sides sign the handshake as the client sent
//! it, so the type is put back in whatever is hashed or verified. rustls 0.24's `InvalidSniPolicy` replaces this file.

use std::borrow::Cow;
use std::io;
use std::sync::LazyLock;

use rustls::crypto::hash::{Context, Hash, HashAlgorithm, Output};
use rustls::crypto::{CipherSuiteCommon, aws_lc_rs};
use rustls::{SupportedCipherSuite, Tls12CipherSuite, Tls13CipherSuite};
use tokio::io::{AsyncRead, AsyncReadExt};

const RECORD_HEADER_LEN: usize = 5;
const MAX_RECORD_LEN: usize = 1 << 14;
const HANDSHAKE_RECORD: u8 = 22;
const CLIENT_HELLO: u8 = 1;
const SERVER_NAME: [u8; 2] = [0, 0];
/// From the range for private use.
const HIDDEN: [u8; 2] = [0xff, 0x53];

/// The start of a client's handshake, for rustls to take before it reads on. The first record's last byte stays in
/// the socket, so that rustls still parses the record, and answers a bad one, in its usual turn.
pub(super) async fn read_opening(socket: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut opening = vec![0; RECORD_HEADER_LEN];
    socket.read_exact(&mut opening).await?;
    let len = usize::from(u16::from_be_bytes([opening[3], opening[4]]));
    if opening[0] != HANDSHAKE_RECORD || !(1..=MAX_RECORD_LEN).contains(&len) {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "the client does not use TLS"));
    }
    socket.take(len as u64 - 1).read_to_end(&mut opening).await?;
    let hello = &mut opening[RECORD_HEADER_LEN..];
    if let Some(at) = name_with_port(hello, SERVER_NAME) {
        hello[at..at + 2].copy_from_slice(&HIDDEN);
    }
    Ok(opening)
}

/// Handshake messages as the client sent them.
pub(super) fn as_sent(messages: &[u8]) -> Cow<'_, [u8]> {
    match name_with_port(messages, HIDDEN) {
        Some(at) => [&messages[..at], &SERVER_NAME, &messages[at + 2..]].concat().into(),
        None => messages.into(),
    }
}

/// Where a ClientHello has an extension of this type that names `host:port`. The message may be cut short.
fn name_with_port(hello: &[u8], kind: [u8; 2]) -> Option<usize> {
    /// The message's type and length, the protocol version, and the random bytes.
    const FIXED_LEN: usize = 4 + 2 + 32;
    /// The length of the list of names, and the type and length of its one entry.
    const BEFORE_NAME: usize = 2 + 1 + 2;
    let past = |at: usize, width: usize| {
        let len = hello.get(at..at + width)?.iter().fold(0, |len, &byte| len << 8 | usize::from(byte));
        Some(at + width + len)
    };
    hello.first().filter(|&&message| message == CLIENT_HELLO)?;
    // The session id, the cipher suites and the compression methods come first.
    let extensions = [1, 2, 1].into_iter().try_fold(FIXED_LEN, past)?;
    let end = past(extensions, 2)?;
    let starts = std::iter::successors(Some(extensions + 2), |at| past(at + 2, 2));
    let at = starts.take_while(|&at| at < end).find(|&at| hello.get(at..at + 2) == Some(&kind))?;
    let name = hello.get(at + 4 + BEFORE_NAME..past(at + 2, 2)?.min(hello.len()))?;
    name.contains(&b':').then_some(at)
}

/// The usual cipher suites, which hash the handshake [`as_sent`].
pub(super) fn cipher_suites() -> Vec<SupportedCipherSuite> {
    static SUITES: LazyLock<Vec<SupportedCipherSuite>> = LazyLock::new(|| {
        let common = |usual: &CipherSuiteCommon| CipherSuiteCommon {
            hash_provider: Box::leak(Box::new(AsSent(usual.hash_provider))),
            ..*usual
        };
        let adapt = |suite| match suite {
            SupportedCipherSuite::Tls12(usual) => {
                SupportedCipherSuite::Tls12(Box::leak(Box::new(Tls12CipherSuite {
                    common: common(&usual.common),
                    ..*usual
                })))
            }
            SupportedCipherSuite::Tls13(usual) => {
                SupportedCipherSuite::Tls13(Box::leak(Box::new(Tls13CipherSuite {
                    common: common(&usual.common),
                    ..*usual
                })))
            }
        };
        aws_lc_rs::default_provider().cipher_suites.into_iter().map(adapt).collect()
    });
    SUITES.clone()
}

struct AsSent<T>(T);

impl Hash for AsSent<&'static dyn Hash> {
    fn start(&self) -> Box<dyn Context> {
        Box::new(AsSent(self.0.start()))
    }

    fn hash(&self, data: &[u8]) -> Output {
        self.0.hash(data)
    }

    fn output_len(&self) -> usize {
        self.0.output_len()
    }

    fn algorithm(&self) -> HashAlgorithm {
        self.0.algorithm()
    }
}

impl Context for AsSent<Box<dyn Context>> {
    fn fork_finish(&self) -> Output {
        self.0.fork_finish()
    }

    fn fork(&self) -> Box<dyn Context> {
        Box::new(Self(self.0.fork()))
    }

    fn finish(self: Box<Self>) -> Output {
        self.0.finish()
    }

    fn update(&mut self, messages: &[u8]) {
        self.0.update(&as_sent(messages));
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use proptest::prelude::*;

    use super::*;

    /// A record with a ClientHello whose second and last extension is the server name.
    fn record(name: &str) -> Vec<u8> {
        let sized = |bytes: &[u8]| [&(bytes.len() as u16).to_be_bytes(), bytes].concat();
        let names = sized(&[&[0], &*sized(name.as_bytes())].concat());
        let extensions = [&[0, 43][..], &sized(b"a:b:c:d:"), &SERVER_NAME, &sized(&names)].concat();
        let body = [&[3; 34][..], &[1, b':'], &sized(&[0x13, 1]), &[1, 0], &sized(&extensions)].concat();
        [&[HANDSHAKE_RECORD, 3, 1], &*sized(&[&[CLIENT_HELLO, 0], &*sized(&body)].concat())].concat()
    }

    #[test]
    fn only_a_name_with_a_port_is_hidden_and_it_comes_back() {
        for (name, hidden) in [("10.0.0.1:18080", true), ("[::1]:18080", true), ("volume.example", false)] {
            let sent = record(name);
            let mut rest = &sent[..];
            let opening = read_opening(&mut rest).now_or_never().unwrap().unwrap();
            let seen = [&opening, rest].concat();
            assert_eq!((rest.len(), seen != sent), (1, hidden), "{name}");
            assert_eq!(as_sent(&seen[RECORD_HEADER_LEN..]), &sent[RECORD_HEADER_LEN..], "{name}");
        }
    }

    proptest! {
        #[test]
        fn a_damaged_hello_keeps_its_length(at in 0..70_usize, byte: u8, len in 0..70_usize) {
            let mut hello = record("10.0.0.1:18080").split_off(RECORD_HEADER_LEN);
            hello[at] = byte;
            if let Some(at) = name_with_port(&hello[..len], SERVER_NAME) {
                hello[at..at + 2].copy_from_slice(&HIDDEN);
            }
            prop_assert_eq!(as_sent(&hello[..len]).len(), len);
        }
    }
}
