//! Clusters that go from Go to us and back, while a client keeps a ledger of what it was told.

mod client;
mod footprint;
mod ledger;
mod releases;
mod site;
mod week;
