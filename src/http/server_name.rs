//! The `Server` header, which names the Go build that could take over the volumes here.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use http::HeaderValue;

use crate::config::SEAWEEDFS_VERSION;
use crate::format::OffsetWidth;
use crate::node::Node;

const REFRESH_INTERVAL: Duration = Duration::from_secs(5);

/// Static text, so that a clone touches no reference count that all cores share.
static NAMES: LazyLock<[HeaderValue; 2]> = LazyLock::new(|| {
    let name = |width: OffsetWidth| format!("SeaweedFS Volume {} {SEAWEEDFS_VERSION}", width.build_name());
    [OffsetWidth::Five, OffsetWidth::Four].map(|width| HeaderValue::from_static(name(width).leak()))
});

/// Remembers the offset width, which takes a look at every volume to find.
#[derive(Default)]
pub(super) struct ServerName {
    four_byte_offsets: AtomicBool,
}

impl ServerName {
    pub(super) fn get(&self) -> HeaderValue {
        NAMES[usize::from(self.four_byte_offsets.load(Ordering::Relaxed))].clone()
    }

    pub(super) async fn keep_current(&self, node: &Node) -> ! {
        let mut choices = node.compat().scout().choices();
        loop {
            self.four_byte_offsets.store(node.compat().last_width() == OffsetWidth::Four, Ordering::Relaxed);
            let _ = tokio::time::timeout(REFRESH_INTERVAL, choices.changed()).await;
        }
    }
}
