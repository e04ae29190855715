//! What must hold for any bytes in the place of an `.idx`.

use std::collections::BTreeMap;

use super::{Entry, Index, Loader};
use crate::format::{Extent, NeedleId, OffsetWidth, Row};

/// Rows encode to the bytes that they came from, and both ways of building an index agree with a plain map.
pub(crate) fn check(input: &[u8]) {
    for width in OffsetWidth::ALL {
        let (mut loader, mut grown) = (Loader::default(), Index::default());
        let (mut map, mut encoded) = (BTreeMap::new(), Vec::new());
        for row in width.rows(input) {
            row.encode(width, &mut encoded);
            grown.apply(row);
            let known: &mut Option<Entry> = map.entry(row.id).or_default();
            *known = match row.live() {
                Some(extent) => Some(Entry { extent, deleted: false }),
                None => known.map(|entry| Entry { deleted: true, ..entry }),
            };
        }
        assert_eq!(encoded, input[..input.len() - input.len() % width.row_len()]);

        loader.extend(&Vec::from_iter(width.rows(input)));
        let loaded = loader.finish();
        for (&id, &entry) in &map {
            assert_eq!((loaded.get(id), grown.get(id)), (entry, entry), "needle {id}");
        }
        let totals = loaded.totals();
        let live = map.values().filter_map(|entry| entry.and_then(Entry::live));
        assert_eq!(
            totals.file_bytes - totals.deleted_bytes,
            live.map(|extent| u64::from(extent.size)).sum::<u64>()
        );
        assert_eq!(totals, grown.totals());
    }
}

/// The long ones are packed into blocks, some of which later rows change.
pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let file = |width, count: u64| {
        let mut bytes = Vec::new();
        for n in 1..=count {
            let (id, offset) = (NeedleId(if n % 97 == 0 { n / 9 } else { n }), n * 1024);
            let row = Row::put(id, Extent { offset, size: n as u32 });
            if n % 7 == 0 { Row::delete(NeedleId(n - 2), offset) } else { row }.encode(width, &mut bytes);
        }
        bytes
    };
    OffsetWidth::ALL.into_iter().flat_map(|width| [file(width, 8), file(width, 500)]).collect()
}
