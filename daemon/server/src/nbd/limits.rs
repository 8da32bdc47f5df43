//! The limits that an administrator can set.

use serde::{Deserialize, Serialize};
use vdm_protocol::nbd::PAYLOAD_BYTES_MAX;
use vdm_protocol::size::Size;

const SECONDS_MAX: u64 = 86_400;
const BYTES_MAX: u64 = 1 << 50;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// Open connections, those still in their handshake included.
    pub connections: usize,
    /// From connecting to choosing an export, not counting a wait for its recovery.
    pub handshake_seconds: u64,
    /// How long a client may take over each MiB while others wait for the memory that it holds.
    pub stall_seconds: u64,
    /// How long a connection that is being stopped may take to deliver its replies.
    pub close_seconds: u64,
    /// The most that one connection's requests take of `total_bytes`.
    pub connection_bytes: Size,
    /// Memory that all connections share, for requests in flight and socket buffers.
    pub total_bytes: Size,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("limits.{name} must be from {least} to {most}")]
pub struct LimitsError {
    name: &'static str,
    least: String,
    most: String,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 2048,
            handshake_seconds: 10,
            stall_seconds: 3,
            close_seconds: 5,
            connection_bytes: Size(64 << 20),
            total_bytes: Size(256 << 20),
        }
    }
}

fn within<T: Ord + ToString>(
    name: &'static str,
    value: T,
    least: T,
    most: T,
) -> Result<(), LimitsError> {
    if least <= value && value <= most {
        return Ok(());
    }
    Err(LimitsError { name, least: least.to_string(), most: most.to_string() })
}

impl Limits {
    pub fn check(&self) -> Result<(), LimitsError> {
        let largest_bytes = u64::from(PAYLOAD_BYTES_MAX);
        within("connections", self.connections, 1, 1 << 20)?;
        within("handshake_seconds", self.handshake_seconds, 1, SECONDS_MAX)?;
        within("stall_seconds", self.stall_seconds, 1, SECONDS_MAX)?;
        within("close_seconds", self.close_seconds, 1, SECONDS_MAX)?;
        within("connection_bytes", self.connection_bytes, Size(largest_bytes), Size(BYTES_MAX))?;
        // With less, the largest request could never be given its memory.
        within("total_bytes", self.total_bytes, Size(4 * largest_bytes), Size(BYTES_MAX))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limit_that_would_block_legal_requests_is_refused() {
        assert_eq!(Limits::default().check(), Ok(()));
        let error =
            Limits { total_bytes: Size(64 << 20), ..Limits::default() }.check().unwrap_err();
        assert!(error.to_string().starts_with("limits.total_bytes must be from 128"), "{error}");
    }
}
