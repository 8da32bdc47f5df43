//! Which volumes and FEDs the names on the command line stand for.

use vdm_protocol::name::VolumeName;

use crate::error::Error;

/// With no patterns it selects everything.
pub struct Selection {
    patterns: Vec<String>,
}

impl Selection {
    pub fn new(patterns: Vec<String>) -> Self {
        Self { patterns }
    }

    /// Whether it can only ever be one volume, so that JSON needs no array.
    pub fn is_one_name(&self) -> bool {
        matches!(&self.patterns[..], [only] if !only.contains('*'))
    }

    pub fn has(&self, name: &str) -> bool {
        self.patterns.is_empty() || self.patterns.iter().any(|pattern| matches(pattern, name))
    }

    pub fn has_fed(&self, device: &str) -> bool {
        fed_names(device).into_iter().any(|name| self.has(name))
    }

    pub fn volumes(&self, mut all: Vec<VolumeName>) -> Vec<VolumeName> {
        all.retain(|name| self.has(name.as_str()));
        all
    }

    /// Refuses a pattern that matches none of `names`, since that is most likely a slip.
    pub fn check(&self, names: &[&str]) -> Result<(), Error> {
        for pattern in &self.patterns {
            if pattern != "*" && !names.iter().any(|name| matches(pattern, name)) {
                return Err(Error::NoMatch(pattern.clone()));
            }
        }
        Ok(())
    }
}

/// A FED answers to its whole description and to its file name.
pub fn fed_names(device: &str) -> [&str; 2] {
    [device, device.rsplit_once('/').map_or(device, |(_, file_name)| file_name)]
}

fn matches(pattern: &str, name: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else { return pattern == name };
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    name.strip_prefix(start)
        .and_then(|name| name.strip_suffix(end))
        .and_then(|name| {
            middle.split('*').try_fold(name, |name, part| Some(name.split_once(part)?.1))
        })
        .is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_stands_for_any_text_anywhere() {
        for pattern in ["vm-db-1", "*", "vm*", "*1", "vm*1", "*db*", "v**-*-*", "vm-db-1*"] {
            assert!(matches(pattern, "vm-db-1"), "{pattern}");
        }
        for pattern in ["", "vm", "db*", "*db", "vm-db*db-1", "*1*db*", "vm?db-1"] {
            assert!(!matches(pattern, "vm-db-1"), "{pattern}");
        }
    }
}
