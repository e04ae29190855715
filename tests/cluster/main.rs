//! Integration tests: the real binary under a real Go master, driven as its clients drive it.

#![allow(clippy::unwrap_used)]

mod harness;

mod admin_rpcs;
mod durability;
mod expiry;
mod folders;
mod go_clients;
mod heartbeat;
mod http;
mod large_needles;
mod offset_widths;
mod reflection;
mod same_files;
mod signals;
mod torn_tails;
