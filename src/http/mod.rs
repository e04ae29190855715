//! The HTTP API: parse a request, call one operation of the node, render the answer.
//!
//! `connection` speaks the protocol and `route` picks the handler: `read`, `upload`, `delete` or one of the
//! pages. `error` alone turns failures into statuses, and `limits` holds every bound. A request for a small
//! file is answered on its connection's task, with no hand-over to another thread.

mod body;
mod call;
mod connection;
mod content;
mod date;
mod delete;
mod error;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod http2;
mod icons;
mod idle;
mod json;
mod limits;
mod pprof;
mod query;
mod raw_target;
mod read;
mod refusal;
mod reply;
mod request_body;
mod route;
mod server_name;
mod side_port;
mod status;
mod target;
mod throttle;
mod ui;
mod upload;
mod workers;

use std::sync::Arc;
use std::time::Duration;

use crate::admission::{Gate, Listener};
use crate::config::HttpSettings;
use crate::metrics::requests::{DOWNLOAD_BYTES_IN_FLIGHT, UPLOAD_BYTES_IN_FLIGHT};
use crate::node::Node;
use crate::security::Security;
pub(crate) use connection::serve;
use content::extensions::Extensions;
use error::Error;
use server_name::ServerName;
pub(crate) use side_port::SidePort;
use throttle::Throttle;
use workers::ImageBudget;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Port {
    /// Serves everything.
    Admin,
    /// `-port.public`, which serves only reads.
    Public,
}

/// What the handlers of both ports share.
pub(crate) struct Api {
    node: Arc<Node>,
    security: Arc<Security>,
    settings: HttpSettings,
    idle_timeout: Option<Duration>,
    serves_profiles: bool,
    extensions: Extensions,
    gate: Gate,
    uploads: Arc<Throttle>,
    downloads: Arc<Throttle>,
    images: ImageBudget,
    server_name: ServerName,
}

impl Api {
    pub(crate) fn new(
        node: Arc<Node>,
        security: Arc<Security>,
        settings: HttpSettings,
        idle_timeout: Option<Duration>,
        serves_profiles: bool,
    ) -> Arc<Self> {
        Arc::new(Self {
            node,
            security,
            idle_timeout,
            serves_profiles,
            extensions: Extensions::of_this_system(),
            gate: Gate::new(Listener::Http),
            uploads: Throttle::new("upload", settings.uploads, UPLOAD_BYTES_IN_FLIGHT.clone()),
            downloads: Throttle::new("download", settings.downloads, DOWNLOAD_BYTES_IN_FLIGHT.clone()),
            images: ImageBudget::new(),
            server_name: ServerName::default(),
            settings,
        })
    }

    /// Whatever may be uploaded plain may also be uploaded as gzip.
    fn inflated_limit(&self) -> u64 {
        limits::INFLATED_BYTES.max(self.settings.file_size_limit)
    }
}
