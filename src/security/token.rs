//! JSON Web Tokens that grant access to one file id.

use std::sync::LazyLock;

use http::HeaderMap;
use http::header::{AUTHORIZATION, COOKIE};
use jsonwebtoken::{AlgorithmFamily, DecodingKey, EncodingKey, Header, Validation};
use serde::Deserialize;

use crate::format::FileId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum TokenError {
    #[error("the request has no token")]
    Missing,
    #[error("the token is malformed or signed with another key")]
    Invalid,
    #[error("the token has expired")]
    Expired,
    #[error("the token is not valid yet")]
    Early,
    #[error("the token is for another file")]
    OtherFile,
}

/// The library checks the signature alone. We check the times, to the fraction of a second and with no grace.
static SIGNATURE_ONLY: LazyLock<Validation> = LazyLock::new(|| {
    let mut validation = Validation::new_for_family(AlgorithmFamily::Hmac);
    validation.required_spec_claims.clear();
    (validation.validate_exp, validation.validate_aud) = (false, false);
    validation
});

#[derive(Deserialize)]
struct Claims {
    fid: String,
    exp: Option<f64>,
    nbf: Option<f64>,
}

/// The secret that we share with the master. Times are in seconds since 1970.
pub(super) struct SigningKey {
    encoding: EncodingKey,
    decoding: DecodingKey,
    /// In seconds; tokens made with 0 or less never expire.
    lifetime: f64,
}

impl SigningKey {
    pub(super) fn new(secret: &str, lifetime: f64) -> jsonwebtoken::errors::Result<Self> {
        let secret = secret.as_bytes();
        Ok(Self {
            encoding: EncodingKey::from_secret(secret)?,
            decoding: DecodingKey::from_secret(secret)?,
            lifetime,
        })
    }

    pub(super) fn verify(&self, token: &str, file: FileId, now: f64) -> Result<(), TokenError> {
        let decoded = jsonwebtoken::decode::<Claims>(token, &self.decoding, &SIGNATURE_ONLY);
        let Claims { fid, exp, nbf } = decoded.map_err(|_| TokenError::Invalid)?.claims;
        if exp.is_some_and(|exp| now >= exp) {
            Err(TokenError::Expired)
        } else if nbf.is_some_and(|nbf| now < nbf) {
            Err(TokenError::Early)
        } else if fid.contains('_') || fid.parse() != Ok(file) {
            // Masters sign whatever text a lookup names; with a suffix it would stand for a different id here.
            Err(TokenError::OtherFile)
        } else {
            Ok(())
        }
    }

    pub(super) fn sign(&self, file: FileId, now: f64) -> Option<String> {
        let mut claims = serde_json::json!({ "fid": file.to_string() });
        if self.lifetime > 0.0 {
            claims["exp"] = ((now + self.lifetime).ceil() as u64).into();
        }
        jsonwebtoken::encode(&Header::default(), &claims, &self.encoding).ok()
    }
}

/// The one token that a request presents: its `jwt` parameter, else its bearer token, else its `AT` cookie.
pub(crate) fn find_token<'a>(jwt_parameter: Option<&'a str>, headers: &'a HeaderMap) -> Option<&'a str> {
    let bearer = || {
        let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        (scheme.eq_ignore_ascii_case("bearer") && !token.is_empty()).then_some(token)
    };
    let cookie = || {
        let cookies =
            headers.get_all(COOKIE).into_iter().flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
        let mut values = cookies.filter_map(|cookie| cookie.trim_ascii().strip_prefix(b"AT="));
        Some(str::from_utf8(values.next()?).ok()?.trim_matches('"'))
    };
    jwt_parameter.filter(|token| !token.is_empty()).or_else(bearer).or_else(cookie)
}

#[cfg(test)]
mod tests {
    use jsonwebtoken::Algorithm;
    use serde_json::{Value, json};

    use super::*;

    const FILE: &str = "3,01637037d6";

    fn verify(algorithm: Algorithm, secret: &str, claims: Value) -> Result<(), TokenError> {
        let signer = EncodingKey::from_secret(secret.as_bytes()).unwrap();
        let token = jsonwebtoken::encode(&Header::new(algorithm), &claims, &signer).unwrap();
        SigningKey::new("secret", 10.0).unwrap().verify(&token, FILE.parse().unwrap(), 1000.5)
    }

    #[test]
    fn a_token_holds_for_one_file_and_one_span_of_time() {
        for (claims, outcome) in [
            (json!({"fid": FILE}), Ok(())),
            (json!({"fid": FILE, "exp": 1001, "nbf": 1000, "aud": "x"}), Ok(())),
            (json!({"fid": FILE, "exp": 1000}), Err(TokenError::Expired)),
            (json!({"fid": FILE, "nbf": 1001}), Err(TokenError::Early)),
            (json!({"fid": FILE, "exp": "never"}), Err(TokenError::Invalid)),
            (json!({"fid": "3,02637037d6"}), Err(TokenError::OtherFile)),
            (json!({"fid": "4,01637037d6"}), Err(TokenError::OtherFile)),
            (json!({"fid": "3,00637037d6_1"}), Err(TokenError::OtherFile)),
            (json!({"exp": 2000}), Err(TokenError::Invalid)),
        ] {
            assert_eq!(verify(Algorithm::HS256, "secret", claims.clone()), outcome, "{claims}");
        }
    }

    #[test]
    fn only_our_key_signs() {
        assert_eq!(verify(Algorithm::HS512, "secret", json!({"fid": FILE})), Ok(()));
        assert_eq!(verify(Algorithm::HS256, "other", json!({"fid": FILE})), Err(TokenError::Invalid));
        let unsigned = "eyJhbGciOiJub25lIn0.eyJmaWQiOiIzLDAxNjM3MDM3ZDYifQ.";
        let key = SigningKey::new("secret", 10.0).unwrap();
        assert_eq!(key.verify(unsigned, FILE.parse().unwrap(), 0.0), Err(TokenError::Invalid));
    }

    #[test]
    fn our_own_tokens_last_their_lifetime() {
        let file = FILE.parse().unwrap();
        for (lifetime, later) in [(10.0, Err(TokenError::Expired)), (0.0, Ok(()))] {
            let key = SigningKey::new("secret", lifetime).unwrap();
            let token = key.sign(file, 1000.0).unwrap();
            assert_eq!((key.verify(&token, file, 1009.9), key.verify(&token, file, 1010.0)), (Ok(()), later));
        }
    }

    #[test]
    fn the_first_place_that_holds_a_token_decides() {
        let mut headers = HeaderMap::new();
        assert_eq!(find_token(Some(""), &headers), None);
        headers.insert(COOKIE, http::HeaderValue::from_bytes(b"n=\xe9; CAT=no; AT=\"cookie\"").unwrap());
        headers.insert(AUTHORIZATION, "Basic abc".parse().unwrap());
        assert_eq!(find_token(None, &headers), Some("cookie"));
        headers.insert(AUTHORIZATION, "BEARER header".parse().unwrap());
        assert_eq!(find_token(None, &headers), Some("header"));
        assert_eq!(find_token(Some("query"), &headers), Some("query"));
    }
}
