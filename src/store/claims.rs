//! Lets one operation at a time mount, create or remove a given volume.

use std::collections::BTreeSet;

use parking_lot::{Condvar, Mutex};

use crate::format::VolumeId;

#[derive(Default)]
pub(super) struct Claims {
    held: Mutex<BTreeSet<VolumeId>>,
    released: Condvar,
}

pub(super) struct Claim<'a> {
    claims: &'a Claims,
    id: VolumeId,
}

impl Claims {
    pub(super) fn claim(&self, id: VolumeId) -> Claim<'_> {
        let mut held = self.held.lock();
        while !held.insert(id) {
            self.released.wait(&mut held);
        }
        Claim { claims: self, id }
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.claims.held.lock().remove(&self.id);
        self.claims.released.notify_all();
    }
}
