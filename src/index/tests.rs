use std::collections::HashMap;

use proptest::prelude::*;

use super::*;
use crate::disk::{Folder, faulty::FaultyDisk};

/// How the ids of successive rows are spread.
#[derive(Clone, Copy, Debug)]
enum Ids {
    /// As the master deals them to 64 clients of 4 volumes.
    NearlyInOrder,
    Snowflake,
    Random,
    Descending,
    FewOverwritten,
}

const ALL_IDS: [Ids; 5] =
    [Ids::NearlyInOrder, Ids::Snowflake, Ids::Random, Ids::Descending, Ids::FewOverwritten];

/// Appends of up to `max_size` bytes, one in eight of them followed by a delete of some earlier id or of none.
fn history(ids: Ids, count: u64, max_size: u32, seed: u64) -> Vec<Row> {
    let mut random = fastrand::Rng::with_seed(seed);
    let (mut rows, mut offset) = (Vec::<Row>::new(), 8);
    for n in 0..count {
        let id = NeedleId(match ids {
            Ids::NearlyInOrder => 4 * n + random.u64(..64),
            Ids::Snowflake => (1 << 60) + (n << 26) + random.u64(..1 << 22),
            Ids::Random => random.u64(..),
            Ids::Descending => u64::MAX - n,
            Ids::FewOverwritten => random.u64(..700),
        });
        let extent = Extent { offset, size: random.u32(..=max_size) };
        offset += u64::from(extent.size).next_multiple_of(8) + 32;
        rows.push(Row::put(id, extent));
        if random.u8(..8) == 0 {
            rows.push(Row::delete(NeedleId(rows[random.usize(..rows.len())].id.0 ^ random.u64(..2)), offset));
        }
    }
    rows
}

fn load(rows: &[Row]) -> Index {
    let mut loader = Loader::default();
    loader.extend(rows);
    loader.finish()
}

fn assert_agrees_with_a_plain_map(index: &PagedIndex, rows: &[Row]) {
    let mut model = HashMap::new();
    for row in rows {
        match row.live() {
            Some(extent) => drop(model.insert(row.id, Entry { extent, deleted: false })),
            None => drop(model.entry(row.id).and_modify(|entry: &mut Entry| entry.deleted = true)),
        }
    }
    for id in rows.iter().flat_map(|row| [row.id, NeedleId(row.id.0.wrapping_add(1))]) {
        assert_eq!(index.lookup(id).blocking_entry().unwrap(), model.get(&id).copied(), "needle {id}");
    }

    let count_and_bytes =
        |extents: Vec<Extent>| (extents.len() as u64, extents.iter().map(|e| u64::from(e.size)).sum());
    let (files, file_bytes): (u64, u64) = count_and_bytes(rows.iter().filter_map(|row| row.live()).collect());
    let (live, live_bytes) = count_and_bytes(model.values().filter_map(|entry| entry.live()).collect());
    let max_id = rows.iter().map(|row| row.id).max().unwrap_or_default();
    let expected =
        Totals { files, file_bytes, deleted: files - live, deleted_bytes: file_bytes - live_bytes, max_id };
    assert_eq!(index.totals(), expected);
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(40))]

    #[test]
    fn every_kind_of_index_is_a_plain_map(
        ids in prop::sample::select(&ALL_IDS[..]),
        count in 0..1500u64,
        max_size in prop::sample::select(&[0, 1024, i32::MAX as u32][..]),
        loaded: prop::sample::Index,
        // Never: in memory. Once: a read-only volume's. Often: on disk.
        page_out_every in prop::sample::select(&[None, Some(usize::MAX), Some(50)][..]),
        seed: u64,
    ) {
        let rows = history(ids, count, max_size, seed);
        let (stored, later) = rows.split_at(loaded.index(rows.len() + 1));
        let scratch = Folder::new(FaultyDisk::default().disk(), "/data".into(), None).scratch().unwrap();
        let mut index = PagedIndex::from(load(stored));
        for (step, &row) in later.iter().enumerate() {
            if page_out_every.is_some_and(|every| step % every == 0) {
                for block in index.resident_blocks(usize::MAX) {
                    index.page_out(block.store(&scratch).unwrap());
                }
                prop_assert_eq!(index.resident_bytes(), 0);
            }
            if let Some(block) = index.lookup(row.id).fetch_block().unwrap() {
                index.page_in(block);
            }
            index.apply(row);
        }
        assert_agrees_with_a_plain_map(&index, &rows);
    }
}

#[test]
fn a_long_index_in_random_order_loads_in_several_rounds() {
    let rows = history(Ids::Random, 140_000, 1024, 1);
    assert_agrees_with_a_plain_map(&load(&rows).into(), &rows);
}

#[test]
fn a_usual_volume_takes_under_seven_bytes_a_needle() {
    let index = load(&history(Ids::NearlyInOrder, 50_000, 16 << 10, 1));
    let needles = index.totals().files as usize;
    assert!(index.heap_len() < 7 * needles, "{} bytes for {needles} needles", index.heap_len());
}
