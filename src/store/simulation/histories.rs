//! Histories that once broke a promise. Where the break needed a certain tear or a fault at a certain call, all are
//! tried, so that the test goes on finding it when the code makes other calls.

use std::io::ErrorKind;

use super::{
    History,
    action::{
        Action::{self, *},
        Blob::*,
        Change::{self, *},
        EcStep::*,
        Kind,
        PlainStep::*,
        Survivors,
    },
};
use crate::{
    disk::faulty::Fault,
    format::Version,
    volume::Durability::{Synced, Written},
};

const V3: Kind = Kind { version: Version::V3, has_ttl: false, ratio: (1, 1) };
const V2: Kind = Kind { version: Version::V2, ..V3 };
const WITH_TTL: Kind = Kind { has_ttl: true, ..V3 };
const NOTHING_SURVIVES: Action = PowerCut(Survivors::Exactly(0));

fn changes<const N: usize>(changes: [Change; N]) -> Action {
    Plain(0, Changes(changes.into()))
}

/// Plays the `actions` on a server with one new volume.
async fn play(kind: Kind, actions: &[Action]) {
    play_with("-offsetBytes=5", kind, actions).await;
}

async fn play_with(flag: &'static str, kind: Kind, actions: &[Action]) {
    let actions = [&[Start, Create(0, kind)], actions].concat();
    let history = History { flags: vec![flag], actions };
    if let Err(violation) = history.play().await {
        panic!("{violation}, {history}");
    }
}

/// Cuts the power after the `last` changes, with a sector's end at each place in their first `len` bytes, and with
/// each choice of what reaches the device.
async fn tear(kind: Kind, len: usize, last: Action) {
    for (before_sector_end, survivors) in
        (0..len).step_by(8).flat_map(|at| (0..32).map(move |bits| (at, bits)))
    {
        let synced = changes([Put(1, Noise(30), Synced), Put(2, Noise(400 - before_sector_end), Synced)]);
        let cut = PowerCut(Survivors::Exactly(survivors));
        let vacuum = [Plain(0, Compact), Plain(0, Commit)];
        play(kind, &[&[synced, Plain(0, BackgroundSync), last.clone(), cut, Start][..], &vacuum].concat())
            .await;
    }
}

#[tokio::test]
async fn a_torn_append_time_does_not_pass_for_an_old_one() {
    // Of this length, so that a sector can end after the time's first byte.
    tear(WITH_TTL, 80, changes([Put(1, Noise(23), Written)])).await;
}

#[tokio::test]
async fn a_version_2_header_followed_by_zeros_is_no_record() {
    tear(V2, 48, changes([Put(1, Noise(20), Written)])).await;
}

#[tokio::test]
async fn a_tombstone_without_a_cookie_is_never_an_empty_file() {
    // Without the write that it deletes.
    for survivors in 0..256 {
        let unsynced = [changes([Put(1, Noise(1000), Written)]), changes([Delete(1, Written)])];
        play(V3, &[&unsynced[..], &[PowerCut(Survivors::Exactly(survivors)), Start]].concat()).await;
    }
    // With a sector's end just before the size in its index entry, which is the 181st.
    for survivors in 0..64 {
        let filler = Plain(0, Changes((1..=180).map(|id| Put(id, Noise(1), Written)).collect()));
        let cut = PowerCut(Survivors::Exactly(survivors));
        play(V3, &[filler, Plain(0, BackgroundSync), changes([Delete(1, Written)]), cut, Start]).await;
    }
}

#[tokio::test]
async fn a_repair_that_fails_is_made_at_the_next_start() {
    for (calls, survivors) in (0..24).flat_map(|calls| [0b11_1101, 0b11_1011].map(|bits| (calls, bits))) {
        play(
            V3,
            &[
                changes([Put(1, Noise(30), Synced)]),
                Plain(0, BackgroundSync),
                changes([Put(1, Noise(1200), Written), Put(2, Noise(30), Written)]),
                PowerCut(Survivors::Exactly(survivors)),
                Inject(calls, Fault::Once(ErrorKind::StorageFull)),
                Start,
                Kill,
                Start,
            ],
        )
        .await;
    }
}

#[tokio::test]
async fn a_volume_does_not_fall_behind_its_own_shards() {
    play(
        V3,
        &[
            changes([Put(1, Noise(30), Synced), Put(2, Noise(30), Synced)]),
            changes([Delete(1, Written)]),
            Ec(0, Encode),
            NOTHING_SURVIVES,
            Start,
            Ec(0, Decode),
        ],
    )
    .await;
}

