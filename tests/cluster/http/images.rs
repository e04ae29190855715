//! Resizing, cropping and turning photos upright.

use std::io::Cursor;

use image::{GenericImageView, ImageFormat, Rgb, RgbImage};

use super::*;

/// 120 x 80, red on the left and blue on the right.
fn picture(format: ImageFormat) -> Vec<u8> {
    let image = RgbImage::from_fn(120, 80, |x, _| Rgb(if x < 60 { [255, 0, 0] } else { [0, 0, 255] }));
    let mut encoded = Cursor::new(Vec::new());
    image.write_to(&mut encoded, format).unwrap();
    encoded.into_inner()
}

/// The format, the size, and whether the first and the last pixel are red.
fn looks(encoded: &[u8]) -> (ImageFormat, (u32, u32), [bool; 2]) {
    let image = image::load_from_memory(encoded).unwrap();
    let corners = [(0, 0), (image.width() - 1, image.height() - 1)];
    (
        image::guess_format(encoded).unwrap(),
        image.dimensions(),
        corners.map(|(x, y)| image.get_pixel(x, y)[0] > 128),
    )
}

#[test]
fn the_content_tells_how_to_read_a_picture_and_the_extension_how_to_send_it() {
    use ImageFormat::*;
    let mut pair = Pair::start();
    pair.each(|server| server.allocate(1));
    for (key, content) in (1..).zip([Png, Jpeg, Gif, WebP, Bmp, Tiff]) {
        pair.each(|server| drop(server.upload(fid(key), picture(content)).expect(201)));
        for (extension, sent) in [("jpg", Jpeg), ("png", Png), ("gif", Gif)] {
            for (query, size) in [("width=60", (60, 40)), ("crop_x2=90&crop_y2=20", (90, 20))] {
                let what = format!("{content:?} as {extension} with {query}");
                let seen = pair
                    .same(&what, |server| looks(&server.read(format!("{}.{extension}?{query}", fid(key)))));
                assert_eq!(seen, (sent, size, [true, false]), "{what}");
            }
        }
    }
}

#[test]
fn images_come_out_as_from_go() {
    let mut pair = Pair::start_with(|server| server.flags(["-images.fix.orientation"]));
    pair.each(|server| server.allocate(1));
    for (key, extension) in (1..).zip(["png", "jpg", "gif", "webp"]) {
        let data = picture(ImageFormat::from_extension(extension).unwrap());
        let part = Part::file(&format!("a.{extension}"), data);
        pair.same("the upload", |server| {
            server.post(fid(key)).multipart([part.clone()]).send().expect(201).body
        });
        for query in [
            "width=50",
            "height=33",
            "width=30&height=30",
            "width=20&height=70",
            "width=50&height=50&mode=fit",
            "width=20&height=40&mode=fill",
            "width=500",
            "crop_x1=70&crop_y1=10&crop_x2=100&crop_y2=30",
            "crop_x2=40&crop_y2=20&width=10",
            "crop_x2=400&crop_y2=20",
        ] {
            pair.same(&format!("{extension} {query}"), |server| {
                looks(&server.read(format!("{}?{query}", fid(key))))
            });
        }
    }
    for orientation in 1..=8 {
        let exif = [
            &b"\xff\xe1\0\x22Exif\0\0MM\0\x2a\0\0\0\x08\0\x01\x01\x12\0\x03\0\0\0\x01\0"[..],
            &[orientation],
            &[0; 6],
        ]
        .concat();
        let mut photo = picture(ImageFormat::Jpeg);
        photo.splice(2..2, exif);
        let fid = fid(10 + u64::from(orientation));
        let (_, size, _) = pair.same(&format!("orientation {orientation}"), |server| {
            server.post(fid).multipart([Part::file("photo.JPG", &photo)]).send().expect(201);
            looks(&server.read(fid))
        });
        assert_eq!(size, if orientation < 5 { (120, 80) } else { (80, 120) });
    }
}

#[test]
fn one_dimension_is_enough_and_a_large_image_needs_no_extension_in_its_url() {
    let (_cluster, server) = serving(&[]);
    let padded = [picture(ImageFormat::Png), noise(1, 2 << 20)].concat();
    server.post(fid(1)).multipart([Part::file("large.png", padded)]).send().expect(201);
    for query in ["width=30", "width=30&mode=fit", "height=20&mode=fill"] {
        assert_eq!(looks(&server.read(format!("{}?{query}", fid(1)))).1, (30, 20), "{query}");
    }
}

#[test]
fn pixels_are_limited_in_and_out() {
    let (_cluster, server) = serving(&[]);
    let mut png = picture(ImageFormat::Png);
    server.upload(fid(1), &png).expect(201);
    assert_refused(server.get(format!("{}.png?width=10&height=9000000", fid(1))).send(), 400, "pixels");

    png[16..24].copy_from_slice(&[60_000u32.to_be_bytes(); 2].concat());
    let mut checksum = flate2::Crc::new();
    checksum.update(&png[12..29]);
    png[29..33].copy_from_slice(&checksum.sum().to_be_bytes());
    server.upload(fid(2), &png).expect(201);
    assert_refused(server.get(format!("{}.png?width=10", fid(2))).send(), 400, "60000 x 60000");
    assert_eq!(server.read(fid(2)), png);
    server.assert_little_memory();
}

#[test]
fn large_images_take_turns() {
    let (_cluster, server) = serving(&[]);
    // 54 MB once it is decoded.
    let mut png = Cursor::new(Vec::new());
    image::ImageBuffer::<image::Rgba<u16>, _>::new(2600, 2600).write_to(&mut png, ImageFormat::Png).unwrap();
    server.upload(fid(1), png.get_ref()).expect(201);
    let crop = || assert_eq!(looks(&server.read(format!("{}.png?crop_x2=9&crop_y2=5", fid(1)))).1, (9, 5));
    std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(crop))));
    server.assert_little_memory();
}
