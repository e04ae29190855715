//! Starts what lets an operator watch the server: the metrics port, the push, the debug port and the rate history.

use std::{net::Ipv4Addr, sync::Arc};

use super::ports::{ListenError, Port, resolve};
use crate::{config::Settings, http::SidePort, metrics, node::Node};

pub(super) struct Monitoring {
    metrics: Option<Port>,
}

impl Monitoring {
    /// The debug port opens at once, so that a slow start can be profiled.
    pub(super) async fn bind(settings: &Settings) -> Result<Self, ListenError> {
        metrics::init(&settings.http);
        if let Some(port) = settings.profiling.debug_port {
            // Servers that share a machine and a command line all ask for the same one, and Go goes on without.
            match Port::bind(Ipv4Addr::LOCALHOST.into(), port, "debug.port").and_then(Port::listen) {
                Ok(listener) => drop(tokio::spawn(SidePort::Debug.serve(listener))),
                Err(error) => tracing::warn!("{error}"),
            }
        }
        let metrics = match settings.metrics.port {
            Some(port) => {
                Some(Port::bind(resolve(&settings.metrics.bind_ip, "metricsIp").await?, port, "metricsPort")?)
            }
            None => None,
        };
        Ok(Self { metrics })
    }

    /// The tasks run until the process ends.
    pub(super) fn start(self, node: &Arc<Node>) -> Result<(), ListenError> {
        if let Some(port) = self.metrics {
            tokio::spawn(SidePort::Metrics(node.clone()).serve(port.listen()?));
        }
        tokio::spawn(node.clone().push_metrics());
        tokio::spawn(metrics::rates::keep_history());
        Ok(())
    }
}
