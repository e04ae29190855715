//! Tokens, the whitelist and TLS, in clusters with Go servers that hold the same settings.

mod http2;
mod pki;
mod settings;
mod tls;
mod tokens;
mod whitelist;

use std::time::UNIX_EPOCH;

use jsonwebtoken::{EncodingKey, Header};
use serde_json::json;

use crate::harness::*;

/// A token as a master would sign it, which runs out after `seconds`.
fn token(key: &str, fid: impl ToString, seconds: i64) -> String {
    let claims = json!({"fid": fid.to_string(), "exp": UNIX_EPOCH.elapsed().unwrap().as_secs().cast_signed() + seconds});
    jsonwebtoken::encode(&Header::default(), &claims, &EncodingKey::from_secret(key.as_bytes()).unwrap())
        .unwrap()
}

fn signed(request: Request, key: &str, fid: Fid) -> Request {
    request.header("Authorization", format!("Bearer {}", token(key, fid, 600)))
}

/// An upload of bytes that no earlier one had, so that it is never answered with 204.
fn upload(server: &impl Endpoint, target: impl std::fmt::Display) -> Request {
    server.post(target).multipart([Part::file("", noise(fastrand::u64(..), 64))])
}

/// Sends SIGHUP and waits for one more log line with `words` in it.
fn reload(server: &mut VolumeServer, words: &str) {
    let before = server.log().matches(words).count();
    server.signal(Signal::HUP);
    wait_until(&format!("the log says {words:?}"), || server.log().matches(words).count() > before);
}
