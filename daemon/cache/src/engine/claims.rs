//! Taking turns at volume names and devices, so that an operation which meets a stalled device holds
//! up only those that concern the same name or device.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};

use vdm_io::sync::{Access, RangeGuard};
use vdm_io::{ByteOffset, ByteRange};

use super::Engine;
use crate::units::Uid;

/// Held while names, devices or links are taken or given up. It comes after a volume's turn.
pub(super) type Claim = Vec<RangeGuard>;

impl Engine {
    /// A half of a FED stands for both.
    pub(super) async fn claim<'a>(&self, names: impl IntoIterator<Item = &'a str>) -> Claim {
        let mut places = BTreeSet::new();
        for name in names {
            let catalog = self.context.registry.get();
            let halves = catalog.fed_on(name).into_iter().flat_map(|fed| &fed.halves);
            places.extend(halves.map(|half| half.device.as_str()).chain([name]).map(place));
        }
        self.claims.lock_all(places.into_iter(), Access::Exclusive).await
    }

    pub(super) async fn claim_fed(&self, id: Uid) -> Claim {
        let name = self.context.registry.get().fed(id).map(|fed| fed.name().to_owned());
        self.claim(name.as_deref()).await
    }
}

fn place(name: &str) -> ByteRange {
    let mut hasher = DefaultHasher::new();
    name.hash(&mut hasher);
    ByteRange::at(ByteOffset(hasher.finish() / 2), 1)
}
