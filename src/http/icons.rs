//! The two static images, drawn once when first asked for: three fronds of seaweed.

use std::sync::LazyLock;

use bytes::Bytes;
use http::header::{ACCEPT_RANGES, CONTENT_TYPE};
use http::{HeaderValue, StatusCode};
use image::{ImageFormat, Rgba, RgbaImage};

use super::body::Response;
use super::content::image::encode;
use super::reply;

const SIDE: u8 = 50;

static PNG: LazyLock<Bytes> = LazyLock::new(|| {
    let image = RgbaImage::from_fn(SIDE.into(), SIDE.into(), |x, y| pixel(x as f32, y as f32));
    encode(image, ImageFormat::Png).unwrap_or_default().into()
});

/// An icon file with the PNG as its one entry.
static ICO: LazyLock<Bytes> = LazyLock::new(|| {
    let directory = [0, 0, 1, 0, 1, 0, SIDE, SIDE, 0, 0, 1, 0, 32, 0];
    let (len, offset) = (PNG.len() as u32, directory.len() as u32 + 8);
    [&directory[..], &len.to_le_bytes(), &offset.to_le_bytes(), &PNG].concat().into()
});

/// The answer, if `path` is one of the static routes.
pub(super) fn answer(path: &str) -> Option<Response> {
    let (content_type, image) = match path {
        "/favicon.ico" => ("image/x-icon", &ICO),
        "/seaweedfsstatic/seaweed50x50.png" => ("image/png", &PNG),
        _ if path.starts_with("/seaweedfsstatic/") => {
            return Some(reply::text(reply::empty(StatusCode::NOT_FOUND), "404 page not found"));
        }
        _ => return None,
    };
    let mut response = Response::new(Bytes::clone(image).into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response.headers_mut().insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    Some(response)
}

fn pixel(x: f32, y: f32) -> Rgba<u8> {
    let cover = |(root, tip): (f32, f32)| {
        let middle = root + 3.0 * (y / 6.0 + root).sin();
        let half_width = (y - tip).max(0.0).sqrt().min(4.0);
        (half_width - (x - middle).abs()).clamp(0.0, 1.0)
    };
    let alpha = [(11.0, 16.0), (25.0, 2.0), (39.0, 11.0)].map(cover).into_iter().fold(0.0, f32::max);
    Rgba([0x1a, 0x9c - y as u8, 0x6b, (alpha * 255.0) as u8])
}
