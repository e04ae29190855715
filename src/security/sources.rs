//! Which addresses a caller may name as the source of a copy or a fetch. With no rule, anyone who reaches the gRPC port
//! could have this server dial services that only its own machine can reach.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sources {
    /// Machines on the internet.
    Public,
    /// Other machines, on private networks too.
    Remote,
    /// This machine as well, for a cluster that lives on its loopback interface.
    RemoteAndLoopback,
    Any,
}

impl Sources {
    /// For a server that its peers know as `own_host`.
    pub(crate) fn allowed(own_host: &str, allow_untrusted: bool) -> Self {
        let on_loopback =
            own_host == "localhost" || own_host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
        match (allow_untrusted, on_loopback) {
            (true, _) => Self::Any,
            (false, true) => Self::RemoteAndLoopback,
            (false, false) => Self::Remote,
        }
    }

    /// The kind of address that `ip` is, if that kind is refused.
    pub(crate) fn refusal(self, ip: IpAddr) -> Option<&'static str> {
        match ip.to_canonical() {
            _ if self == Self::Any => None,
            ip if ip.is_loopback() => (self != Self::RemoteAndLoopback).then_some("loopback"),
            ip if ip.is_unspecified() => Some("unspecified"),
            ip if ip.is_multicast() => Some("multicast"),
            ip if self == Self::Public && is_private(ip) => Some("private"),
            IpAddr::V4(ip) => ip.is_link_local().then_some("link-local"),
            IpAddr::V6(ip) if ip.is_unicast_link_local() => Some("link-local"),
            IpAddr::V6(ip) if self == Self::Public => self.refusal(relayed_to(ip)?.into()),
            IpAddr::V6(ip) => Self::Remote.refusal(relayed_to(ip)?.into()),
        }
    }
}

/// With the range for carrier-grade NAT, which some clouds and VPNs use for their own services.
fn is_private(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => ip.is_private() || matches!(ip.octets(), [100, 64..128, ..]),
        IpAddr::V6(ip) => ip.is_unique_local(),
    }
}

/// The IPv4 address that a NAT64, IPv4-compatible, 6to4 or Teredo address leads to.
fn relayed_to(ip: Ipv6Addr) -> Option<Ipv4Addr> {
    let join = |high: u16, low: u16| Some(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)));
    match ip.segments() {
        [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0, 0, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => {
            join(high, low)
        }
        [0x2001, 0, .., high, low] => join(!high, !low),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_cluster_on_loopback_copies_from_loopback() {
        let admits = |own: &str, untrusted: bool, source: &str| {
            Sources::allowed(own, untrusted).refusal(source.parse().unwrap()).is_none()
        };
        for source in ["10.0.0.2", "192.0.2.7", "2001:db8::1", "64:ff9b::10.0.0.2"] {
            assert!(admits("10.0.0.1", false, source), "{source}");
        }
        for source in ["127.0.0.1", "::1", "::ffff:127.0.0.9"] {
            assert!(!admits("10.0.0.1", false, source) && admits("127.0.0.1", false, source), "{source}");
        }
        for source in ["169.254.0.1", "fe80::1", "0.0.0.0", "64:ff9b::169.254.0.1", "2002:7f00:1::"] {
            assert!(!admits("localhost", false, source) && admits("10.0.0.1", true, source), "{source}");
        }
    }
}
