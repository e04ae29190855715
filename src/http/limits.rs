//! Every bound on what one request may cost. `docs/limits.md` lists them for operators.

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// The request line and headers together. A needle's pairs alone may take 64 KiB.
pub(super) const HEADER_BYTES: usize = 256 * KIB;
/// Above the 100 that common proxies let through. hyper prepares room for all of them on every request,
/// which for 500 is a twentieth of the cost of a small read.
pub(super) const HEADER_COUNT: usize = 128;
/// Requests at once on one HTTP/2 connection.
pub(super) const STREAMS: u32 = 100;

/// What a multipart body may hold beyond `-fileSizeLimitMB`: boundaries, part headers and fields.
pub(super) const FORM_OVERHEAD: u64 = MIB as u64;
/// Parts that are searched for the file.
pub(super) const FORM_PARTS: usize = 1000;
pub(super) const PART_HEADER_BYTES: usize = 64 * KIB;

/// How much of a refused body is read and thrown away to keep its connection usable.
pub(super) const DISCARDED_BYTES: u64 = 1024 * MIB as u64;

/// What gzip data may inflate to, unless `-fileSizeLimitMB` is higher.
pub(super) const INFLATED_BYTES: u64 = 1024 * MIB as u64;
/// Inflated data up to this size is served from memory; more is inflated again as it is sent.
pub(super) const INFLATED_IN_MEMORY: usize = MIB;

pub(super) const RANGES: usize = 1024;
/// Each range of data that is inflated as it is sent starts over from the first byte.
pub(super) const INFLATED_RANGES: usize = 16;

/// Pixels of an image that is decoded or produced.
pub(super) const IMAGE_PIXELS: u32 = 52_000_000;
/// Width or height of such an image. The resampler's tables grow with the sides, not the area.
pub(super) const IMAGE_SIDE: u32 = 65_535;
/// Of an encoded image, and of all that are being worked on.
pub(super) const IMAGE_BYTES: u64 = 64 * MIB as u64;
/// For the pixels of all images that are being worked on. One that needs more is worked on alone.
pub(super) const IMAGE_MEMORY: u64 = 96 * MIB as u64;

/// Uploads above this size are compressed and hashed off the I/O threads.
pub(super) const INLINE_WORK: u64 = 64 * KIB as u64;
/// The same for gzip uploads, which may inflate a thousandfold.
pub(super) const INLINE_GZIP_WORK: u64 = 4 * KIB as u64;
