//! A volume's state, and the one function that changes it. Nothing here knows of devices.

use std::cell::{Ref, RefCell};

use vdm_protocol::attributes::CacheState;

/// Why a volume does not serve.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// It has not been able to start.
    NotStarted,
    BedFailed,
    FedFailed,
    /// A FED's metadata is damaged, or the catalog could not be saved.
    CacheFailed,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    pub cause: Cause,
    /// What happened, and what to do.
    pub reason: String,
    /// The BED could not be opened at the last start.
    pub bed_missing: bool,
    /// A later start may succeed with nobody's help, and lose nothing.
    pub may_pass: bool,
}

/// A `notice` is something that the administrator should know about a volume that serves.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum State {
    Up {
        notice: String,
    },
    /// It is up, and an administrator's change is being made.
    Changing {
        notice: String,
    },
    /// Its devices are being opened. `fault` is from before, and stands until that succeeds. A
    /// retry that no administrator asked for goes on showing it.
    Recovering {
        fault: Option<Fault>,
        notice: String,
        is_retry: bool,
    },
    /// It is down or sealed.
    Failed(Fault),
    /// It is ending on this thread, and never leaves this state.
    Stopping {
        fault: Option<Fault>,
    },
}

#[derive(Clone, Debug)]
pub enum Event {
    RecoveryBegan {
        is_retry: bool,
    },
    Recovered,
    StartFailed {
        reason: String,
        damaged: bool,
        may_pass: bool,
        bed_missing: bool,
    },
    /// Changes are refused from now on. The first cause stays, unless the new one forbids more.
    Sealed(Cause, String),
    ChangeBegan,
    ChangeEnded,
    /// Replaces the notice. An empty one clears it.
    Noticed(String),
    StopBegan,
}

impl From<Cause> for CacheState {
    fn from(cause: Cause) -> Self {
        match cause {
            Cause::NotStarted => Self::Down,
            Cause::BedFailed => Self::SealedBedFailed,
            Cause::FedFailed => Self::SealedFedFailed,
            Cause::CacheFailed => Self::SealedCacheFailed,
        }
    }
}

impl State {
    #[inline]
    fn fault(&self) -> Option<&Fault> {
        match self {
            Self::Up { .. } | Self::Changing { .. } => None,
            Self::Recovering { fault, .. } | Self::Stopping { fault } => fault.as_ref(),
            Self::Failed(fault) => Some(fault),
        }
    }

    fn after(self, event: Event) -> Self {
        match (self, event) {
            (state, Event::StopBegan) => Self::Stopping { fault: state.fault().cloned() },

            (state, Event::Sealed(cause, reason)) => {
                let forbids_more =
                    |old: &Fault| old.cause == Cause::BedFailed && cause != old.cause;
                if !state.fault().is_none_or(forbids_more) {
                    return state;
                }
                // A BED seals its volume only if writes may be lost, or it has changed.
                let fault = Fault {
                    cause,
                    reason,
                    bed_missing: false,
                    may_pass: cause != Cause::BedFailed,
                };
                match state {
                    Self::Recovering { notice, is_retry, .. } => {
                        Self::Recovering { fault: Some(fault), notice, is_retry }
                    }
                    Self::Stopping { .. } => Self::Stopping { fault: Some(fault) },
                    _ => Self::Failed(fault),
                }
            }

            (state, Event::StartFailed { reason, damaged, may_pass, bed_missing }) => {
                let earlier = state.fault().map_or(Cause::NotStarted, |fault| fault.cause);
                let cause = match earlier {
                    _ if damaged => Cause::CacheFailed,
                    // The BED works again, and the volume waits for a decision.
                    Cause::BedFailed if !may_pass && !bed_missing => Cause::NotStarted,
                    earlier => earlier,
                };
                let fault = Fault { cause, reason, bed_missing, may_pass };
                match state {
                    Self::Stopping { .. } => Self::Stopping { fault: Some(fault) },
                    _ => Self::Failed(fault),
                }
            }

            (Self::Stopping { .. }, Event::Recovered) => Self::Stopping { fault: None },
            (stopping @ Self::Stopping { .. }, _) => stopping,

            (state, Event::RecoveryBegan { is_retry }) => {
                Self::Recovering { fault: state.fault().cloned(), notice: String::new(), is_retry }
            }
            (Self::Recovering { notice, .. }, Event::Recovered) => Self::Up { notice },

            (Self::Up { notice }, Event::ChangeBegan) => Self::Changing { notice },
            (Self::Changing { notice }, Event::ChangeEnded) => Self::Up { notice },

            (Self::Up { .. }, Event::Noticed(notice)) => Self::Up { notice },
            (Self::Changing { .. }, Event::Noticed(notice)) => Self::Changing { notice },
            (Self::Recovering { fault, is_retry, .. }, Event::Noticed(notice)) => {
                Self::Recovering { fault, notice, is_retry }
            }

            (
                state,
                Event::Recovered | Event::ChangeBegan | Event::ChangeEnded | Event::Noticed(_),
            ) => state,
        }
    }
}

