//! Cropping, resizing and turning images upright. All of it is slow: call it off the I/O threads.

use std::io::Cursor;

use fast_image_resize::images::{Image, ImageRef};
use fast_image_resize::{PixelType, Resizer};
use image::codecs::gif::GifEncoder;
use image::codecs::jpeg::JpegEncoder;
use image::metadata::Orientation;
use image::{DynamicImage, ExtendedColorType, ImageDecoder, ImageFormat, ImageReader, RgbaImage};

use crate::http::limits;
use crate::http::query::Query;

const JPEG_QUALITY: u8 = 75;
const RGBA_LEN: u64 = 4;
/// How much of an image is converted and narrowed at a time.
const STRIP_PIXELS: u32 = 1 << 18;

#[derive(Debug, PartialEq, thiserror::Error)]
#[error(
    "an image of {0} x {1} is over the limit of {pixels} pixels, or {side} a side",
    pixels = limits::IMAGE_PIXELS,
    side = limits::IMAGE_SIDE
)]
pub(in crate::http) struct TooManyPixels(u32, u32);

type Size = (u32, u32);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mode {
    /// Exactly the size asked for.
    Stretch,
    /// As large as fits inside it.
    Fit,
    /// Covering it, with the overhang cut off evenly.
    Fill,
}

/// What a read's query asks to have done to an image.
#[derive(Clone, Copy, Debug)]
pub(in crate::http) struct Transform {
    format: ImageFormat,
    /// Left, top, right, bottom.
    crop: Option<[u32; 4]>,
    /// Zero leaves a side to the aspect ratio.
    size: Size,
    mode: Option<Mode>,
}

/// A transform worked out for one image.
#[derive(Debug, PartialEq)]
pub(in crate::http) struct Plan {
    format: ImageFormat,
    corner: (u32, u32),
    cropped: Size,
    output: Size,
    /// The most bytes that the work holds at any step.
    memory: u64,
}

impl Transform {
    pub(in crate::http) fn requested(extension: &[u8], query: Query) -> Option<Self> {
        let number = |name| query.number::<i64>(name).unwrap_or(0);
        let clamp = |number: i64| number.clamp(0, u32::MAX.into()) as u32;
        let size = (clamp(number("width")), clamp(number("height")));
        let corners @ [left, top, right, bottom] = ["crop_x1", "crop_y1", "crop_x2", "crop_y2"].map(number);
        let crop = (left >= 0 && top >= 0 && right > left && bottom > top).then(|| corners.map(clamp));
        if size == (0, 0) && crop.is_none() {
            return None;
        }
        let (format, crop) = match &*extension.to_ascii_lowercase() {
            b".png" => (ImageFormat::Png, crop),
            b".jpg" | b".jpeg" => (ImageFormat::Jpeg, crop),
            b".gif" => (ImageFormat::Gif, crop),
            // Clients of the Go server get a PNG for a resized WebP, and no crop.
            b".webp" if size != (0, 0) => (ImageFormat::Png, None),
            _ => return None,
        };
        let mode = match query.get("mode").as_deref() {
            Some("fit") => Some(Mode::Fit),
            Some("fill") => Some(Mode::Fill),
            _ => None,
        };
        Some(Self { format, crop, size, mode })
    }

    /// Reads only the image's header. `None` means that the file is served as it is.
    pub(in crate::http) fn plan(&self, data: &[u8]) -> Result<Option<Plan>, TooManyPixels> {
        let Some(decoder) = decoder(data) else { return Ok(None) };
        self.plan_for(decoder.dimensions(), decoding_memory(&decoder, data))
    }

    fn plan_for(&self, source: Size, decoding: u64) -> Result<Option<Plan>, TooManyPixels> {
        let crop = self.crop.filter(|&[.., right, bottom]| right <= source.0 && bottom <= source.1);
        let [left, top, right, bottom] = crop.unwrap_or([0, 0, source.0, source.1]);
        let cropped = (right - left, bottom - top);
        let (width, height) = self.size;
        let shrinks = (1..cropped.0).contains(&width) || (1..cropped.1).contains(&height);
        if !shrinks && crop.is_none() {
            return Ok(None);
        }
        // A square asked of an oblong image is a thumbnail, which should not be squashed.
        let mode = self.mode.unwrap_or(if width == height { Mode::Fill } else { Mode::Stretch });
        let output = if shrinks { output_size(cropped, self.size, mode) } else { cropped };
        let fills = shrinks && mode == Mode::Fill && width > 0 && height > 0;
        let kept = if fills { shaped_like(output, cropped) } else { cropped };
        let corner = (left + (cropped.0 - kept.0) / 2, top + (cropped.1 - kept.1) / 2);

        let bytes = |size| pixels(size).map(|pixels| RGBA_LEN * u64::from(pixels));
        let (_, result, narrowed) = (bytes(source)?, bytes(output)?, bytes((output.0, kept.1))?);
        // The resampler and the encoders each make a copy of what they are given.
        let memory = (decoding + narrowed).max(2 * (narrowed + result));
        Ok(Some(Plan { format: self.format, corner, cropped: kept, output, memory }))
    }
}

