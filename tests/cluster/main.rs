//! Integration tests: the real binary under a real Go master, driven as its clients drive it.

#![allow(clippy::unwrap_used)]

mod harness;

mod admin_rpcs;
mod changeover;
mod command_line;
mod connections;
mod durability;
mod erasure;
mod expiry;
mod failing_disks;
mod folders;
#[cfg(feature = "external-tools")]
mod full_disk;
mod gateways;
mod go_clients;
mod healing;
mod heartbeat;
mod http;
mod indexes;
mod judge;
mod kills;
mod large_needles;
mod layers;
mod maintenance;
mod metrics;
mod offline;
mod offset_widths;
mod recovery;
mod reflection;
mod releases;
mod same_files;
mod security;
mod shared_indexes;
mod shipping;
mod signals;
mod tiers;
#[cfg(feature = "external-tools")]
mod tools;
