//! Volume names.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// A name that is safe as a file name, a metric label, a log field and terminal output.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct VolumeName(String);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "{0:?} is not a volume name: use 1 to 64 letters, digits, '.', '_' or '-', \
     starting with a letter or digit"
)]
pub struct BadVolumeName(String);

impl VolumeName {
    pub const BYTES_MAX: usize = 64;

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for VolumeName {
    type Error = BadVolumeName;

    fn try_from(text: String) -> Result<Self, BadVolumeName> {
        let valid = text.len() <= Self::BYTES_MAX
            && text.starts_with(|first: char| first.is_ascii_alphanumeric())
            && text.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-'));
        if valid { Ok(Self(text)) } else { Err(BadVolumeName(text)) }
    }
}

impl FromStr for VolumeName {
    type Err = BadVolumeName;

    fn from_str(text: &str) -> Result<Self, BadVolumeName> {
        text.to_owned().try_into()
    }
}

impl fmt::Display for VolumeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_could_escape_or_forge_are_refused_and_quoted() {
        for bad in ["", "..", "a/b", "-x", "a\nb", "a\"b", "\x1b[2J", "é", &"a".repeat(65)] {
            let message = bad.parse::<VolumeName>().unwrap_err().to_string();
            assert!(!message.contains(char::is_control), "{message}");
        }
        assert_eq!("db-1.data_x".parse::<VolumeName>().unwrap().as_str(), "db-1.data_x");
    }
}