#[tokio::test]
async fn records_inside_a_torn_upload_are_not_adopted() {
    for (kind, survivors) in [V2, V3].into_iter().flat_map(|kind| (0..64).map(move |bits| (kind, bits))) {
        play(
            kind,
            &[
                changes([Put(2, Noise(600), Written), Put(1, Noise(23), Written)]),
                changes([Put(1, Noise(64), Synced)]),
                Plain(0, BackgroundSync),
                changes([Put(3, OwnRecords { skip: 0, len: 900 }, Written)]),
                PowerCut(Survivors::Exactly(survivors)),
                Start,
            ],
        )
        .await;
    }
}

#[tokio::test]
async fn a_failed_write_of_the_note_does_not_leave_later_writes_without_one() {
    for (calls, survivors) in (2..5).flat_map(|calls| {
        (0..8u32).flat_map(move |torn| (3..16).map(move |lost| (calls, !(torn | 1 << lost))))
    }) {
        play(
            V3,
            &[
                Inject(calls, Fault::Once(ErrorKind::Other)),
                changes([Put(1, Noise(30), Synced)]),
                changes([Put(1, Noise(600), Written)]),
                PowerCut(Survivors::Exactly(survivors)),
                Start,
            ],
        )
        .await;
    }
}

#[tokio::test]
async fn an_empty_file_whose_record_was_replaced_stays_one() {
    for survivors in 0..256 {
        play(
            V3,
            &[
                changes([Put(1, Noise(0), Written)]),
                PowerCut(Survivors::Exactly(survivors % 16)),
                Start,
                Plain(0, BackgroundSync),
                changes([Put(2, Noise(0), Written)]),
                PowerCut(Survivors::Exactly(survivors / 16)),
                Start,
            ],
        )
        .await;
    }
}

#[tokio::test]
async fn a_change_that_is_torn_beside_abandoned_shards_leaves_the_volume_writable() {
    let last = [Delete(1, Written), Put(1, Noise(0), Written), Put(3, Noise(30), Written)];
    for (change, survivors) in last.into_iter().flat_map(|change| (0..16).map(move |bits| (change, bits))) {
        play(
            V2,
            &[
                changes([Put(1, Noise(30), Written), Put(2, Noise(30), Written)]),
                Ec(0, Encode),
                Ec(0, Resume),
                changes([change]),
                PowerCut(Survivors::Exactly(survivors)),
                Start,
            ],
        )
        .await;
    }
}

#[tokio::test]
async fn a_torn_write_and_its_delete_make_no_empty_file() {
    for survivors in 0..256 {
        let unsynced = changes([Put(1, Noise(76), Written), Delete(1, Written)]);
        play(V3, &[unsynced, PowerCut(Survivors::Exactly(survivors)), Start]).await;
    }
}

#[tokio::test]
async fn half_a_delete_mark_does_not_change_the_width_of_a_sorted_index() {
    for calls in 0..10 {
        play_with(
            "-offsetBytes=4",
            V3,
            &[
                changes([Put(1, Noise(47), Written), Put(5, Noise(33), Written)]),
                Ec(0, Encode),
                Ec(0, MountShards),
                Ec(0, DeleteSource),
                Inject(calls, Fault::Stop),
                changes([Delete(5, Written)]),
                Kill,
                Start,
            ],
        )
        .await;
    }
}

#[tokio::test]
async fn a_delete_beside_a_torn_write_does_not_keep_shards_from_being_decoded() {
    // The sector that is lost has the tombstone, or lies before it.
    for (lost, delete_at) in (0..8).flat_map(|lost| [1, 2].map(|at| (lost, at))) {
        let mut unsynced =
            vec![Put(2, Noise(600), Written), Put(3, Noise(900), Written), Put(4, Noise(30), Written)];
        unsynced.insert(delete_at, Delete(9, Written));
        play(
            V3,
            &[
                changes([Put(1, Noise(30), Synced), Put(9, Noise(30), Synced)]),
                Plain(0, BackgroundSync),
                Plain(0, Changes(unsynced)),
                PowerCut(Survivors::Exactly(!(1 << lost))),
                Start,
                Ec(0, Encode),
                Ec(0, MountShards),
                Ec(0, DeleteSource),
                Ec(0, Decode),
            ],
        )
        .await;
    }
}

