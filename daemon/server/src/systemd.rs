//! What the daemon tells systemd. Without systemd, all of it does nothing.

use std::time::Duration;

use sd_notify::NotifyState;
use vdm_protocol::text::escape;

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!("cannot notify the service manager: {error}");
    }
}

/// A line break in `status` would start another assignment.
fn notify_with_status(state: NotifyState, status: &str) {
    notify(&[state, NotifyState::Status(&escape(status))]);
}

/// Reports headway, which earns the start or stop under way more time.
pub fn progress(status: &str) {
    const EXTENSION_MICROSECONDS: u32 = 90_000_000;
    notify_with_status(NotifyState::ExtendTimeoutUsec(EXTENSION_MICROSECONDS), status);
}

pub fn ready(status: &str) {
    notify_with_status(NotifyState::Ready, status);
}

/// Must be followed by [`ready`].
pub fn reloading() {
    let now = NotifyState::monotonic_usec_now().expect("Linux has a monotonic clock");
    notify(&[NotifyState::Reloading, now]);
}

pub fn stopping() {
    notify_with_status(NotifyState::Stopping, "making answered writes durable");
}

/// How often to call [`feed_watchdog`], if there is one.
pub fn watchdog_interval() -> Option<Duration> {
    sd_notify::watchdog_enabled().filter(|limit| !limit.is_zero()).map(|limit| limit / 3)
}

pub fn feed_watchdog() {
    notify(&[NotifyState::Watchdog]);
}
