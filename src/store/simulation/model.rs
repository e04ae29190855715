//! What each needle may read as, given what clients were told.

use std::collections::BTreeMap;

use super::Violation;
use crate::volume::Durability;

/// A needle's data, or `None` if it is absent or deleted.
pub(super) type State = Option<Vec<u8>>;

#[derive(Default)]
pub(super) struct Model(BTreeMap<u64, Needle>);

struct Needle {
    /// The last state that is sure to outlast a power cut, and all that were asked for since.
    states: Vec<State>,
    /// Those before this one have been replaced for certain, unless the power fails.
    acknowledged: usize,
}

impl Model {
    /// Notes a change, which was acknowledged with that `durability` or else failed, and may have happened or not.
    pub(super) fn record(&mut self, id: u64, state: State, acknowledged: Option<Durability>) {
        let needle = self.needle(id);
        // An empty file whose row is lost is taken for a delete; only the row could tell them apart.
        if state.as_ref().is_some_and(Vec::is_empty) {
            needle.states.push(None);
        }
        needle.states.push(state);
        let last = needle.states.len() - 1;
        match acknowledged {
            Some(Durability::Synced) => {
                *needle = Needle { states: needle.states.split_off(last), acknowledged: 0 }
            }
            Some(Durability::Written) => needle.acknowledged = last,
            None => {}
        }
    }

    pub(super) fn power_was_cut(&mut self) {
        self.0.values_mut().for_each(|needle| needle.acknowledged = 0);
    }

    /// Checks what a read gave. From then on, nothing older may come back without a power cut.
    pub(super) fn observe(&mut self, id: u64, found: &State) -> Result<(), Violation> {
        let needle = self.needle(id);
        let allowed = &needle.states[needle.acknowledged..];
        let Some(at) = allowed.iter().position(|state| state == found) else {
            let len = |state: &State| state.as_ref().map(Vec::len);
            let allowed: Vec<_> = allowed.iter().map(len).collect();
            return Err(format!(
                "needle {id} has the length {:?}, and should be one of {allowed:?}",
                len(found)
            ));
        };
        needle.acknowledged += at;
        Ok(())
    }

    fn needle(&mut self, id: u64) -> &mut Needle {
        self.0.entry(id).or_insert_with(|| Needle { states: vec![None], acknowledged: 0 })
    }
}
