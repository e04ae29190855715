//! A request for a file, as the handlers see it.

use std::borrow::Cow;
use std::net::IpAddr;

use http::request::Parts;
use http::{HeaderMap, HeaderValue};
use percent_encoding::percent_decode_str;

use super::query::Query;
use super::target::Target;
use super::{Api, Error};
use crate::cluster::Forwarded;
use crate::format::FileId;
use crate::security::{Access, find_token};
use crate::volume::Durability;

pub(super) struct Call<'a> {
    pub api: &'a Api,
    pub head: &'a Parts,
    pub client: IpAddr,
    /// Decoded, as text.
    pub path: &'a str,
    pub target: Target<'a>,
    pub query: Query<'a>,
    pub request_id: &'a HeaderValue,
}

impl Call<'_> {
    pub(super) fn headers(&self) -> &HeaderMap {
        &self.head.headers
    }

    /// The decoded path to the byte. A file name in it may be in any encoding.
    pub(super) fn path_bytes(&self) -> Cow<'_, [u8]> {
        percent_decode_str(self.head.uri.path()).into()
    }

    /// The name under which the client wants the file, to the byte.
    pub(super) fn name(&self) -> Option<Vec<u8>> {
        let last_segment = || Some(self.path_bytes().rsplit(|&byte| byte == b'/').next()?.to_vec());
        if self.target.name.is_empty() { None } else { last_segment() }
    }

    /// The file that the URL names, if the client may have this access to it. Handlers have no other way
    /// to a file id, so the id that was authorised is the one that is used.
    pub(super) fn authorize(&self, access: Access) -> Result<FileId, Error> {
        let guard = self.api.security.guard();
        if access == Access::Write && !guard.admits(self.client) {
            return Err(Error::NotWhitelisted);
        }
        let Target { volume, key, .. } = self.target;
        let id = FileId::from_parts(volume, key)?;
        // One token covers all the ids of an `assign?count=`.
        let first = key.split_once('_').map_or(Ok(id), |(first, _)| FileId::from_parts(volume, first))?;
        guard.check(access, first, || self.token())?;
        Ok(id)
    }

    /// Whether this comes from the server that took the client's write, and so goes no further.
    pub(super) fn is_replica(&self) -> bool {
        self.query.is("type", "replicate")
    }

    pub(super) fn durability(&self) -> Durability {
        if self.query.is("fsync", "true") { Durability::Synced } else { Durability::Written }
    }

    /// What replicas must hear of this request. The id keeps its spelling, which the token was issued for.
    pub(super) fn forwarded(&self) -> Forwarded {
        Forwarded {
            file: [self.target.volume, self.target.key].join(","),
            token: self.token(),
            sync: self.durability() == Durability::Synced,
            request_id: self.request_id.clone(),
        }
    }

    fn token(&self) -> Option<String> {
        find_token(self.query.get("jwt").as_deref(), self.headers()).map(str::to_owned)
    }
}
