use std::time::{Duration, SystemTime};

use bytes::Bytes;
use proptest::{collection::vec, option, prelude::*};

use super::*;
use crate::format::{Cookie, Crc, NeedleId, Ttl};

const COOKIE: Cookie = Cookie(0x6370_37d6);

fn encode(needle: &NewNeedle, version: Version, append_at_ns: u64) -> Bytes {
    let mut records = Records::default();
    records.push(needle, version, append_at_ns);
    records.into_pieces().concat().into()
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn any_version() -> impl Strategy<Value = Version> {
    (1..=3u32).prop_map(|number| Version::from_number(number).unwrap())
}

fn any_meta() -> impl Strategy<Value = Meta> {
    let text = |max: usize| option::of(vec(any::<u8>(), 0..=max).prop_map(Bytes::from));
    let ttl = option::of(any::<[u8; 2]>().prop_map(Ttl::from_bytes));
    (text(255), text(255), option::of(0..1u64 << 40), ttl, text(600), any::<[bool; 2]>()).prop_map(
        |(name, mime, last_modified, ttl, pairs, [compressed, chunk_manifest])| Meta {
            name,
            mime,
            last_modified,
            ttl,
            pairs,
            compressed,
            chunk_manifest,
        },
    )
}

#[test]
fn an_upload_and_its_tombstone_have_the_released_layout() {
    let meta = Meta {
        name: Some("h.txt".into()),
        mime: Some("text/plain".into()),
        last_modified: Some(0x6b29_43fc),
        ttl: Some("3m".parse().unwrap()),
        ..Meta::default()
    };
    let needle = NewNeedle::new(NeedleId(1), COOKIE, vec!["hel".into(), "lo\n".into()], meta).unwrap();
    assert_eq!(
        hex(&encode(&needle, Version::V3, 0x18f3_4e0c_a70a_4e36)),
        "637037d60000000000000001000000230000000668656c6c6f0a1e05682e7478740a746578742f706c61696e\
         006b2943fc0301353dd8be18f34e0ca70a4e3600"
    );
    let tombstone = NewNeedle::tombstone(NeedleId(1), COOKIE, needle.checksum());
    assert_eq!(
        hex(&encode(&tombstone, Version::V3, 0x18f3_4e0c_aa2a_a1e7)),
        "637037d6000000000000000100000000353dd8be18f34e0caa2aa1e700000000"
    );
}

#[test]
fn an_aligned_record_is_padded_with_eight_left_over_bytes() {
    let padding = |version: Version, data: &'static str| {
        let meta = Meta { last_modified: Some(0x01_aabb_ccdd), ..Meta::default() };
        let needle =
            NewNeedle::new(NeedleId(0x1122_3344_5566_7788), COOKIE, vec![data.into()], meta).unwrap();
        hex(&encode(&needle, version, 1)[version.unpadded_len(needle.size(version)) as usize..])
    };
    assert_eq!(padding(Version::V1, "four"), "1122334455667788");
    assert_eq!(padding(Version::V2, "ab"), "aabbccdd55667788");
    assert_eq!(padding(Version::V3, "ab"), "0000000c00000000");
}

#[test]
fn metadata_that_does_not_fit_is_refused() {
    let meta = Meta { name: Some(vec![b'x'; 256].into()), ..Meta::default() };
    assert!(NewNeedle::new(NeedleId(1), COOKIE, vec!["x".into()], meta).is_err());
}

#[test]
fn a_ttl_runs_from_the_append_time_where_there_is_one() {
    let meta = Meta { ttl: Some("1m".parse().unwrap()), last_modified: Some(100), ..Meta::default() };
    let expiry =
        |meta: &Meta, append_at_ns| Tail { meta: meta.clone(), checksum: Crc(0), append_at_ns }.expires_at();
    let at = |seconds| Some(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds));
    assert_eq!(expiry(&meta, 500_000_000_000), at(560));
    assert_eq!(expiry(&meta, 0), at(160));
    assert_eq!(expiry(&Meta { last_modified: None, ..meta }, 0), None);
}

proptest! {
    #[test]
    fn records_round_trip(
        version in any_version(),
        id: u64,
        data in vec(vec(any::<u8>(), 0..40).prop_map(Bytes::from), 0..4),
        meta in any_meta(),
        append_at_ns: u64,
    ) {
        let needle = NewNeedle::new(NeedleId(id), COOKIE, data.clone(), meta.clone()).unwrap();
        let record = encode(&needle, version, append_at_ns);
        let head = Head::parse_expected(&record[..Head::LEN], version, NeedleId(id), needle.size(version)).unwrap();
        prop_assert_eq!((head.cookie, head.record_len(), record.len() % 8), (COOKIE, record.len() as u64, 0));

        let part = |range: std::ops::Range<u64>| record.slice(range.start as usize..range.end as usize);
        let (stored, tail) = (part(head.data_range()), Tail::parse(&head, part(head.tail_range())).unwrap());
        prop_assert_eq!(&stored, &data.concat());
        prop_assert_eq!(tail.verify(Crc::of(&stored)), Ok(()));
        prop_assert_eq!(tail.append_at_ns, if version == Version::V3 { append_at_ns } else { 0 });
        prop_assert_eq!(tail.meta, if version == Version::V1 || stored.is_empty() { Meta::default() } else { meta });
    }

    #[test]
    fn a_damaged_record_never_points_outside_itself(
        version in any_version(),
        meta in any_meta(),
        (at, byte) in (0..64usize, any::<u8>()),
        keep in 0..200usize,
    ) {
        let needle = NewNeedle::new(NeedleId(1), COOKIE, vec!["data".into()], meta).unwrap();
        let mut record = encode(&needle, version, 1).to_vec();
        let at = at % record.len();
        record[at] = byte;
        record.truncate(keep);
        if let Ok(head) = Head::parse(&record, version) {
            prop_assert!(head.tail_range().end < head.record_len());
            let rest = record.get(head.tail_range().start as usize..).unwrap_or_default();
            let whole = head.tail_range().end <= record.len() as u64;
            prop_assert!(Tail::parse(&head, Bytes::copy_from_slice(rest)).is_err() || whole);
        }
    }
}
