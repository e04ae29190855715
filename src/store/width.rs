//! The offset width that a server keeps to.

use crate::{config::OffsetBytes, format::OffsetWidth};

/// The one that the `flag` asks for, or else that of most `volumes`, so that the directories go on suiting one Go
/// build. It comes with the reason, and is `None` if neither decides.
pub(crate) fn usual_width(flag: OffsetBytes, volumes: &[OffsetWidth]) -> Option<(OffsetWidth, &'static str)> {
    const FLAG: &str = "-offsetBytes says so";
    match flag {
        OffsetBytes::Four => Some((OffsetWidth::Four, FLAG)),
        OffsetBytes::Five => Some((OffsetWidth::Five, FLAG)),
        OffsetBytes::Auto => {
            let counts = count(volumes).into_iter().filter(|&(_, count)| count > 0);
            counts.max_by_key(|&(_, count)| count).map(|(width, _)| (width, "most volumes here have them"))
        }
    }
}

pub(super) fn count(volumes: &[OffsetWidth]) -> [(OffsetWidth, usize); 2] {
    OffsetWidth::ALL.map(|width| (width, volumes.iter().filter(|&&other| other == width).count()))
}