#[tokio::test]
async fn a_tail_of_zeros_does_not_pass_for_the_padding_of_shards() {
    // The new length alone survives, whichever choice that is.
    for survivor in 0..12 {
        play(
            V3,
            &[
                changes([Put(1, Noise(30), Written)]),
                Ec(0, Encode),
                Ec(0, Resume),
                changes([Put(2, Noise(30), Synced)]),
                changes([Put(3, Noise(100), Written)]),
                PowerCut(Survivors::Exactly(1 << survivor)),
                Start,
            ],
        )
        .await;
    }
}

/// Plays the `actions` with a fault at each of the first `calls` in turn, which strikes after the `before`.
async fn fail(calls: usize, fault: Fault, before: &[Action], actions: &[Action]) {
    for call in 0..calls {
        play(V3, &[before, &[Inject(call, fault)], actions].concat()).await;
    }
}

#[tokio::test]
async fn a_decided_swap_is_finished_although_a_power_cut_has_shortened_the_old_dat() {
    let garbage = changes([Put(9, Noise(64), Synced), Put(9, Noise(1586), Written)]);
    let before = [garbage, Plain(0, Compact), changes([Put(4, Noise(43), Written)])];
    for survivors in 0..8 {
        fail(30, Fault::Stop, &before, &[Plain(0, Commit), PowerCut(Survivors::Exactly(survivors)), Start])
            .await;
    }
}

#[tokio::test]
async fn a_delete_is_durable_in_a_journal_whose_creation_has_failed() {
    let files = changes([Put(10, Noise(251), Written), Put(7, Noise(47), Written)]);
    let encoded = [files, Ec(0, Encode), Ec(0, MountShards), Ec(0, DeleteSource)];
    let deletes = [changes([Delete(10, Written), Delete(7, Synced)]), NOTHING_SURVIVES, Start];
    fail(10, Fault::Once(ErrorKind::StorageFull), &encoded, &deletes).await;
}

#[tokio::test]
async fn a_source_is_recovered_before_it_is_hidden() {
    let encoded =
        [changes([Put(10, Noise(87), Synced), Put(12, Noise(64), Synced)]), Ec(0, Encode), Ec(0, Resume)];
    for survivors in 0..32 {
        let cut = [changes([Put(12, Noise(64), Written)]), PowerCut(Survivors::Exactly(survivors)), Start];
        let later = [Kill, Start, changes([Delete(10, Written)]), NOTHING_SURVIVES, Start];
        play(V3, &[&encoded[..], &cut, &later].concat()).await;
    }
}

#[tokio::test]
async fn a_decode_that_has_failed_before_its_note_still_outlasts_a_torn_overwrite() {
    let encoded = [changes([Put(15, Noise(11), Synced)]), Ec(0, Encode), NOTHING_SURVIVES, Start];
    for survivors in 0..16 {
        let writes = [changes([Put(10, Noise(300), Synced)]), changes([Put(10, Noise(300), Written)])];
        let cut = [PowerCut(Survivors::Exactly(survivors)), Start];
        let after = [&[Ec(0, Decode), Ec(0, DeleteShards)][..], &writes, &cut].concat();
        fail(40, Fault::Once(ErrorKind::StorageFull), &encoded, &after).await;
    }
}

#[tokio::test]
async fn a_hole_in_unsynced_entries_casts_no_doubt_on_an_older_gap() {
    let round = |seed| {
        let writes = [Put(11, Noise(714), Written), Put(6, Noise(20), Written), Put(5, Noise(64), Written)];
        [changes(writes), PowerCut(Survivors::Random { percent: 60, seed }), Start]
    };
    for seed in 0..200 {
        play(V3, &[round(seed), round(seed + 1000), round(seed + 2000)].concat()).await;
    }
}

#[tokio::test]
async fn a_decode_finds_a_tombstone_behind_the_zeros_of_torn_records() {
    let synced = changes([Put(2, Noise(64), Synced), Put(14, Noise(34), Synced)]);
    let ending = [changes([Delete(14, Synced)]), Ec(0, Encode), Ec(0, Resume), Ec(0, Decode)];
    for (len, survivors) in (200..360).step_by(8).flat_map(|len| (0..16).map(move |bits| (len, bits))) {
        let writes = changes([Put(3, Noise(len), Written), Delete(2, Written), Put(6, Noise(871), Written)]);
        let cut = [synced.clone(), writes, PowerCut(Survivors::Exactly(survivors)), Start];
        play(V2, &[&cut[..], &ending].concat()).await;
    }
}
