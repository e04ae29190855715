use std::io::ErrorKind;

use futures_util::{StreamExt, future::join_all};

use super::*;
use crate::{disk::faulty::Fault, format::needle::Damage};

#[tokio::test]
async fn writes_overwrites_and_deletes_outlast_a_restart_in_every_format() {
    for version in [Version::V1, Version::V2, Version::V3] {
        for width in OffsetWidth::ALL {
            let (disk, volume) = create_as(blueprint(version, width));
            for (id, data) in [(1, "one"), (2, "two"), (3, ""), (1, "uno")] {
                assert_eq!(put(&volume, id, data.as_bytes()).await, Written::Stored);
            }
            assert!(delete(&volume, 2).await.is_some());
            assert_eq!((delete(&volume, 2).await, delete(&volume, 9).await), (None, None));

            let reopened = open(&disk.after_kill());
            for volume in [&volume, &reopened] {
                assert_eq!(contents(volume).await, model([(1, "uno"), (3, "")]));
                let Status { totals, idx_len, .. } = volume.status();
                assert_eq!((totals.files, totals.deleted, idx_len), (4, 2, 5 * width.row_len() as u64));
            }
        }
    }
}

#[tokio::test]
async fn changes_that_arrive_together_share_two_writes_and_one_sync() {
    let (disk, volume) = create();
    disk.inject(3, Fault::Stop);
    let writes = (1..=50).map(|id| volume.write(needle(id, b"data"), Durability::Synced));
    assert!(join_all(writes).await.iter().all(Result::is_ok));
    assert_eq!(contents(&open(&disk.after_power_cut())).await.len(), 50);
}

#[tokio::test]
async fn changes_to_one_needle_keep_their_order_within_a_batch() {
    let (_, volume) = create();
    let write = |data: &[u8]| volume.write(needle(1, data), Durability::Written);
    let (first, same, deleted, last) =
        tokio::join!(write(b"a"), write(b"a"), volume.delete(tombstone(1), Durability::Written), write(b"b"));
    assert_eq!(
        [first, same, last].map(Result::unwrap),
        [Written::Stored, Written::Unchanged, Written::Stored]
    );
    assert!(deleted.unwrap().is_some());
    assert_eq!(contents(&volume).await, model([(1, "b")]));
}

#[tokio::test]
async fn a_new_name_is_a_change_and_a_new_time_is_not() {
    let (_, volume) = create();
    let write = |name: &'static str, seconds| {
        let meta = Meta { name: Some(name.into()), last_modified: Some(seconds), ..Meta::default() };
        volume
            .write(NewNeedle::new(NeedleId(1), COOKIE, vec!["x".into()], meta).unwrap(), Durability::Written)
    };
    assert_eq!(write("a", 1).await.unwrap(), Written::Stored);
    assert_eq!(write("a", 2).await.unwrap(), Written::Unchanged);
    assert_eq!(write("b", 2).await.unwrap(), Written::Stored);
}

#[tokio::test]
async fn another_cookie_neither_reads_nor_overwrites_even_an_empty_or_deleted_needle() {
    let (_, volume) = create();
    put(&volume, 1, b"").await;
    let read = volume.read(NeedleId(1), Some(Cookie(1)), ReadOptions::default()).await;
    assert!(matches!(read, Err(ReadError::WrongCookie)));
    delete(&volume, 1).await;
    let mut intruder = needle(1, b"mine");
    intruder.cookie = Cookie(1);
    assert!(matches!(volume.write(intruder, Durability::Written).await, Err(WriteError::WrongCookie(_))));
}

#[tokio::test]
async fn a_large_needle_holds_back_its_last_piece_if_the_checksum_fails() {
    let (disk, volume) = create();
    let data: Vec<u8> = (0..3_000_000u32).map(|n| (n % 251) as u8).collect();
    put(&volume, 1, &data).await;
    assert_eq!(get(&volume, 1).await.unwrap(), data);

    disk.edit(DAT, |dat| dat[100] ^= 1);
    let stored = volume.read(NeedleId(1), None, ReadOptions::default()).await.unwrap().data;
    let mut pieces: Vec<_> = stored.stream(0..stored.len()).collect().await;
    assert!(matches!(pieces.pop(), Some(Err(ReadError::Damaged { damage: Damage::Checksum { .. }, .. }))));
    assert!(pieces.into_iter().map(|piece| piece.unwrap().len()).sum::<usize>() < data.len());
    assert_eq!(put(&volume, 1, &data).await, Written::Stored, "the same upload replaces a rotten copy");
}

#[tokio::test]
async fn marks_decide_what_is_taken_and_outlast_a_restart_only_if_asked() {
    let (disk, volume) = create();
    put(&volume, 1, b"one").await;
    let refused = |outcome| matches!(outcome, Err(WriteError::ReadOnly(_)));

    volume.mark(Access::ReadOnly, false).unwrap();
    assert!(refused(volume.delete(tombstone(1), Durability::Written).await.map(drop)));
    assert_eq!(open(&disk.after_kill()).status().access, Access::Writable);

    volume.mark(Access::DeleteOnly, true).unwrap();
    let volume = open(&disk.after_kill());
    assert!(refused(volume.write(needle(2, b"two"), Durability::Written).await.map(drop)));
    assert!(delete(&volume, 1).await.is_some());
    volume.mark(Access::Writable, true).unwrap();
    assert_eq!(put(&volume, 2, b"two").await, Written::Stored);
}

#[tokio::test]
async fn a_failed_append_is_undone_at_whichever_step_it_fails() {
    for step in 0..3 {
        let (disk, volume) = create();
        put(&volume, 1, b"old").await;
        disk.inject(step, Fault::Once(ErrorKind::StorageFull));
        assert!(volume.write(needle(1, &[7; 500]), Durability::Synced).await.is_err());
        put(&volume, 2, b"two").await;
        for volume in [&volume, &open(&disk.after_kill())] {
            assert_eq!(contents(volume).await, model([(1, "old"), (2, "two")]), "step {step}");
        }
    }
}

#[tokio::test]
async fn an_append_that_cannot_be_undone_halts_the_volume_until_it_is_marked_writable() {
    let (disk, volume) = create();
    put(&volume, 1, b"one").await;
    disk.inject(0, Fault::Stop);
    assert!(volume.write(needle(2, b"two"), Durability::Synced).await.is_err());
    assert!(volume.status().is_read_only());
    assert!(volume.mark(Access::Writable, false).is_err());

    disk.inject(usize::MAX, Fault::Stop);
    volume.mark(Access::Writable, false).unwrap();
    put(&volume, 3, b"three").await;
    assert_eq!(contents(&open(&disk.after_kill())).await, model([(1, "one"), (3, "three")]));
}

#[tokio::test]
async fn a_paged_index_takes_changes_and_is_rebuilt_when_a_page_rots() {
    let (disk, volume) = create();
    for (id, data) in [(1, "one"), (2, "two"), (4, "four")] {
        put(&volume, id, data.as_bytes()).await;
    }
    let volume = open(&disk);
    volume.page_out_index().unwrap();
    put(&volume, 3, b"three").await;
    delete(&volume, 2).await;
    volume.page_out_index().unwrap();
    let expected = model([(1, "one"), (3, "three"), (4, "four")]);
    assert_eq!((volume.status().index_bytes, contents(&volume).await), (0, expected.clone()));

    disk.edit_nameless(|pages| pages.fill(0xff));
    assert!(matches!(get(&volume, 1).await, Err(ReadError::Disk(_))));
    assert!(volume.has_lost_a_page());
    volume.reload().unwrap();
    assert_eq!(contents(&volume).await, expected);
}
