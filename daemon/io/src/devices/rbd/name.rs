//! The text that names a Ceph image: `POOL/[NAMESPACE/]IMAGE[@SNAPSHOT][:KEY=VALUE]...`, as in qemu.

use std::fmt;

use crate::devices::spec_text::{SpecError, absolute};

/// What a backslash can take the meaning from. Before anything else it stands for itself.
const SPECIAL: [char; 6] = [':', '/', '@', '=', ';', '\\'];

pub(super) const FORCED_SETTINGS: [(&str, &str); 2] = [
    // We are the cache, and a second one would hold answered writes in RAM.
    ("rbd_cache", "false"),
    // librbd would set the time after our writes have been answered, at a moment that we cannot
    // know. Left alone, the time shows only other clients' writes.
    ("rbd_mtime_update_interval", "0"),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RbdImage {
    pub pool: String,
    /// All that follows the pool: the image's name, with any namespace, snapshot and options.
    pub image: String,
}

/// [`RbdImage::image`], taken apart and without its escapes.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Parts {
    /// Empty for the default one.
    pub namespace: String,
    pub image: String,
    pub snapshot: Option<String>,
    /// `id`, `conf`, and any of Ceph's own settings.
    pub options: Vec<(String, String)>,
}

/// The pieces between the separators that have no backslash.
fn split(text: &str, separator: char) -> Vec<&str> {
    let mut is_escaped = false;
    let is_separator = |c| {
        let found = c == separator && !is_escaped;
        is_escaped = c == '\\' && !is_escaped;
        found
    };
    text.split(is_separator).collect()
}

fn unescape(text: &str) -> String {
    let (mut plain, mut rest) = (String::new(), text.chars().peekable());
    while let Some(c) = rest.next() {
        plain.push(rest.next_if(|next| c == '\\' && SPECIAL.contains(next)).unwrap_or(c));
    }
    plain
}

/// The name and the options. A colon that no `KEY=` follows is part of the name.
fn split_options(text: &str) -> (String, Vec<&str>) {
    let mut pieces = split(text, ':');
    let first_option = (1..pieces.len()).find(|&at| split(pieces[at], '=').len() > 1);
    let options = pieces.split_off(first_option.unwrap_or(pieces.len()));
    (pieces.join(":"), options)
}

/// Ceph takes a dash or a space for an underscore.
fn setting_name(key: &str) -> String {
    key.replace(['-', ' '], "_")
}

impl Parts {
    fn parse(text: &str) -> Option<Self> {
        let (name, options) = split_options(text);
        let (path, snapshot) = match split(&name, '@')[..] {
            [path] => (path, None),
            [path, snapshot] if !snapshot.is_empty() => (path, Some(unescape(snapshot))),
            _ => return None,
        };
        let (namespace, image) = match split(path, '/')[..] {
            [image] => (String::new(), unescape(image)),
            [namespace, image] => (unescape(namespace), unescape(image)),
            _ => return None,
        };
        let mut parts = Self { namespace, image, snapshot, options: Vec::new() };
        for option in options {
            let (key, value) = option.split_once('=')?;
            parts.options.push((setting_name(key), unescape(value)));
        }
        Some(parts).filter(|parts| !parts.image.is_empty())
    }

    /// The last that was given.
    pub fn option(&self, wanted: &str) -> Option<&str> {
        self.options.iter().rfind(|(key, _)| key == wanted).map(|(_, value)| &**value)
    }
}

impl RbdImage {
    /// `text` is what follows `rbd:`. The paths in it are made absolute.
    pub(in crate::devices) fn parse(text: &str) -> Result<Self, SpecError> {
        let malformed = || SpecError::Rbd(format!("rbd:{text}"));
        let (pool, rest) =
            text.split_once('/').filter(|(pool, _)| !pool.is_empty()).ok_or_else(malformed)?;
        let (mut image, options) = split_options(rest);
        for option in options {
            let (key, value) = option.split_once('=').ok_or_else(malformed)?;
            let refuse = |reason| Err(SpecError::RbdOption { key: key.into(), reason });
            match &*setting_name(key) {
                "key" => return refuse("the secret would be shown and logged; give keyring=FILE"),
                key if FORCED_SETTINGS.iter().any(|&(forced, _)| forced == key) => {
                    return refuse("the cache depends on its own value for it; leave it out");
                }
                "conf" | "keyring" | "keyfile" => {
                    let path = absolute(&unescape(value))?.display().to_string();
                    image += &format!(":{key}={}", path.replace('\\', "\\\\").replace(':', "\\:"));
                }
                _ => image += &format!(":{option}"),
            }
        }
        let name = Self { pool: pool.into(), image };
        name.parts().map_err(|_| malformed())?;
        Ok(name)
    }

    pub(super) fn parts(&self) -> Result<Parts, SpecError> {
        Parts::parse(&self.image).ok_or_else(|| SpecError::Rbd(self.to_string()))
    }

    /// As far as the text shows: two configuration files may or may not name one cluster.
    pub(in crate::devices) fn is_same_image(&self, other: &Self) -> bool {
        let (Ok(ours), Ok(theirs)) = (self.parts(), other.parts()) else { return false };
        (&self.pool, &ours.namespace, &ours.image, &ours.snapshot)
            == (&other.pool, &theirs.namespace, &theirs.image, &theirs.snapshot)
            && ["conf", "mon_host"].iter().all(|key| ours.option(key) == theirs.option(key))
    }
}

impl fmt::Display for RbdImage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "rbd:{}/{}", self.pool, self.image)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_part_is_found_behind_its_escapes() {
        let parts = |text| RbdImage::parse(text).unwrap().parts().unwrap();
        let options = [("id", "x"), ("mon_host", "a:6789;b:6789"), ("conf", "/a:b")];
        assert_eq!(
            parts(r"p/n/i\/j@s:id=x:mon-host=a\:6789\;b\:6789:conf=/a\:b"),
            Parts {
                namespace: "n".into(),
                image: "i/j".into(),
                snapshot: Some("s".into()),
                options: options.map(|(key, value)| (key.into(), value.into())).into(),
            }
        );
        assert_eq!(parts(r"p/12:30\x"), Parts { image: r"12:30\x".into(), ..Parts::default() });
    }
}
