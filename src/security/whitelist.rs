//! The addresses that may write.

use std::net::IpAddr;

use ipnet::IpNet;
use tracing::warn;

use super::SecurityError;

/// An empty whitelist admits everyone.
pub(super) struct Whitelist(Vec<IpNet>);

impl Whitelist {
    /// A bad entry admits nobody and is skipped, unless skipping would leave the list empty, and so open.
    pub(super) fn parse(entries: &[&str]) -> Result<Self, SecurityError> {
        let ranges: Vec<_> = entries.iter().filter_map(|entry| range(entry)).collect();
        if ranges.is_empty() && !entries.is_empty() {
            return Err(SecurityError::Whitelist(entries.join(",")));
        }
        for entry in entries.iter().filter(|entry| !entry.trim().is_empty() && range(entry).is_none()) {
            warn!("skipping the whitelist entry {entry:?}, which is not an IP address or a CIDR range");
        }
        Ok(Self(ranges))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn admits(&self, peer: IpAddr) -> bool {
        // A listener on `::` sees IPv4 clients as `::ffff:a.b.c.d`.
        self.is_empty() || self.0.iter().any(|range| range.contains(&peer.to_canonical()))
    }
}

fn range(entry: &str) -> Option<IpNet> {
    let entry = entry.trim();
    entry.parse().ok().or_else(|| Some(entry.parse::<IpAddr>().ok()?.to_canonical().into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_and_ranges_of_both_families_match() {
        let whitelist =
            Whitelist::parse(&["192.0.2.7", " 10.1.2.3/16", "2001:DB8::/32", "typo", ""]).unwrap();
        for peer in ["192.0.2.7", "::ffff:192.0.2.7", "10.1.255.1", "2001:db8::9"] {
            assert!(whitelist.admits(peer.parse().unwrap()), "{peer}");
        }
        for peer in ["192.0.2.8", "10.2.0.1", "127.0.0.1", "::1"] {
            assert!(!whitelist.admits(peer.parse().unwrap()), "{peer}");
        }
    }

    #[test]
    fn only_a_list_left_empty_on_purpose_admits_everyone() {
        assert!(Whitelist::parse(&[]).unwrap().admits([203, 0, 113, 1].into()));
        for entries in [&["10.0.0.0/33"][..], &["localhost"], &["", ""]] {
            assert!(Whitelist::parse(entries).is_err(), "{entries:?}");
        }
    }
}
