//! The default of `-ip`.

use std::net::IpAddr;

/// This host's address. It is also the server's identity at the master, so it must be the one that
/// `weed volume` would pick here.
pub(super) fn detect_address() -> String {
    let mut interfaces = if_addrs::get_if_addrs().unwrap_or_default();
    interfaces.sort_by_key(|interface| interface.index);
    choose(&interfaces.iter().map(if_addrs::Interface::ip).collect::<Vec<_>>())
}

/// The first IPv4 address that is not loopback, else the first such IPv6 address that needs no zone.
fn choose(addresses: &[IpAddr]) -> String {
    let usable = addresses.iter().filter(|address| match address {
        IpAddr::V4(address) => !address.is_loopback(),
        IpAddr::V6(address) => !address.is_loopback() && !address.is_unicast_link_local(),
    });
    usable.min_by_key(|address| address.is_ipv6()).map_or_else(|| "localhost".to_owned(), IpAddr::to_string)
}

#[cfg(test)]
mod tests {
    #[test]
    fn ipv4_comes_first_and_loopback_never() {
        let choose =
            |list: &str| super::choose(&list.split(' ').map(|ip| ip.parse().unwrap()).collect::<Vec<_>>());
        assert_eq!(choose("127.0.0.1 2001:db8::1 192.0.2.7 192.0.2.1"), "192.0.2.7");
        assert_eq!(choose("::1 fe80::1 2001:db8::1"), "2001:db8::1");
        assert_eq!(choose("127.0.0.1 ::1 fe80::1"), "localhost");
    }
}
