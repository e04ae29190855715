//! What must hold for any bytes in the place of a record or a `.vif`.

use bytes::Bytes;

use super::needle::{Head, Records, Remains, Tail};
use super::{
    Cookie, Crc, EcShardConfig, Encoding, Meta, NeedleId, NewNeedle, RemoteFile, Ttl, Version, VolumeInfo,
};

const VERSIONS: [Version; 3] = [Version::V1, Version::V2, Version::V3];

/// No part of a record lies outside it, and one that is accepted can be written again without loss.
pub(crate) fn needle(input: &[u8]) {
    let record = Bytes::copy_from_slice(input);
    for version in VERSIONS {
        let parsed = NewNeedle::from_record(record.clone(), version);
        let Ok(head) = Head::parse(&record, version) else {
            assert!(parsed.is_err());
            continue;
        };
        let (data, tail) = (head.data_range(), head.tail_range());
        assert!(data.end == tail.start && tail.start < tail.end && tail.end < head.record_len());
        assert!(tail.end - tail.start <= Meta::MAX_LEN as u64 + 12, "a reader allocates the tail");
        if let Some(&bytes) = input.first_chunk() {
            let remains = Remains { bytes, version, id: head.id, size: head.size };
            assert_eq!(
                remains.head_for(head.cookie, head.data_len).as_deref(),
                input.get(..data.start as usize)
            );
        }

        let rest = record.slice(input.len().min(tail.start as usize)..);
        let Ok(stored) = Tail::parse(&head, rest) else {
            assert!(parsed.is_err());
            continue;
        };
        assert!(tail.end <= input.len() as u64, "a tail was read from a record that is cut short");
        let _: Option<_> = stored.expires_at();
        let data = &input[data.start as usize..data.end as usize];
        assert_eq!(parsed.is_ok(), head.size == 0 || stored.verify(Crc::of(data)).is_ok());

        let Ok(needle) = parsed else { continue };
        let written = encode(&needle, version);
        assert!(written.len() as u64 <= head.record_len());
        let again = NewNeedle::from_record(written.into(), version).expect("we read what we write");
        assert_eq!((again.id, again.cookie, &again.data().concat()[..]), (head.id, head.cookie, data));
        assert!(data.is_empty() || *again.meta() == stored.meta);
    }
}

fn encode(needle: &NewNeedle, version: Version) -> Vec<u8> {
    let mut records = Records::default();
    records.push(needle, version, 1 << 60);
    records.into_pieces().concat()
}

pub(crate) fn needles() -> Vec<Vec<u8>> {
    let every_part = Meta {
        name: Some("a.txt".into()),
        mime: Some("text/plain".into()),
        last_modified: Some(1_700_000_000),
        ttl: Some(Ttl::from_bytes([3, 1])),
        pairs: Some(r#"{"Owner":"a"}"#.into()),
        compressed: true,
        chunk_manifest: true,
    };
    let (id, cookie) = (NeedleId(1), Cookie(0x6370_37d6));
    let file = |meta| NewNeedle::new(id, cookie, vec!["hello".into()], meta).expect("it is small");
    let needles = [file(every_part), file(Meta::default()), NewNeedle::tombstone(id, cookie, Crc(7))];
    VERSIONS.iter().flat_map(|&version| needles.iter().map(move |needle| encode(needle, version))).collect()
}

/// A `.vif` survives being rewritten, and whatever sizes it claims, its layout places bytes in data shards.
pub(crate) fn volume_info(input: &[u8]) {
    let Ok(Some(mut info)) = VolumeInfo::parse(input) else { return };
    assert_eq!(VolumeInfo::parse(&info.to_bytes()).ok().flatten().as_ref(), Some(&info));

    let encoding = Encoding::of(&info);
    let layout = encoding.layout(encoding.shard_len().unwrap_or(1 << 20));
    let end = encoding.dat_len.unwrap_or(1 << 20);
    let range = end.saturating_sub(100)..end;
    assert_eq!(layout.spans(range.clone()).map(|span| span.len).sum::<u64>(), range.end - range.start);
    assert!(layout.shards(range).without(encoding.ratio.data()).is_empty());

    encoding.describe(&mut info);
    assert_eq!(Encoding::recorded_in(&info), Some(encoding));
}

pub(crate) fn volume_infos() -> Vec<Vec<u8>> {
    let plain =
        VolumeInfo { version: 3, bytes_offset: 5, replication: "001".into(), ..VolumeInfo::default() };
    let remote =
        RemoteFile { backend_type: "s3".into(), key: "k".into(), file_size: 9, ..RemoteFile::default() };
    let config = EcShardConfig { data_shards: 10, parity_shards: 4, encode_ts_ns: 7, block_size: 3 << 20 };
    vec![
        plain.to_bytes(),
        VolumeInfo { files: vec![remote], read_only: true, ..plain.clone() }.to_bytes(),
        VolumeInfo { ec_shard_config: Some(config), dat_file_size: 25_000_000, ..plain }.to_bytes(),
        "\u{feff}{\"version\":2,\"BytesOffset\":4,\"DestroyTime\":7,\"dat_file_size\":10737418248}".into(),
    ]
}
