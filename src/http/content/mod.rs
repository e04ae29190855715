//! What is known about a file's bytes and labels, apart from any request: types, names, gzip,
//! images and pairs. Nothing here touches a socket or a volume.

pub(super) mod extensions;
pub(super) mod gzip;
pub(super) mod image;
pub(super) mod media_type;
pub(super) mod pairs;
pub(super) mod sniff;
