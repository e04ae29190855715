//! Finds the file in an upload, raw or multipart, with the labels that the client put on it.

use bytes::Bytes;
use http::header::{CONTENT_DISPOSITION, CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, Method};

use super::multipart::{Form, FormError, PartHeaders, decode_quoted_printable};
use super::{CONTENT_MD5, UploadError};
use crate::http::content::media_type::MediaType;

/// Longer than any time or TTL.
const FIELD_LEN: u64 = 64;

/// An absent label is empty.
#[derive(Debug, Default)]
pub(super) struct File {
    pub data: Vec<Bytes>,
    pub name: Bytes,
    pub content_type: Bytes,
    pub md5: Bytes,
    pub gzipped: bool,
    pub is_raw: bool,
    /// The form fields `ts` and `ttl`, if they came before the file.
    pub time_field: Option<String>,
    pub ttl_field: Option<String>,
}

/// How the body is to be read, which the headers tell before it arrives.
pub(super) enum Envelope {
    Raw,
    Multipart { boundary: Vec<u8> },
}

impl Envelope {
    pub(super) fn of(method: &Method, headers: &HeaderMap) -> Result<Self, UploadError> {
        let text = headers.get(CONTENT_TYPE).map_or(&[][..], |value| value.as_bytes());
        let content_type = (!text.is_empty()).then(|| MediaType::parse(text)).transpose()?;
        match content_type {
            _ if method != Method::POST => Ok(Self::Raw),
            Some(form) if form.is("multipart/form-data") => Ok(Self::Multipart {
                boundary: form.get("boundary").ok_or(FormError::NoBoundary)?.into_owned(),
            }),
            // A form whose type was lost or mangled would be stored with its boundaries.
            Some(_) if memchr::memmem::find(text, b"form-data").is_none() => Ok(Self::Raw),
            _ => Err(FormError::NotMultipart.into()),
        }
    }

    pub(super) fn open(self, body: Vec<Bytes>, headers: &HeaderMap, path: &[u8]) -> Result<File, FormError> {
        let header =
            |name: HeaderName| headers.get(name).map(|value| Bytes::copy_from_slice(value.as_bytes()));
        let mut file = match self {
            Self::Multipart { boundary } => find_in(Form::new(body, &boundary)?)?,
            Self::Raw => File {
                data: body,
                name: header(CONTENT_DISPOSITION)
                    .and_then(raw_name)
                    .unwrap_or_else(|| last_segment(path, b"/")),
                content_type: header(CONTENT_TYPE).unwrap_or_default(),
                gzipped: headers.get(CONTENT_ENCODING).is_some_and(|encoding| encoding == "gzip"),
                is_raw: true,
                ..File::default()
            },
        };
        file.md5 = header(CONTENT_MD5).filter(|md5| !md5.is_empty()).unwrap_or(file.md5);
        Ok(file)
    }
}

impl File {
    pub(super) fn len(&self) -> u64 {
        self.data.iter().map(|piece| piece.len() as u64).sum()
    }

    fn from_part(headers: PartHeaders, name: Bytes, mut data: Vec<Bytes>) -> Self {
        if headers.transfer_encoding.eq_ignore_ascii_case(b"quoted-printable") {
            data = vec![decode_quoted_printable(&data.concat())];
        }
        let PartHeaders { content_type, md5, encoding, .. } = headers;
        Self { data, name, content_type, md5, gzipped: encoding == "gzip", ..Self::default() }
    }
}

/// The first part that has a file name, or else the very first.
fn find_in(mut form: Form) -> Result<File, FormError> {
    let (mut first, mut time_field, mut ttl_field) = (None, None, None);
    while let Some(headers) = form.next_part()? {
        let disposition = MediaType::parse(&headers.disposition).ok();
        let parameter = |name| disposition.as_ref()?.get(name).filter(|value| !value.is_empty());
        let name = parameter("filename").map(|path| last_segment(&path, b"/\\"));
        let field = match parameter("name").as_deref() {
            Some(b"ts") => Some(&mut time_field),
            Some(b"ttl") => Some(&mut ttl_field),
            _ => None,
        };
        let part = File::from_part(headers, name.unwrap_or_default(), form.data()?);
        if !part.name.is_empty() {
            return Ok(File { time_field, ttl_field, ..part });
        }
        if let Some(field) = field.filter(|_| part.len() <= FIELD_LEN) {
            *field = String::from_utf8(part.data.concat()).ok();
        }
        first.get_or_insert(part);
    }
    first.ok_or(FormError::NoPart)
}

/// The name in a raw upload's `Content-Disposition`, which may be just `filename=a.txt`.
fn raw_name(header: Bytes) -> Option<Bytes> {
    // Go's server passes over a lone `filename*` here, and a file must get the same name from either.
    memchr::memmem::find(&header, b"name=")?;
    let has_kind = header.starts_with(b"inline") || header.starts_with(b"attachment");
    let header = if has_kind { header } else { [b"attachment; ", &header[..]].concat().into() };
    let disposition = MediaType::parse(&header).ok()?;
    let path = disposition.get("filename").or_else(|| disposition.get("name"))?;
    (!path.is_empty()).then(|| last_segment(&path, b"/\\"))
}

fn last_segment(path: &[u8], separators: &[u8]) -> Bytes {
    let segment = path.rsplit(|byte| separators.contains(byte)).find(|segment| !segment.is_empty());
    Bytes::copy_from_slice(segment.unwrap_or(b"/"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn find(parts: &[(&str, &str)]) -> File {
        let part = |(parameters, data): &(&str, &str)| {
            format!("--b\r\nContent-Disposition: form-data; {parameters}\r\n\r\n{data}\r\n")
        };
        let body = parts.iter().map(part).collect::<String>() + "--b--";
        find_in(Form::new(vec![body.into()], b"b").unwrap()).unwrap()
    }

    #[test]
    fn the_first_named_part_is_the_file_and_fields_before_it_count() {
        let file = find(&[
            ("name=ttl", "3d"),
            (r#"filename="C:\dir\a.txt""#, "A"),
            ("name=ts", "1"),
            ("filename=b", "B"),
        ]);
        assert_eq!((&file.name[..], &file.data[0][..]), (&b"a.txt"[..], &b"A"[..]));
        assert_eq!((file.ttl_field.as_deref(), file.time_field), (Some("3d"), None));
    }

    #[test]
    fn with_no_name_the_first_part_is_the_file_and_no_field() {
        let file = find(&[("name=ttl", "3d"), (r#"filename="""#, "A")]);
        assert_eq!((file.data, file.ttl_field), (vec!["3d".into()], None));
    }
}
