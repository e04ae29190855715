//! `multipart/form-data`, cut out of the buffers it arrived in.

use std::collections::VecDeque;

use bytes::{Buf, Bytes, BytesMut};
use memchr::memmem::Finder;

use crate::http::limits;

#[derive(Debug, PartialEq, thiserror::Error)]
pub(in crate::http) enum FormError {
    #[error("request Content-Type isn't multipart/form-data")]
    NotMultipart,
    #[error("no multipart boundary param in Content-Type")]
    NoBoundary,
    #[error("multipart: boundary is empty")]
    EmptyBoundary,
    #[error("multipart: the body has no part")]
    NoPart,
    #[error("multipart: unexpected EOF")]
    CutShort,
    #[error("multipart: malformed line {0:?}")]
    Malformed(String),
    #[error("multipart: part headers over the limit of {} bytes", limits::PART_HEADER_BYTES)]
    HeadersTooLarge,
    #[error("multipart: no file within the limit of {} parts", limits::FORM_PARTS)]
    TooManyParts,
}

impl FormError {
    fn malformed(line: &[u8]) -> Self {
        Self::Malformed(String::from_utf8_lossy(&line[..line.len().min(80)]).into_owned())
    }
}

/// The headers of a part that matter here. An absent one is empty.
#[derive(Debug, Default)]
pub(super) struct PartHeaders {
    pub disposition: Bytes,
    pub content_type: Bytes,
    pub encoding: Bytes,
    pub transfer_encoding: Bytes,
    pub md5: Bytes,
}

/// Reads parts in order: [`Form::next_part`], then [`Form::data`], and so on.
pub(super) struct Form {
    input: Input,
    /// `\r\n--boundary`
    delimiter: Vec<u8>,
    /// Hand-made bodies may end their lines with `\n` alone. The first boundary line tells.
    bare_newlines: bool,
    parts: usize,
}

impl Form {
    pub(super) fn new(body: Vec<Bytes>, boundary: &[u8]) -> Result<Self, FormError> {
        if boundary.is_empty() {
            return Err(FormError::EmptyBoundary);
        }
        let input = Input { front: Bytes::new(), rest: body.into() };
        Ok(Self { input, delimiter: [b"\r\n--", boundary].concat(), bare_newlines: false, parts: 0 })
    }

    pub(super) fn next_part(&mut self) -> Result<Option<PartHeaders>, FormError> {
        let mut allowance = limits::PART_HEADER_BYTES;
        loop {
            let Some(line) = self.input.line(&mut allowance)? else { return Ok(None) };
            match line.strip_prefix(&self.delimiter[2..]).map(<[u8]>::trim_ascii_end) {
                Some(b"--") => return Ok(None),
                // Hand-made bodies often lack the final dashes.
                Some(b"") if self.input.peek(1).is_empty() => return Ok(None),
                Some(b"") if self.parts == limits::FORM_PARTS => return Err(FormError::TooManyParts),
                Some(b"") => {
                    self.bare_newlines |= self.parts == 0 && !line.ends_with(b"\r\n");
                    self.parts += 1;
                    return self.headers(allowance).map(Some);
                }
                _ if self.parts == 0 => {} // The preamble.
                _ => return Err(FormError::malformed(&line)),
            }
        }
    }

    fn headers(&mut self, mut allowance: usize) -> Result<PartHeaders, FormError> {
        let mut headers = PartHeaders::default();
        loop {
            let mut line = self.input.line(&mut allowance)?.ok_or(FormError::CutShort)?;
            if matches!(&*line, b"\r\n" | b"\n") {
                return Ok(headers);
            }
            while matches!(self.input.peek(1).first(), Some(b' ' | b'\t')) {
                let folded = self.input.line(&mut allowance)?.unwrap_or_default();
                line = [line.trim_ascii_end(), b" ", folded.trim_ascii_start()].concat().into();
            }
            let text = line.trim_ascii_end();
            let is_printable = text.iter().all(|&byte| byte == b'\t' || !byte.is_ascii_control());
            let colon = memchr::memchr(b':', text).filter(|_| is_printable);
            let (name, value) = text.split_at(colon.ok_or_else(|| FormError::malformed(text))?);
            let named = |known: &str| name.eq_ignore_ascii_case(known.as_bytes());
            let field = match () {
                () if named("content-disposition") => &mut headers.disposition,
                () if named("content-type") => &mut headers.content_type,
                () if named("content-encoding") => &mut headers.encoding,
                () if named("content-transfer-encoding") => &mut headers.transfer_encoding,
                () if named("content-md5") => &mut headers.md5,
                () => continue,
            };
            if field.is_empty() {
                *field = line.slice_ref(value[1..].trim_ascii_start());
            }
        }
    }

