//! One test for each way in which shards can be found at start.

use std::{
    ops::Range,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use super::*;
use crate::{
    disk::Stat,
    erasure::sums::Sums,
    format::{EcShardConfig, ShardSet, VolumeInfo},
};

const DAT_LEN: u64 = 25 * MIB;
const SHARD_LEN: u64 = 3 * MIB;
const CONFIG: EcShardConfig =
    EcShardConfig { data_shards: 10, parity_shards: 4, block_size: SHARD_LEN as i64, encode_ts_ns: 1000 };
const NOTHING: Step = Step {
    discard: false,
    delete_empty: ShardSet(0),
    delete_stub: false,
    copy_index: false,
    hide_dat: false,
};
const HIDE: Step = Step { hide_dat: true, ..NOTHING };
const DISCARD: Step = Step { discard: true, ..NOTHING };

fn at(minute: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_mins(minute)
}

fn stat(len: u64, minute: u64) -> Stat {
    Stat { len, modified: at(minute), identity: Default::default() }
}

fn disk(id: u32) -> Holding {
    let files = files(&FaultyDisk::default(), id);
    Holding {
        files,
        shards: [].into(),
        indexes: vec![],
        has_deletes: false,
        dat: None,
        info: None,
        sums: None,
        has_stale_sums: false,
    }
}

/// The shards are written in minute 100.
impl Holding {
    fn shards(mut self, ids: Range<u32>, len: u64) -> Self {
        self.shards.extend(ids.map(|id| (id.try_into().unwrap(), stat(len, 100))));
        self
    }

    fn ecx(mut self) -> Self {
        self.indexes.push((self.files.in_data_dir("ecx"), stat(170, 100)));
        self
    }

    fn vif(self, config: EcShardConfig) -> Self {
        let info =
            VolumeInfo { dat_file_size: DAT_LEN as i64, ec_shard_config: Some(config), ..Default::default() };
        Self { info: Some(info), ..self }
    }

    fn ecsum(self, config: EcShardConfig) -> Self {
        Self { sums: Some(Ok(Sums::checked(config, 16 * MIB, [].into(), None))), ..self }
    }

    fn encoded(self, ids: Range<u32>) -> Self {
        self.shards(ids, SHARD_LEN).ecx().vif(CONFIG)
    }

    fn dat(self, len: u64) -> Self {
        Self { dat: Some(stat(len, 90)), ..self }
    }
}

fn inventory<const N: usize>(holdings: [Holding; N]) -> Inventory {
    Inventory { name: name(), holdings: holdings.into(), unreadable: None, outranked: vec![] }
}

/// The steps, and how many shards of the current encode can be mounted as the files are.
fn planned<const N: usize>(holdings: [Holding; N]) -> (Vec<Step>, usize) {
    planned_beside(Lineage::Source, holdings)
}

fn planned_beside<const N: usize>(lineage: Lineage, holdings: [Holding; N]) -> (Vec<Step>, usize) {
    let inventory = inventory(holdings);
    let with_dat = inventory.holdings.iter().filter(|holding| holding.dat.is_some());
    let mut plain = Vec::from_iter(with_dat.map(|holding| PlainCopy::agreeing(holding.files.clone())));
    plain.iter_mut().for_each(|copy| copy.lineage = lineage);
    let complete = inventory.current().map(|holding| inventory.complete_in(holding).len()).sum();
    (plan(&inventory, &plain, at(110)), if inventory.index().is_ok() { complete } else { 0 })
}

#[test]
fn shards_without_a_dat_are_never_deleted() {
    assert_eq!(planned([disk(0).encoded(3..4)]), (vec![NOTHING], 1));
    assert_eq!(planned([disk(0).shards(0..14, SHARD_LEN).vif(CONFIG)]), (vec![NOTHING], 0));
    assert_eq!(planned([disk(0).encoded(0..2).shards(2..5, MIB)]), (vec![NOTHING], 2));
}

#[test]
fn complete_shards_hide_the_dat_beside_them_however_few() {
    assert_eq!(planned([disk(0).encoded(0..3).dat(DAT_LEN)]), (vec![HIDE], 3));
    assert_eq!(planned([disk(0).encoded(0..13).shards(13..14, 1).dat(DAT_LEN)]), (vec![HIDE], 13));
}

#[test]
fn a_dat_is_hidden_only_if_it_has_nothing_that_the_shards_lack() {
    use Lineage::*;
    let hides = |lineage| planned_beside(lineage, [disk(0).encoded(0..14).dat(DAT_LEN)]).0 == [HIDE];
    assert_eq!([Source, Part, Earlier].map(hides), [true; 3]);
    assert_eq!([Grown, SameRevision, Later, Unproven].map(hides), [false; 4]);
}

#[test]
fn an_unfinished_encode_gives_way_to_its_source() {
    assert_eq!(planned([disk(0).shards(0..14, MIB).ecx().dat(DAT_LEN)]).0, [DISCARD]);
    assert_eq!(planned([disk(0).shards(0..9, SHARD_LEN).vif(CONFIG).dat(DAT_LEN)]).0, [DISCARD]);
}

#[test]
fn a_dat_that_is_not_the_whole_source_proves_nothing() {
    assert_eq!(planned([disk(0).shards(0..9, SHARD_LEN).vif(CONFIG).dat(MIB)]).0, [NOTHING]);
    let with_deletes = Holding { has_deletes: true, ..disk(1).encoded(0..3) };
    assert_eq!(planned([disk(0).dat(DAT_LEN), with_deletes]), (vec![NOTHING, NOTHING], 3));
}

#[test]
fn shards_on_another_disk_than_the_dat_stay() {
    assert_eq!(planned([disk(0).dat(DAT_LEN), disk(1).encoded(0..9)]), (vec![NOTHING; 2], 9));
    let spread = [disk(0).dat(DAT_LEN), disk(1).encoded(0..5), disk(2).encoded(5..10)];
    assert_eq!(planned(spread), (vec![NOTHING; 3], 10));
}

#[test]
fn an_index_on_another_disk_is_copied_to_the_shards() {
    let spread = [disk(0).vif(CONFIG), disk(1).ecx(), disk(2).shards(0..7, SHARD_LEN)];
    assert_eq!(planned(spread), (vec![NOTHING, NOTHING, Step { copy_index: true, ..NOTHING }], 7));
}

#[test]
fn a_folder_without_a_vif_goes_by_another_folders() {
    let spread = [
        disk(0).vif(CONFIG),
        disk(1).shards(0..7, SHARD_LEN).ecx().ecsum(EcShardConfig { encode_ts_ns: 0, ..CONFIG }),
    ];
    assert_eq!(planned(spread), (vec![NOTHING, Step { copy_index: true, ..NOTHING }], 7));
}

#[test]
fn an_empty_dat_never_costs_a_shard() {
    let delete = Step { delete_stub: true, ..HIDE };
    assert_eq!(planned([disk(0).encoded(0..2).dat(8)]), (vec![delete], 2));
    assert_eq!(planned([disk(0).vif(CONFIG).dat(0), disk(1).encoded(0..2)]), (vec![delete, NOTHING], 2));
    assert_eq!(planned([disk(0).shards(0..2, SHARD_LEN).dat(8)]).0, [HIDE]);
    // Every file has been deleted, and the volume vacuumed.
    assert_eq!(planned_beside(Lineage::Later, [disk(0).encoded(0..14).dat(8)]).0, [NOTHING]);
}

#[test]
fn an_empty_shard_is_ignored_and_deleted_after_an_hour() {
    assert_eq!(planned([disk(0).encoded(0..2).shards(2..3, 0)]), (vec![NOTHING], 2));
    let later = plan(&inventory([disk(0).encoded(0..2).shards(2..3, 0)]), &[], at(161));
    assert_eq!(later, [Step { delete_empty: ShardSet(0b100), ..NOTHING }]);
}

#[test]
fn shards_of_an_earlier_encode_are_kept_apart() {
    let earlier = || disk(0).shards(0..4, SHARD_LEN).vif(EcShardConfig { encode_ts_ns: 999, ..CONFIG });
    assert_eq!(planned([earlier(), disk(1).encoded(4..6)]), (vec![NOTHING; 2], 2));
    assert_eq!(
        planned([earlier().ecx(), disk(1).shards(4..6, SHARD_LEN).vif(CONFIG)]),
        (vec![NOTHING; 2], 0)
    );
}

#[test]
fn the_ecsum_names_the_layout_if_the_vif_does_not_or_names_another() {
    let without_vif = inventory([disk(0).shards(0..2, SHARD_LEN).ecx().ecsum(CONFIG)]);
    assert_eq!(without_vif.encoding().block_len, Some(SHARD_LEN));
    for block_size in [0, 7 * MIB as i64] {
        let damaged = disk(0).encoded(0..2).vif(EcShardConfig { block_size, ..CONFIG }).ecsum(CONFIG);
        assert_eq!(inventory([damaged]).encoding().block_len, Some(SHARD_LEN));
    }
}

#[test]
fn enough_shards_of_one_length_outvote_the_vif() {
    let rows = EcShardConfig { block_size: 0, ..CONFIG };
    for config in [rows, CONFIG] {
        assert_eq!(planned([disk(0).shards(0..10, 2 * MIB).ecx().vif(config)]), (vec![NOTHING], 10));
        assert_eq!(planned([disk(0).shards(0..9, 2 * MIB).ecx().vif(config)]), (vec![NOTHING], 0));
    }
}