impl Plan {
    pub(in crate::http) fn memory(&self) -> u64 {
        self.memory
    }

    /// `None` if the image turns out to be damaged.
    pub(in crate::http) fn apply(&self, data: &[u8]) -> Option<Vec<u8>> {
        let narrowed = self.narrow(DynamicImage::from_decoder(decoder(data)?).ok()?)?;
        encode(resize(narrowed, self.output)?, self.format)
    }

    /// Crops, and resizes the width alone. That can be done in strips, so that no second copy of the whole
    /// source is ever made.
    fn narrow(&self, source: DynamicImage) -> Option<RgbaImage> {
        let ((left, top), (width, height), new_width) = (self.corner, self.cropped, self.output.0);
        let rows = (STRIP_PIXELS / width.max(new_width)).max(1);
        let mut narrowed = Vec::with_capacity(RGBA_LEN as usize * new_width as usize * height as usize);
        for row in (0..height).step_by(rows as usize) {
            let strip = source.crop_imm(left, top + row, width, rows.min(height - row)).into_rgba8();
            let size = (new_width, strip.height());
            narrowed.extend_from_slice(&resize(strip, size)?);
        }
        RgbaImage::from_raw(new_width, height, narrowed)
    }
}

fn resize(image: RgbaImage, (width, height): Size) -> Option<RgbaImage> {
    if image.dimensions() == (width, height) {
        return Some(image);
    }
    let source = ImageRef::new(image.width(), image.height(), image.as_raw(), PixelType::U8x4).ok()?;
    let mut resized = Image::new(width, height, PixelType::U8x4);
    Resizer::new().resize(&source, &mut resized, None).ok()?;
    RgbaImage::from_raw(width, height, resized.into_vec())
}

/// The decoded image, and what its decoder holds beside it.
fn decoding_memory(decoder: &impl ImageDecoder, data: &[u8]) -> u64 {
    const PROGRESSIVE_FRAME: &[u8] = &[0xff, 0xc2];
    let copies = match image::guess_format(data) {
        Ok(ImageFormat::Png) => 1,
        Ok(ImageFormat::Jpeg) if memchr::memmem::find(data, PROGRESSIVE_FRAME).is_none() => 1,
        _ => 3,
    };
    // A size that is over the limits is refused before this counts.
    decoder.total_bytes().min(u32::MAX.into()) * copies
}

/// The memory that it takes to turn a JPEG, if its EXIF data says to and it is within the limits.
pub(in crate::http) fn needs_turning(data: &[u8]) -> Option<u64> {
    let mut decoder = decoder(data).filter(|_| data.starts_with(&[0xff, 0xd8]))?;
    let turned = decoder.orientation().ok()? != Orientation::NoTransforms;
    let pixels = pixels(decoder.dimensions()).ok().filter(|_| turned)?;
    Some(decoding_memory(&decoder, data) + RGBA_LEN * u64::from(pixels))
}

pub(in crate::http) fn turn_upright(data: &[u8]) -> Option<Vec<u8>> {
    let mut decoder = decoder(data)?;
    let orientation = decoder.orientation().ok()?;
    let mut image = DynamicImage::from_decoder(decoder).ok()?;
    image.apply_orientation(orientation);
    encode(image.into_rgba8(), ImageFormat::Jpeg)
}

fn decoder(data: &[u8]) -> Option<impl ImageDecoder> {
    let mut reader = ImageReader::new(Cursor::new(data)).with_guessed_format().ok()?;
    // For what a file can claim besides its size: colour profiles, and GIF frames larger than the picture.
    let mut allowed = image::Limits::default();
    allowed.max_alloc = Some(limits::IMAGE_BYTES);
    reader.limits(allowed);
    reader.into_decoder().ok()
}

