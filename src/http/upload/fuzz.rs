//! What must hold for any multipart upload. An input is the `Content-Type`, a line feed, and the body.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, header::CONTENT_TYPE};

use super::file::Envelope;

/// The outcome does not depend on how the network cut the body, and the file is no larger than the body.
pub(crate) fn check(input: &[u8]) {
    let Some(end) = memchr::memchr(b'\n', input) else { return };
    let (Ok(content_type), body) = (HeaderValue::from_bytes(&input[..end]), &input[end + 1..]) else {
        return;
    };
    let headers = HeaderMap::from_iter([(CONTENT_TYPE, content_type)]);
    let open = |piece_len: usize| {
        let pieces = body.chunks(piece_len).map(Bytes::copy_from_slice).collect();
        let file = Envelope::of(&Method::POST, &headers).ok()?.open(pieces, &headers, b"/3,01637037d6");
        Some(file.map(|file| (file.data.concat(), file.name, file.content_type, file.md5, file.ttl_field)))
    };
    let whole = open(usize::MAX);
    for piece_len in [1, 2 + input.len() % 61] {
        assert_eq!(open(piece_len), whole, "in pieces of {piece_len}");
    }
    if let Some(Ok((data, name, ..))) = whole {
        assert!(data.len() <= body.len());
        assert!(name == "/" || !name.contains(&b'/'), "{name:?} is a path");
    }
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let usual = "multipart/form-data; boundary=b0\n\
        preamble\r\n--b0\r\nContent-Disposition: form-data; name=ttl\r\n\r\n3d\r\n\
        --b0 \r\nContent-Disposition: form-data; name=\"file\";\r\n filename=\"C:\\a.txt\"\r\n\
        Content-Type: text/plain\r\nContent-MD5: x\r\nContent-Encoding: gzip\r\n\r\ndata\r\n--b0x\r\n--b0--\r\n";
    let encoded = "multipart/form-data; boundary=\"-\"\n\
        ---\r\nContent-Disposition: form-data; filename*0*=utf-8''%C3%A9; filename*1=x\r\n\
        Content-Transfer-Encoding: quoted-printable\r\n\r\ncaf=C3=A9 =\r\nau lait\r\n-----";
    vec![usual.into(), usual.replace('\r', "").into(), encoded.into()]
}
