//! The progress of long work.

use std::cell::Cell;

use vdm_protocol::attributes::Progress;

#[derive(Default)]
pub struct Meter {
    done_bytes: Cell<u64>,
    total_bytes: Cell<u64>,
}

impl Meter {
    pub fn start(&self, total_bytes: u64) {
        self.total_bytes.set(total_bytes);
        self.done_bytes.set(0);
    }

    pub fn advance(&self, bytes: u64) {
        self.done_bytes.set((self.done_bytes.get() + bytes).min(self.total_bytes.get()));
    }

    pub fn report(&self, activity: &str) -> Progress {
        Progress {
            activity: activity.to_owned(),
            done_bytes: self.done_bytes.get(),
            total_bytes: self.total_bytes.get(),
        }
    }
}
