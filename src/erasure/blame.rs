//! Finding the shards that are wrong, at a place where they do not agree with each other.
//!
//! The majority may be wrong: each shard that Go has rebuilt from a rotten one agrees with the rot. So the needles
//! that lie at that place have the first word, then the `.ecsum`, and the count of shards comes last.

use tokio_util::sync::CancellationToken;

use super::{Error, Recipe, Result, local::LocalShards};
use crate::format::{Extent, NeedleId, ShardId, ShardSet};

/// All sets of up to four of fourteen shards. A wider ratio has too many to try each.
const MAX_GUESSES: usize = 1470;

/// `needles` are the live ones, in the order of their records. `hint` is the shards that differ from the `.ecsum`.
/// `None` if the evidence does not single any out.
pub(super) fn wrong_shards(
    shards: &LocalShards,
    offset: u64,
    needles: &[(NeedleId, Extent)],
    hint: ShardSet,
    cancel: &CancellationToken,
) -> Result<Option<ShardSet>> {
    let place = Place::read(shards, offset, needles)?;
    let fits = |&wrong: &ShardSet| place.agrees_without(wrong);
    let is_confirmed = |wrong| match cancel.is_cancelled() {
        true => Err(Error::Cancelled),
        false => place.verifies_without(wrong),
    };
    if (1..=shards.spare_count()).contains(&hint.len()) && fits(&hint) && is_confirmed(hint)? {
        return Ok(Some(hint));
    }

    let (mut guesses, mut by_count) = (vec![ShardSet::default()], None);
    for count in 1..=shards.spare_count() {
        guesses = with_one_more(&guesses, shards.ids());
        let fitting: Vec<_> = guesses.iter().copied().filter(fits).collect();
        // Within half the spare shards, no other set of that size can fit.
        by_count = by_count.or(fitting.first().copied().filter(|_| 2 * count <= shards.spare_count()));
        let mut confirmed = Vec::new();
        for wrong in fitting {
            confirmed.extend(is_confirmed(wrong)?.then_some(wrong));
        }
        match confirmed[..] {
            [] => {}
            [wrong] => return Ok(Some(wrong)),
            _ => break,
        }
    }
    // The needles may have been damaged before they were encoded, or elsewhere as well.
    Ok(by_count)
}

fn with_one_more(sets: &[ShardSet], all: ShardSet) -> Vec<ShardSet> {
    let grown = sets.iter().flat_map(|&set| {
        let last = set.iter().last();
        all.iter().filter(move |&id| Some(id) > last).map(move |id| set.union(id.into()))
    });
    grown.take(MAX_GUESSES).collect()
}

/// One offset of all shards.
struct Place<'a> {
    shards: &'a LocalShards,
    offset: u64,
    bytes: Vec<(ShardId, [u8; 1])>,
    /// The needles that have a byte here.
    needles: Vec<(NeedleId, Extent)>,
    /// The data shards that are past the end of the `.dat` here.
    padding: ShardSet,
}

impl<'a> Place<'a> {
    fn read(shards: &'a LocalShards, offset: u64, live: &[(NeedleId, Extent)]) -> Result<Self> {
        let mut bytes: Vec<_> = shards.ids().iter().map(|id| (id, [0])).collect();
        bytes.iter_mut().try_for_each(|(id, byte)| shards.read_span(*id, offset, byte))?;
        let (encoding, mut needles, mut padding) = (shards.encoding, Vec::new(), ShardSet::default());
        for id in encoding.ratio.data().iter() {
            let at = shards.layout().dat_offset(id, offset);
            let before = &live[..live.partition_point(|(_, extent)| extent.offset <= at)];
            needles.extend(before.last().filter(|(_, extent)| at < extent.end(encoding.version)));
            if encoding.dat_len.is_some_and(|len| at >= len) {
                padding.insert(id);
            }
        }
        needles.dedup();
        // A wrong guess is seen soonest in a small one.
        needles.sort_by_key(|(_, extent): &(NeedleId, Extent)| extent.size);
        Ok(Self { shards, offset, bytes, needles, padding })
    }

    fn agrees_without(&self, wrong: ShardSet) -> bool {
        let rest = self.bytes.iter().filter(|(id, _)| !wrong.contains(*id));
        let (ids, bytes): (Vec<_>, Vec<_>) = rest.map(|(id, byte)| (id.number(), byte.as_slice())).unzip();
        let needed = self.shards.encoding.ratio.needed();
        let mut computed = vec![0; ids.len() - needed];
        Recipe::new(&ids[..needed], &ids[needed..])
            .apply(&bytes[..needed], &mut computed.chunks_mut(1).collect::<Vec<_>>());
        computed == bytes[needed..].concat()
    }

    fn verifies_without(&self, wrong: ShardSet) -> Result<bool> {
        let (rest, mut byte) = (self.shards.without(wrong), [0]);
        for id in self.padding.iter() {
            rest.read_span(id, self.offset, &mut byte)?;
            if byte != [0] {
                return Ok(false);
            }
        }
        for &(id, extent) in &self.needles {
            if rest.check(id, extent)?.is_some() {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
