//! Keeps operations that run on different threads out of each other's way.
//!
//! An operation takes all that it needs in one step and never waits while it holds some, so there
//! is no deadlock. A waiter holds nothing either: it never delays a query behind a long drain.

use std::cell::RefCell;

use vdm_io::sync::Event;
use vdm_protocol::name::VolumeName;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Need {
    /// The volume stays on its thread. Any number of operations can hold this.
    Visit(VolumeName),
    /// Nobody else uses this name: it is being given to a volume, or its volume is moving.
    Name(VolumeName),
    /// Nobody else attaches this device, and its group stays on its thread.
    Device(String),
    /// Nobody else changes the volume's policy between our reading and writing it.
    Policy(VolumeName),
}

impl Need {
    fn conflicts_with(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Visit(_), Self::Visit(_)) => false,
            (Self::Visit(a), Self::Name(b)) | (Self::Name(a), Self::Visit(b)) => a == b,
            _ => self == other,
        }
    }
}

#[derive(Default)]
pub struct Claims {
    held: RefCell<Vec<Need>>,
    released: Event,
}

/// Released when dropped.
pub struct Claim<'a> {
    claims: &'a Claims,
    needs: Vec<Need>,
}

impl Claims {
    /// `needs` is asked again after each wait, because groups change meanwhile.
    pub async fn take(&self, mut needs: impl FnMut() -> Vec<Need>) -> Claim<'_> {
        let mut wanted = Vec::new();
        let free = || {
            wanted = needs();
            let held = self.held.borrow();
            !wanted.iter().any(|need| held.iter().any(|other| need.conflicts_with(other)))
        };
        self.released.until(free).await;
        self.held.borrow_mut().extend_from_slice(&wanted);
        Claim { claims: self, needs: wanted }
    }

    /// Those that some operation is attaching or moving.
    pub fn devices(&self) -> Vec<String> {
        let mut devices = Vec::new();
        for need in &*self.held.borrow() {
            if let Need::Device(device) = need {
                devices.push(device.clone());
            }
        }
        devices
    }
}

impl Claim<'_> {
    /// Keeps only `needs`, each of which must follow from what is held now.
    pub fn reduce_to(&mut self, needs: Vec<Need>) {
        let mut held = self.claims.held.borrow_mut();
        for need in &self.needs {
            let index = held.iter().position(|other| other == need).expect("held since taken");
            held.swap_remove(index);
        }
        held.extend_from_slice(&needs);
        self.needs = needs;
        self.claims.released.notify();
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.reduce_to(Vec::new());
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_move_waits_for_visitors_without_holding_up_more_of_them() {
        let claims = Claims::default();
        let name: VolumeName = "a".parse().unwrap();
        let visit = || claims.take(|| vec![Need::Visit(name.clone())]).now_or_never();
        let drain = visit().unwrap();
        let mut moving = Box::pin(claims.take(|| vec![Need::Name(name.clone())]));
        assert!(moving.as_mut().now_or_never().is_none());
        assert!(visit().is_some());
        drop(drain);
        let mut moving = moving.now_or_never().unwrap();
        assert!(visit().is_none());
        moving.reduce_to(vec![Need::Visit(name.clone())]);
        assert!(visit().is_some());
    }
}