    /// The data of the current part. Only bytes that resemble a boundary across the seam of two
    /// buffers are ever copied.
    pub(super) fn data(&mut self) -> Result<Vec<Bytes>, FormError> {
        let dashed = &self.delimiter[2..];
        let delimiter = &self.delimiter[usize::from(self.bare_newlines)..];
        // Enough to tell a delimiter from data that merely starts like one.
        let window = delimiter.len() + 2;
        let ends_boundary =
            |after: &[u8]| matches!(after, [] | [b' ' | b'\t' | b'\r' | b'\n', ..] | [b'-', b'-', ..]);

        let mut data = Vec::with_capacity(self.input.rest.len() + 1);
        if self.input.peek(window).strip_prefix(dashed).is_some_and(ends_boundary) {
            return Ok(data);
        }
        let finder = Finder::new(delimiter);
        loop {
            self.input.peek(window);
            let (front, is_last) = (&mut self.input.front, self.input.rest.is_empty());
            // Matches that start here or later cannot be judged until the next buffer is in view.
            let undecided = if is_last { front.len() } else { front.len() + 1 - window };
            let end = finder
                .find_iter(front)
                .take_while(|&at| at < undecided)
                .find(|at| ends_boundary(&front[at + delimiter.len()..]));
            if let Some(end) = end {
                data.extend((end > 0).then(|| front.split_to(end)));
                front.advance(delimiter.len() - dashed.len());
                return Ok(data);
            }
            if is_last {
                return Err(FormError::CutShort);
            }
            let may_start = |&at: &usize| front[at..].iter().zip(delimiter).all(|(a, b)| a == b);
            let safe = (undecided..front.len()).find(may_start).unwrap_or(front.len());
            data.push(front.split_to(safe));
        }
    }
}

/// What is left of the body.
struct Input {
    front: Bytes,
    rest: VecDeque<Bytes>,
}

impl Input {
    /// At least `len` contiguous bytes, unless the body ends first.
    fn peek(&mut self, len: usize) -> &[u8] {
        while self.front.len() < len
            && let Some(mut next) = self.rest.pop_front()
        {
            if self.front.is_empty() {
                self.front = next;
                continue;
            }
            let mut joined = BytesMut::from(&self.front[..]);
            joined.extend_from_slice(&next.split_to(next.len().min(len - self.front.len())));
            self.front = joined.freeze();
            if !next.is_empty() {
                self.rest.push_front(next);
            }
        }
        &self.front
    }

    /// The next line with its ending, paid for out of `allowance`.
    fn line(&mut self, allowance: &mut usize) -> Result<Option<Bytes>, FormError> {
        let len = loop {
            match memchr::memchr(b'\n', &self.front) {
                Some(at) => break at + 1,
                None if self.rest.is_empty() || self.front.len() > *allowance => break self.front.len(),
                None => self.peek(self.front.len() * 2 + 1),
            };
        };
        *allowance = allowance.checked_sub(len).ok_or(FormError::HeadersTooLarge)?;
        Ok((len > 0).then(|| self.front.split_to(len)))
    }
}

