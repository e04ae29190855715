//! Integration tests: the real binary under a real Go master, driven as its clients drive it.

#![allow(clippy::unwrap_used)]

mod harness;

mod durability;
