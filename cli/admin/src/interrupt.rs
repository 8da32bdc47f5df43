//! For commands that must tidy up before they end.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use signal_hook::flag;

use crate::error::Error;

pub struct Interrupt(Arc<AtomicBool>);

impl Interrupt {
    /// The first signal only sets the flag. A second ends the process, in case the daemon hangs.
    pub fn catch(signals: &[i32]) -> Result<Self, Error> {
        let happened = Arc::new(AtomicBool::new(false));
        for &signal in signals {
            flag::register_conditional_default(signal, happened.clone())
                .and_then(|_| flag::register(signal, happened.clone()))
                .map_err(Error::Signals)?;
        }
        Ok(Self(happened))
    }

    pub fn happened(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}
