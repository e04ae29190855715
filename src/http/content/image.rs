//! Cropping, resizing and turning images upright. All of it is slow: call it off the I/O threads.

use std::io::Cursor;

use fast_image_resize::images::{Image, ImageRef};
use fast_image_resize::{PixelType, ResizeOptions, Resizer};
use image::codecs::gif::GifEncoder;
use image::codecs::jpeg::JpegEncoder;
use image::metadata::Orientation;
use image::{DynamicImage, ExtendedColorType, ImageDecoder, ImageFormat, ImageReader, RgbaImage};

use crate::http::limits;
use crate::http::query::Query;

const JPEG_QUALITY: u8 = 75;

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
    fill: bool,
    /// The most at any step, by which the work's memory is budgeted.
    pub pixels: u32,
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
        decoder(data).map_or(Ok(None), |decoder| self.plan_for(decoder.dimensions()))
    }

    fn plan_for(&self, source: Size) -> Result<Option<Plan>, TooManyPixels> {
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
        // Resampling goes one axis at a time, so it passes through one of the two mixed sizes.
        let sizes = [source, output, (output.0, cropped.1), (cropped.0, output.1)];
        let pixels = sizes.into_iter().try_fold(0, |most, size| Ok(pixels(size)?.max(most)))?;
        let fill = mode == Mode::Fill && width > 0 && height > 0;
        Ok(Some(Plan { format: self.format, corner: (left, top), cropped, output, fill, pixels }))
    }
}

impl Plan {
    /// `None` if the image turns out to be damaged.
    pub(in crate::http) fn apply(&self, data: &[u8]) -> Option<Vec<u8>> {
        let mut image = DynamicImage::from_decoder(decoder(data)?).ok()?;
        if self.cropped != (image.width(), image.height()) {
            image = image.crop_imm(self.corner.0, self.corner.1, self.cropped.0, self.cropped.1);
        }
        let mut image = image.into_rgba8();
        if self.output != self.cropped {
            let source =
                ImageRef::new(image.width(), image.height(), image.as_raw(), PixelType::U8x4).ok()?;
            let mut resized = Image::new(self.output.0, self.output.1, PixelType::U8x4);
            let options = ResizeOptions::new();
            let options = if self.fill { options.fit_into_destination(None) } else { options };
            Resizer::new().resize(&source, &mut resized, &options).ok()?;
            image = RgbaImage::from_raw(self.output.0, self.output.1, resized.into_vec())?;
        }
        encode(image, self.format)
    }
}

/// The pixel count of a JPEG that its EXIF data says to turn, if it is within the limits.
pub(in crate::http) fn needs_turning(data: &[u8]) -> Option<u32> {
    let mut decoder = decoder(data).filter(|_| data.starts_with(&[0xff, 0xd8]))?;
    let turned = decoder.orientation().ok()? != Orientation::NoTransforms;
    pixels(decoder.dimensions()).ok().filter(|_| turned)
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
                transform(query).plan_for((100, 60)).unwrap().map(|plan| plan.output),
                output,
                "{query}"
            );
        }
    }

    #[test]
    fn pixels_are_limited_in_and_out() {
        assert!(transform("width=60000&height=10").plan_for((10, 60_000)).is_err());
        assert_eq!(transform("width=9").plan_for((60_000, 60_000)), Err(TooManyPixels(60_000, 60_000)));
        assert_eq!(transform("width=9&height=9999999").plan_for((10, 10)), Err(TooManyPixels(9, 9_999_999)));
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