pub struct Health(RefCell<State>);

impl Default for Health {
    fn default() -> Self {
        let reason = "it has not started yet".into();
        let fault =
            Some(Fault { cause: Cause::NotStarted, reason, bed_missing: false, may_pass: false });
        Self(RefCell::new(State::Recovering { fault, notice: String::new(), is_retry: false }))
    }
}

impl Health {
    /// Returns whether the state changed.
    pub fn apply(&self, event: Event) -> bool {
        let next = self.0.borrow().clone().after(event);
        self.0.replace(next) != *self.0.borrow()
    }

    pub fn fault(&self) -> Option<Ref<'_, Fault>> {
        Ref::filter_map(self.0.borrow(), State::fault).ok()
    }

    /// Whether it is neither down nor sealed.
    #[inline]
    pub fn is_up(&self) -> bool {
        self.0.borrow().fault().is_none()
    }

    pub fn is_stopping(&self) -> bool {
        matches!(*self.0.borrow(), State::Stopping { .. })
    }

    /// The state as the control protocol names it.
    pub fn reported(&self) -> CacheState {
        match &*self.0.borrow() {
            State::Recovering { is_retry: false, .. } => CacheState::Recovering,
            State::Changing { .. } => CacheState::ChangingPolicy,
            state => state.fault().map_or(CacheState::Up, |fault| fault.cause.into()),
        }
    }

    /// The fault's reason, or else the notice.
    pub fn reason(&self) -> String {
        match &*self.0.borrow() {
            State::Up { notice }
            | State::Changing { notice }
            | State::Recovering { fault: None, notice, .. } => notice.clone(),
            state => state.fault().map(|fault| fault.reason.clone()).unwrap_or_default(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(events: impl IntoIterator<Item = Event>) -> Health {
        let health = Health::default();
        for event in [Event::Recovered].into_iter().chain(events) {
            health.apply(event);
        }
        health
    }

    fn sealed(cause: Cause) -> Event {
        Event::Sealed(cause, format!("{cause:?}"))
    }

    #[test]
    fn the_first_seal_stays_unless_the_next_forbids_more() {
        let health = after([Cause::BedFailed, Cause::FedFailed, Cause::CacheFailed].map(sealed));
        assert_eq!(health.reported(), CacheState::SealedFedFailed);
        assert_eq!(health.reason(), "FedFailed");
        assert!(!health.apply(sealed(Cause::BedFailed)));
    }

    #[test]
    fn the_end_of_a_change_does_not_undo_a_seal() {
        let health = after([Event::ChangeBegan, sealed(Cause::BedFailed), Event::ChangeEnded]);
        assert_eq!(health.reported(), CacheState::SealedBedFailed);
    }

    #[test]
    fn a_failed_recovery_keeps_the_cause_and_gives_the_new_reason() {
        let failed = Event::StartFailed {
            reason: "gone".into(),
            damaged: false,
            may_pass: true,
            bed_missing: true,
        };
        let health =
            after([sealed(Cause::BedFailed), Event::RecoveryBegan { is_retry: false }, failed]);
        assert_eq!((health.reported(), &*health.reason()), (CacheState::SealedBedFailed, "gone"));
    }

    #[test]
    fn a_volume_that_is_stopping_stays_so() {
        assert!(
            after([Event::StopBegan, Event::RecoveryBegan { is_retry: false }, Event::Recovered])
                .is_stopping()
        );
    }
}
