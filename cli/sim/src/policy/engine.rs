//! The daemon's policies, at one size, through the daemon's own code.

use vdm_cache::predict::{Extent, RequestModel};
use vdm_cache::replace::Rules;
use vdm_protocol::policy::Replacement;

use super::{Action, Step, Tally};

pub struct Cache {
    model: RequestModel,
    /// Overrides each volume's own.
    replacement: Option<Replacement>,
    pub hits: Tally,
}

impl Cache {
    pub fn new(buffers: u32, replacement: Option<Replacement>) -> Self {
        Self { model: RequestModel::new(buffers), replacement, hits: Tally::default() }
    }

    /// With an extent, the request is served as the daemon would. Without, its blocks are taken whole
    /// and one by one, as LRU, the optimum and other simulators take them.
    pub fn apply(&mut self, step: &Step, extent: Option<&Extent>, rules: Rules) {
        let rules = Rules { replacement: self.replacement.unwrap_or(rules.replacement), ..rules };
        let (model, write) = (&mut self.model, !step.action.is_read());
        let bypassed = matches!(step.action, Action::ReadAround | Action::WriteAround);
        let mut serve = |extent: &Extent| {
            if write {
                model.write(extent, bypassed, rules).hits
            } else {
                model.read(extent, bypassed, rules).hits
            }
        };
        let hits = match (step.action, extent) {
            (Action::Discard, _) => {
                self.model.purge_range(step.keys.clone());
                return;
            }
            (_, Some(extent)) => serve(extent),
            (_, None) => {
                step.keys.clone().filter(|&key| self.model.access(key, write, rules)).count() as u64
            }
        };
        if step.counted && step.action != Action::Reread {
            self.hits.add(step.action, hits);
        }
    }
}
