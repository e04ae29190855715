//! Which volumes the table shows. The server filters, sorts and pages them, so the page stays small and needs no script.

use std::cmp::Ordering;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::model::Volume;
use super::units::percent;
use crate::http::query::Query;

pub(super) const ROWS_PER_PAGE: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Order {
    Id,
    Collection,
    Size,
    Files,
    Garbage,
    State,
}

impl Order {
    const ALL: [Self; 6] = [Self::Id, Self::Collection, Self::Size, Self::Files, Self::Garbage, Self::State];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Id => "id",
            Self::Collection => "collection",
            Self::Size => "size",
            Self::Files => "files",
            Self::Garbage => "garbage",
            Self::State => "state",
        }
    }

    /// Names ascend; amounts and troubles descend, so that what an operator is looking for comes first.
    pub(super) fn ascends(self) -> bool {
        matches!(self, Self::Id | Self::Collection)
    }

    fn compare(self, a: &Volume, b: &Volume) -> Ordering {
        let garbage = |volume: &Volume| percent(volume.garbage_bytes, volume.bytes);
        let ascending = match self {
            Self::Id => a.id.cmp(&b.id),
            Self::Collection => a.collection.cmp(&b.collection),
            Self::Size => a.bytes.cmp(&b.bytes),
            Self::Files => a.files.cmp(&b.files),
            Self::Garbage => garbage(a).total_cmp(&garbage(b)),
            Self::State => a.state.cmp(&b.state),
        };
        if self.ascends() { ascending } else { ascending.reverse() }.then(a.id.cmp(&b.id))
    }
}

pub(super) struct Listing<'a> {
    pub filter: String,
    pub order: Order,
    /// From 1 to [`Self::pages`].
    pub page: usize,
    pub matching: Vec<&'a Volume>,
}

impl<'a> Listing<'a> {
    pub(super) fn new(volumes: &'a [Volume], query: Query) -> Self {
        let filter = query.get("q").unwrap_or_default().trim().to_owned();
        let order = Order::ALL.into_iter().find(|order| query.is("sort", order.name())).unwrap_or(Order::Id);
        let (id, text) = (filter.parse::<u32>().ok(), filter.to_lowercase());
        let matches = |volume: &&Volume| {
            // Folders are often numbered, so a number alone does not match them.
            let folder = if id.is_none() { &*volume.folder } else { "" };
            id == Some(volume.id)
                || [&*volume.collection, folder, volume.state.words()]
                    .iter()
                    .any(|field| field.to_lowercase().contains(&text))
        };
        let mut matching: Vec<_> = volumes.iter().filter(matches).collect();
        matching.sort_by(|a, b| order.compare(a, b));
        let mut listing = Self { filter, order, page: 1, matching };
        listing.page = query.number("page").unwrap_or(1).clamp(1, listing.pages());
        listing
    }

    pub(super) fn pages(&self) -> usize {
        self.matching.len().div_ceil(ROWS_PER_PAGE).max(1)
    }

    pub(super) fn rows(&self) -> &[&'a Volume] {
        self.matching.chunks(ROWS_PER_PAGE).nth(self.page - 1).unwrap_or_default()
    }

    /// The address of another view under the same filter.
    pub(super) fn link(&self, order: Order, page: usize) -> String {
        format!(
            "?q={}&sort={}&page={page}#volumes",
            utf8_percent_encode(&self.filter, NON_ALPHANUMERIC),
            order.name()
        )
    }
}

#[cfg(test)]
mod tests {
    use super::super::model::State;
    use super::*;

    fn shown(query: &str) -> Vec<u32> {
        let volume = |id| Volume {
            id,
            collection: if id % 1000 == 0 { "Photos" } else { "" }.into(),
            folder: "/disk7".into(),
            object: None,
            bytes: id.into(),
            files: 0,
            garbage_bytes: 1,
            replication: "000".into(),
            ttl: String::new(),
            state: if id == 42 { State::Notable("read-only") } else { State::Good("writable") },
        };
        let volumes: Vec<_> = (1..=3001).rev().map(volume).collect();
        Listing::new(&volumes, Query::new(Some(query))).rows().iter().map(|volume| volume.id).collect()
    }

    #[test]
    fn thousands_of_volumes_come_a_page_at_a_time() {
        assert_eq!(shown("page=0&sort=nonsense"), (1..=100).collect::<Vec<_>>());
        assert_eq!(shown("page=2")[0], 101);
        assert_eq!(shown("page=999"), [3001]);
    }

    #[test]
    fn filters_and_orders_bring_up_what_matters() {
        assert_eq!(shown("q=photo&sort=size"), [3000, 2000, 1000]);
        assert_eq!(shown("q=7"), [7]);
        assert_eq!(shown("q=read-only"), [42]);
        assert_eq!(shown("sort=state")[..2], [42, 1]);
        assert_eq!(shown("sort=garbage")[..2], [1, 2]);
        assert_eq!(shown("q=nothing&page=3"), [0; 0]);
    }
}
