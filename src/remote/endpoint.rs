//! Checks on the settings that go into a URL or a header. `object_store` panics on those that do not fit there.

use url::Url;

use super::{RemoteError, Result};

const MAX_LEN: usize = 255;

/// A service's address. With no scheme it is `https`. The text is in no error, as it may hold a password.
pub(super) fn parse(endpoint: &str) -> Result<Url> {
    let scheme = if endpoint.contains("://") { "" } else { "https://" };
    let is_plain = |url: &Url| {
        matches!(url.scheme(), "http" | "https")
            && url.as_str().len() <= 4 * MAX_LEN
            && !url.as_str().contains(['@', '?', '#'])
            && url.as_str().parse::<http::Uri>().is_ok()
    };
    Url::parse(&format!("{scheme}{}", endpoint.trim())).ok().filter(is_plain).ok_or_else(|| {
        RemoteError::Settings("the endpoint must be an http or https URL with no user name or query".into())
    })
}

/// The text of `url`, ready for `/bucket` to be added.
pub(super) fn base(url: &Url) -> &str {
    url.as_str().trim_end_matches('/')
}

/// A bucket, a region or the like. A slash or an `@` in it would lead to another server.
pub(super) fn name<'a>(what: &str, name: &'a str) -> Result<&'a str> {
    let fits = name.len() <= MAX_LEN
        && name.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '$')
        && name.bytes().skip(1).all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    if fits { Ok(name) } else { Err(RemoteError::Settings(format!("invalid {what} {name:?}"))) }
}

/// A key id or a token.
pub(super) fn header_value<'a>(what: &str, value: &'a str) -> Result<&'a str> {
    match value.bytes().all(|byte| byte.is_ascii_graphic()) {
        true => Ok(value),
        false => Err(RemoteError::Settings(format!("the {what} has a space or an unprintable character"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endpoint_is_a_plain_web_address() {
        assert_eq!(base(&parse("s3.example:9000").unwrap()), "https://s3.example:9000");
        assert_eq!(base(&parse("HTTP://[2001:db8::1]/prefix/").unwrap()), "http://[2001:db8::1]/prefix");
        for bad in ["", "ftp://s3.example", "https://me:secret@s3.example", "s3.example?secret", "a b", "a{b"]
        {
            let error = parse(bad).expect_err(bad).to_string();
            assert!(!error.contains("secret"), "{error}");
        }
    }

    #[test]
    fn a_name_cannot_change_the_server_or_the_path() {
        assert!(["my-bucket.2", "Old_Bucket", "$web"].iter().all(|good| name("bucket", good).is_ok()));
        assert!(["", "..", "a/b", "a@b", "a#", "a b", "aé"].iter().all(|bad| name("bucket", bad).is_err()));
    }
}
