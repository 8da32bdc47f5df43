//! Who may open an export.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use vdm_io::{Peer, PeerCertificate};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Access {
    pub read_only: bool,
    /// A client must match one of these. With none, every client may open the export.
    pub allow: Vec<ClientRule>,
}

impl Access {
    pub(crate) fn admits(&self, peer: Peer, certificate: Option<&PeerCertificate>) -> bool {
        self.allow.is_empty() || self.allow.iter().any(|rule| rule.matches(peer, certificate))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum ClientRule {
    /// `10.0.0.0/8` or `::1`: TCP clients.
    Network { address: IpAddr, prefix_bits: u32 },
    /// `uid:1000`: clients on a Unix socket.
    User(u32),
    /// `cert:NAME`: the common name of a verified client certificate.
    Certificate(String),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a client rule: give ADDRESS, ADDRESS/BITS, uid:NUMBER or cert:COMMON-NAME")]
pub struct BadClientRule(String);

/// The address as a number, and how many bits it has.
fn bits(address: IpAddr) -> (u128, u32) {
    match address {
        IpAddr::V4(address) => (address.to_bits().into(), 32),
        IpAddr::V6(address) => (address.to_bits(), 128),
    }
}

impl ClientRule {
    fn matches(&self, peer: Peer, certificate: Option<&PeerCertificate>) -> bool {
        match (self, peer) {
            (&Self::Network { address, prefix_bits }, Peer::Tcp(client)) => {
                let ((network, width), (client, client_width)) = (bits(address), bits(client.ip()));
                let differing = (network ^ client).unbounded_shr(width.saturating_sub(prefix_bits));
                width == client_width && differing == 0
            }
            (&Self::User(uid), Peer::Unix(client)) => client.uid == uid,
            (Self::Certificate(name), _) => {
                certificate.is_some_and(|shown| shown.common_name.as_ref() == Some(name))
            }
            _ => false,
        }
    }

    fn parse(text: &str) -> Option<Self> {
        if let Some(uid) = text.strip_prefix("uid:") {
            return uid.parse().ok().map(Self::User);
        }
        if let Some(name) = text.strip_prefix("cert:") {
            return (!name.is_empty()).then(|| Self::Certificate(name.to_owned()));
        }
        let (address, prefix) = text.split_once('/').map_or((text, None), |(a, p)| (a, Some(p)));
        let written: IpAddr = address.parse().ok()?;
        let written_width = bits(written).1;
        let host_bits =
            written_width.checked_sub(prefix.map_or(Ok(written_width), str::parse).ok()?)?;
        // Peers are reported as IPv4, so a rule left as `::ffff:10.0.0.1` would never match.
        let address = written.to_canonical();
        Some(Self::Network { address, prefix_bits: bits(address).1.checked_sub(host_bits)? })
    }
}

impl FromStr for ClientRule {
    type Err = BadClientRule;

    fn from_str(text: &str) -> Result<Self, BadClientRule> {
        Self::parse(text).ok_or_else(|| BadClientRule(text.to_owned()))
    }
}

impl TryFrom<String> for ClientRule {
    type Error = BadClientRule;

    fn try_from(text: String) -> Result<Self, BadClientRule> {
        text.parse()
    }
}

impl From<ClientRule> for String {
    fn from(rule: ClientRule) -> Self {
        rule.to_string()
    }
}

impl fmt::Display for ClientRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Network { address, prefix_bits } => write!(f, "{address}/{prefix_bits}"),
            Self::User(uid) => write!(f, "uid:{uid}"),
            Self::Certificate(name) => write!(f, "cert:{name}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_matches_only_its_own_network_and_family() {
        for (rule, client, expected) in [
            ("10.0.0.0/8", "10.255.0.1:1", true),
            ("10.0.0.0/8", "11.0.0.1:1", false),
            ("10.0.0.1", "10.0.0.1:1", true),
            ("10.0.0.1", "10.0.0.0:1", false),
            ("::ffff:10.0.0.0/120", "10.0.0.9:1", true),
            ("0.0.0.0/0", "[::1]:1", false),
            ("::/0", "[fd00::1]:1", true),
            ("::/0", "10.0.0.1:1", false),
            ("fd00::/16", "[fd01::1]:1", false),
            ("uid:0", "127.0.0.1:1", false),
            ("cert:alice", "127.0.0.1:1", false),
        ] {
            let rule: ClientRule = rule.parse().unwrap();
            assert_eq!(rule.matches(Peer::Tcp(client.parse().unwrap()), None), expected, "{rule}");
            assert_eq!(rule.to_string().parse(), Ok(rule));
        }
    }

    #[test]
    fn a_mistyped_rule_is_refused() {
        for bad in ["", "*", "10.0.0.0/33", "10.0.0.0/", "10.0.0", "uid:root", "cert:", "host"] {
            assert!(bad.parse::<ClientRule>().is_err(), "{bad}");
        }
    }
}
