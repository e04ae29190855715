//! One volume's Reed-Solomon shards, as far as this server has them. `docs/erasure-coding.md` describes the files.
//!
//! Everything starts from an [`Inventory`] of what the folders hold. Jobs write under temporary names, so one
//! that fails or is cancelled leaves nothing behind.

mod ancestry;
mod arrival;
mod audit;
mod blame;
mod blocks;
mod codec;
mod decode;
mod encode;
mod entries;
mod error;
mod files;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod holding;
mod index;
mod inventory;
mod journal;
mod lineage;
mod local;
mod mounted;
mod plain;
mod plan;
mod rebuild;
mod scrub;
mod sums;
mod sweep;
#[cfg(test)]
mod tests;

pub(crate) use arrival::Arrival;
pub(crate) use blocks::Block;
pub(crate) use codec::Recipe;
pub(crate) use encode::{Original, encode};
pub(crate) use error::Error;
pub(crate) use files::ShardFiles;
pub(crate) use holding::Holding;
pub(crate) use index::SortedIndex;
pub(crate) use inventory::{Disposal, Inventory};
pub(crate) use journal::Journal;
pub(crate) use lineage::{Lineage, PlainCopy};
pub(crate) use mounted::{EncodedVolume, Shard};
pub(crate) use plan::{Step, plan};
pub(crate) use scrub::Findings;

type Result<T> = std::result::Result<T, Error>;