pub(in crate::http) fn encode(image: RgbaImage, format: ImageFormat) -> Option<Vec<u8>> {
    let mut encoded = Vec::new();
    let (width, height) = image.dimensions();
    match format {
        ImageFormat::Jpeg => JpegEncoder::new_with_quality(&mut encoded, JPEG_QUALITY).encode_image(&image),
        ImageFormat::Gif => GifEncoder::new_with_speed(&mut encoded, 10).encode(
            &image,
            width,
            height,
            ExtendedColorType::Rgba8,
        ),
        _ => image.write_to(&mut Cursor::new(&mut encoded), format),
    }
    .ok()?;
    Some(encoded)
}

fn pixels((width, height): Size) -> Result<u32, TooManyPixels> {
    width
        .checked_mul(height)
        .filter(|&pixels| pixels <= limits::IMAGE_PIXELS && width.max(height) <= limits::IMAGE_SIDE)
        .ok_or(TooManyPixels(width, height))
}

/// The largest size within `bounds` that has the proportions of `shape`.
fn shaped_like(shape: Size, bounds: Size) -> Size {
    let (width, height) = output_size(shape, bounds, Mode::Fit);
    (width.min(bounds.0), height.min(bounds.1))
}

fn output_size(source: Size, (width, height): Size, mode: Mode) -> Size {
    let aspect = f64::from(source.0) / f64::from(source.1);
    let (matching_width, matching_height) = (f64::from(height) * aspect, f64::from(width) / aspect);
    let (width, height) = match (width, height, mode) {
        (0, _, _) => (matching_width.round() as u32, height),
        (_, 0, _) => (width, matching_height.round() as u32),
        (_, _, Mode::Fit) if aspect > f64::from(width) / f64::from(height) => (width, matching_height as u32),
        (_, _, Mode::Fit) => (matching_width as u32, height),
        _ => (width, height),
    };
    (width.max(1), height.max(1))
}

#[cfg(test)]
mod tests {
    use image::{GenericImageView, Rgba};

    use super::*;

    fn transform(query: &str) -> Transform {
        Transform::requested(b".PNG", Query::new(Some(query))).unwrap()
    }

    #[test]
    fn sizes_follow_the_mode() {
        for (query, output) in [
            ("width=50", Some((50, 30))),
            ("height=20&mode=fit", Some((33, 20))),
            ("width=50&height=50&mode=fit", Some((50, 30))),
            ("width=50&height=50", Some((50, 50))),
            ("width=10&height=500", Some((10, 500))),
            ("width=100", None),
            ("crop_x1=10&crop_x2=50&crop_y2=20", Some((40, 20))),
            ("crop_x2=40&crop_y2=20&width=20", Some((20, 10))),
            ("crop_x2=101&crop_y2=20", None),
        ] {
            assert_eq!(
                transform(query).plan_for((100, 60), 0).unwrap().map(|plan| plan.output),
                output,
                "{query}"
            );
        }
    }

    #[test]
    fn pixels_are_limited_in_and_out() {
        assert!(transform("width=60000&height=10").plan_for((10, 60_000), 0).is_err());
        assert_eq!(transform("width=9").plan_for((60_000, 60_000), 0), Err(TooManyPixels(60_000, 60_000)));
        assert_eq!(
            transform("width=9&height=9999999").plan_for((10, 10), 0),
            Err(TooManyPixels(9, 9_999_999))
        );
    }

    #[test]
    fn a_thumbnail_takes_the_middle_and_little_more_memory_than_its_source() {
        let plan = transform("width=200&height=200").plan_for((8000, 6000), 144_000_000).unwrap().unwrap();
        assert_eq!((plan.corner, plan.cropped, plan.memory), ((1000, 0), (6000, 6000), 148_800_000));
    }

    #[test]
    fn strips_join_without_a_seam() {
        let source = RgbaImage::from_fn(700, 400, |x, y| Rgba([(x / 3) as u8, (y / 2) as u8, 0, 255]));
        let plan = transform("width=7&height=400").plan_for((700, 400), 0).unwrap().unwrap();
        assert!(plan.narrow(source.clone().into()) == resize(source, (7, 400)));
    }

    #[test]
    fn a_crop_keeps_the_chosen_pixels() {
        let source = RgbaImage::from_fn(8, 8, |x, y| Rgba([x as u8, y as u8, 0, 255]));
        let png = encode(source, ImageFormat::Png).unwrap();
        let plan = transform("crop_x1=2&crop_y1=3&crop_x2=5&crop_y2=8").plan(&png).unwrap().unwrap();
        let cropped = image::load_from_memory(&plan.apply(&png).unwrap()).unwrap();
        assert_eq!((cropped.dimensions(), cropped.get_pixel(0, 0)), ((3, 5), Rgba([2, 3, 0, 255])));
    }
}