/// Undoes `Content-Transfer-Encoding: quoted-printable`. A stray `=` stays as it is.
pub(super) fn decode_quoted_printable(encoded: &[u8]) -> Bytes {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let mut decoded = Vec::with_capacity(encoded.len());
    for line in encoded.split_inclusive(|&byte| byte == b'\n') {
        let ending =
            [&b"\r\n"[..], b"\n"].into_iter().find(|ending| line.ends_with(ending)).unwrap_or_default();
        let text = line.trim_ascii_end();
        let (mut text, ending) = text.strip_suffix(b"=").map_or((text, ending), |joined| (joined, &[]));
        while let [first, rest @ ..] = text {
            let escape = match text {
                [b'=', high, low, ..] => digit(high).zip(digit(low)),
                _ => None,
            };
            decoded.push(escape.map_or(*first, |(high, low)| (high * 16 + low) as u8));
            text = if escape.is_some() { &rest[2..] } else { rest };
        }
        decoded.extend_from_slice(ending);
    }
    decoded.into()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parts(body: &[u8], piece: usize) -> Result<Vec<(Bytes, Vec<u8>)>, FormError> {
        let mut form = Form::new(body.chunks(piece).map(Bytes::copy_from_slice).collect(), b"b0")?;
        let mut parts = Vec::new();
        while let Some(headers) = form.next_part()? {
            parts.push((headers.content_type, form.data()?.concat()));
        }
        Ok(parts)
    }

    #[test]
    fn preambles_folds_empty_parts_and_bare_newlines_are_read() {
        let body = "hi\r\n--b0 \r\nCONTENT-type: a;\r\n b\r\n\r\nx\r\n--b0x\r\n--b0\r\n\r\n--b0--";
        for (body, first) in [(body.to_owned(), "x\r\n--b0x"), (body.replace('\r', ""), "x\n--b0x")] {
            for piece in 1..=body.len() {
                let expected = [("a; b".into(), first.into()), (Bytes::new(), vec![])];
                assert_eq!(parts(body.as_bytes(), piece).unwrap(), expected, "{piece}");
            }
        }
    }

    #[test]
    fn broken_and_oversized_forms_are_refused() {
        assert_eq!(parts(b"--b0\r\n\r\ndata", 3), Err(FormError::CutShort));
        assert_eq!(parts(b"--b0\r\nA: b", 3), Err(FormError::CutShort));
        assert_eq!(parts(b"--b0\r\nfoo\r\n\r\n", 3), Err(FormError::Malformed("foo".into())));
        assert_eq!(parts(&[b'x'; 200_000], 1000), Err(FormError::HeadersTooLarge));
        assert_eq!(parts(&b"--b0\r\n\r\nx\r\n".repeat(1002), 1000), Err(FormError::TooManyParts));
    }

    #[test]
    fn data_is_not_copied() {
        let (first, second) = (Bytes::from("--b0\r\n\r\n0123456789"), Bytes::from("0123456789\r\n--b0--"));
        let mut form = Form::new(vec![first.clone(), second.clone()], b"b0").unwrap();
        form.next_part().unwrap();
        let starts: Vec<_> = form.data().unwrap().iter().map(|piece| piece.as_ptr()).collect();
        assert_eq!(starts, [first[8..].as_ptr(), second.as_ptr()]);
    }

    #[test]
    fn quoted_printable_is_decoded() {
        assert_eq!(decode_quoted_printable(b"caf=C3=A9 =\r\nau=lait \r\n"), "café au=lait\r\n");
    }

    proptest! {
        #[test]
        fn data_that_resembles_a_boundary_survives(data in "x(\r|\n|-|\r\n--b|\r\n--b0x|\r\n--b0-x){0,20}", piece in 1..40usize) {
            let body = format!("--b0\r\n\r\n{data}\r\n--b0--\r\n");
            prop_assert_eq!(parts(body.as_bytes(), piece).unwrap(), [(Bytes::new(), data.into_bytes())]);
        }

        #[test]
        fn the_seams_never_change_the_outcome(body in "(--b0|--|\r\n|\n|a:b| |x){0,24}", piece in 1..12usize) {
            prop_assert_eq!(parts(body.as_bytes(), piece), parts(body.as_bytes(), 1000));
        }
    }
}
