//! The terms on which a volume starts.

use crate::volume::Volume;

/// What a start may take for granted.
#[derive(Clone, Copy)]
pub(super) struct Start {
    /// The BED is accepted although it has changed, or another host has marked it.
    pub force: bool,
    /// The volume has had its devices until now.
    pub was_running: bool,
    /// The BED is accepted if it has only grown.
    pub may_grow: bool,
    /// The start is for the sake of that.
    pub grow: bool,
    /// No administrator asked for it.
    pub is_retry: bool,
}

impl Start {
    pub fn of(volume: &Volume) -> Self {
        let was_running = volume.devices().is_some();
        Self { force: false, was_running, may_grow: was_running, grow: false, is_retry: false }
    }
}
