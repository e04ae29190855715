//! Addresses of masters and volume servers.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::net::Ipv6Addr;
use std::str::FromStr;

/// Unless told otherwise, every SeaweedFS server takes gRPC this far above its HTTP port.
pub(super) const GRPC_PORT_DISTANCE: u16 = 10_000;

/// `host:port` or `host:port.grpcPort`.
///
/// Two addresses are equal when host and HTTP port are: a master dialled as `host:port` names itself as
/// `host:port.grpcPort`, and must not be taken for another leader.
#[derive(Clone, Debug)]
pub(crate) struct ServerAddress {
    /// A name or an IP address, without brackets.
    pub host: String,
    pub http_port: u16,
    /// 0 if the HTTP port is too high to imply one and none was named.
    pub grpc_port: u16,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected host:port or host:port.grpcPort")]
pub(crate) struct BadAddress;

impl ServerAddress {
    /// A `grpc_port` of 0 means the usual one.
    pub(crate) fn new(host: &str, http_port: u16, grpc_port: u16) -> Self {
        let grpc_port = if grpc_port == 0 { usual_grpc_port(http_port) } else { grpc_port };
        Self { host: without_brackets(host).to_owned(), http_port, grpc_port }
    }

    /// Applies the separate `grpc_port` field of a master's reply, where 0 means "not said".
    pub(crate) fn with_grpc_port(self, grpc_port: u32) -> Self {
        match u16::try_from(grpc_port) {
            Ok(grpc_port @ 1..) => Self { grpc_port, ..self },
            _ => self,
        }
    }

    /// `host:port` of the HTTP listener.
    pub(crate) fn http(&self) -> String {
        join_host_port(&self.host, self.http_port)
    }

    /// `host:port` of the gRPC listener.
    pub(crate) fn grpc(&self) -> String {
        join_host_port(&self.host, self.grpc_port)
    }
}

/// `host:port`, with brackets around an IPv6 host.
pub(crate) fn join_host_port(host: &str, port: u16) -> String {
    let host = without_brackets(host);
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

pub(super) fn without_brackets(host: &str) -> &str {
    host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host)
}

/// Whether this is a name or an IP address, and so cannot change the meaning of a URL that it is put into.
pub(super) fn is_host(host: &str) -> bool {
    let plain = |text: &str| text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    let (address, zone) = host.split_once('%').unwrap_or((host, ""));
    (!host.is_empty() && plain(host)) || (address.parse::<Ipv6Addr>().is_ok() && plain(zone))
}

fn usual_grpc_port(http_port: u16) -> u16 {
    http_port.checked_add(GRPC_PORT_DISTANCE).unwrap_or(0)
}

impl FromStr for ServerAddress {
    type Err = BadAddress;

    fn from_str(text: &str) -> Result<Self, BadAddress> {
        let (host, ports) = text.rsplit_once(':').ok_or(BadAddress)?;
        let (http_port, grpc_port) = ports.split_once('.').unwrap_or((ports, "0"));
        // Go dials this machine when the host is left out.
        let host = if host.is_empty() { "localhost" } else { without_brackets(host) };
        match (http_port.parse(), grpc_port.parse()) {
            (Ok(http_port @ 1..), Ok(grpc_port)) if is_host(host) => {
                Ok(Self::new(host, http_port, grpc_port))
            }
            _ => Err(BadAddress),
        }
    }
}

/// The form that parses back: the gRPC port shows only when it is not the usual one.
impl fmt::Display for ServerAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.http())?;
        if self.grpc_port != usual_grpc_port(self.http_port) {
            write!(f, ".{}", self.grpc_port)?;
        }
        Ok(())
    }
}

impl PartialEq for ServerAddress {
    fn eq(&self, other: &Self) -> bool {
        (&self.host, self.http_port) == (&other.host, other.http_port)
    }
}

impl Eq for ServerAddress {}

impl Hash for ServerAddress {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (&self.host, self.http_port).hash(state);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(text: &str) -> ServerAddress {
        text.parse().unwrap()
    }

    #[test]
    fn both_forms_give_both_listeners() {
        for (text, http, grpc) in [
            ("master-0.seaweed:9333", "master-0.seaweed:9333", "master-0.seaweed:19333"),
            ("10.0.0.1:9333.7000", "10.0.0.1:9333", "10.0.0.1:7000"),
            ("[::1]:9333", "[::1]:9333", "[::1]:19333"),
            ("[2001:db8::1]:60000.60001", "[2001:db8::1]:60000", "[2001:db8::1]:60001"),
        ] {
            let parsed = address(text);
            assert_eq!((&*parsed.http(), &*parsed.grpc(), &*parsed.to_string()), (http, grpc, text));
        }
    }

    #[test]
    fn naming_the_grpc_port_makes_no_other_server() {
        assert_eq!(address("m:9333"), address("m:9333.7000"));
        assert_ne!(address("m:9333"), address("m:9334"));
        assert_eq!(address("m:9333.7000").with_grpc_port(0).grpc_port, 7000);
        assert_eq!(address("m:60000").with_grpc_port(7000).grpc_port, 7000);
    }

    #[test]
    fn anything_else_is_refused() {
        for text in ["", "m", "m:", "m:0", "m:70000", "m:1.x", "http://m:9333", "a b:1", "u@m:1", "m/x:1"] {
            assert_eq!(text.parse::<ServerAddress>(), Err(BadAddress), "{text}");
        }
    }
}
