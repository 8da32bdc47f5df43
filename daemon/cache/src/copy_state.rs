//! The state of one half of a mirror, or of one copy of a dual-logged BED.

use vdm_protocol::attributes::ChildStatus;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CopyState {
    Whole,
    /// Takes writes, but lacks older data.
    Filling,
    Failed,
}

impl From<CopyState> for ChildStatus {
    fn from(state: CopyState) -> Self {
        match state {
            CopyState::Whole => Self::Present,
            CopyState::Filling => Self::Resynchronising,
            CopyState::Failed => Self::Failed,
        }
    }
}
