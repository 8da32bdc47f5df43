//! The daemon's policies, at one size, through the daemon's own code.

use vdm_cache::predict::Model;
use vdm_cache::replace::Rules;
use vdm_protocol::policy::Replacement;

use super::{Action, Step, Tally};

pub struct Cache {
    model: Model,
    /// Overrides each volume's own.
    replacement: Option<Replacement>,
    pub hits: Tally,
}

impl Cache {
    pub fn new(buffers: u32, replacement: Option<Replacement>) -> Self {
        Self { model: Model::new(buffers), replacement, hits: Tally::default() }
    }

    pub fn apply(&mut self, step: &Step, rules: Rules) {
        let rules = Rules { replacement: self.replacement.unwrap_or(rules.replacement), ..rules };
        let (model, keys) = (&mut self.model, step.keys.clone());
        let write = !step.action.is_read();
        let hits = match step.action {
            Action::Read | Action::Write | Action::Reread => {
                keys.filter(|&key| model.access(key, write, rules).hit).count()
            }
            Action::ReadAround => keys.filter(|&key| model.touch(key, write, rules)).count(),
            Action::WriteAround | Action::Discard => {
                model.purge_range(keys);
                0
            }
        };
        if step.counted && step.action != Action::Reread {
            self.hits.add(step.action, hits as u64);
        }
    }
}
