//! The text after `dasd:` in a device name.

use std::fmt;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use crate::error::{ImageError, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum ViewKind {
    /// The disk as Linux on Z sees it.
    Blocks,
    /// The volume as a plain image file, header included.
    Tracks,
}

impl fmt::Display for ViewKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Blocks => "blocks",
            Self::Tracks => "tracks",
        })
    }
}

/// Settings that change speed and memory use, never contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tuning {
    pub cache_tracks: u32,
    /// For each file.
    pub cache_tables: u32,
    pub read_ahead_tracks: u32,
    /// Writers wait while this many tracks await writing.
    pub deferred_tracks_max: u32,
    pub write_delay: Duration,
    /// The garbage collector's goal. 100 turns it off.
    pub free_percent: u32,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            cache_tracks: 128,
            cache_tables: 256,
            read_ahead_tracks: 4,
            deferred_tracks_max: 64,
            write_delay: Duration::from_secs(5),
            free_percent: 6,
        }
    }
}

/// Which image to open, and how.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Options {
    pub path: PathBuf,
    pub view: Option<ViewKind>,
    /// Counted from 1.
    pub partition: Option<u32>,
    pub shadow_template: Option<PathBuf>,
    /// The base is never written. With a shadow template, writes go to a shadow.
    pub read_only_base: bool,
    /// Writes succeed and are forgotten.
    pub fake_write: bool,
    /// The file is plain FBA, whatever it looks like.
    pub plain_fba: bool,
    pub tuning: Tuning,
}

fn refuse<T>(option: &str, reason: &'static str) -> Result<T> {
    Err(ImageError::Option { option: option.into(), reason })
}

impl Options {
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), ..Self::default() }
    }

    fn set(&mut self, option: &str) -> Result<()> {
        let (name, value) = match option.split_once('=') {
            Some((name, value)) => (name, Some(value)),
            None => (option, None),
        };
        let number = |range: RangeInclusive<u32>, reason| {
            let number = value.and_then(|value| value.parse().ok());
            number
                .filter(|number| range.contains(number))
                .map_or_else(|| refuse(option, reason), Ok)
        };
        let count = || number(1..=65536, "give a number from 1 to 65536");
        let tuning = &mut self.tuning;
        match (name, value) {
            ("view", Some("blocks")) => self.view = Some(ViewKind::Blocks),
            ("view", Some("tracks")) => self.view = Some(ViewKind::Tracks),
            ("view", _) => return refuse(option, "the views are `blocks` and `tracks`"),
            ("partition", _) => self.partition = Some(count()?),
            ("sf", Some(template)) if !template.is_empty() && !template.ends_with('/') => {
                self.shadow_template = Some(template.into());
            }
            ("sf", _) => return refuse(option, "give a file name such as disk_*.shadow"),
            ("ro" | "readonly" | "rdonly", None) => self.read_only_base = true,
            ("fakewrite" | "fake-write" | "fakewrt" | "fw", None) => self.fake_write = true,
            ("fba", None) => self.plain_fba = true,
            ("cache", _) => tuning.cache_tracks = count()?,
            ("l2cache", _) => tuning.cache_tables = count()?,
            ("dfwq", _) => tuning.deferred_tracks_max = count()?,
            ("ra", _) => tuning.read_ahead_tracks = number(0..=256, "give 0 to 256 tracks")?,
            ("gc", Some("off")) => tuning.free_percent = 100,
            ("gc", _) => tuning.free_percent = number(1..=100, "give 1 to 100 percent, or `off`")?,
            ("wt", _) => {
                let seconds = number(0..=86400, "give 0 to 86400 seconds")?;
                tuning.write_delay = Duration::from_secs(seconds.into());
            }
            _ => {
                let known = "the options are view=, partition=, sf=, ro, fakewrite, fba, cache=, \
                             l2cache=, ra=, dfwq=, wt= and gc=";
                return refuse(option, known);
            }
        }
        Ok(())
    }
}

impl FromStr for Options {
    type Err = ImageError;

    fn from_str(text: &str) -> Result<Self> {
        let (path, query) = text.split_once('?').unwrap_or((text, ""));
        if path.is_empty() {
            return refuse(text, "the image's path must come first");
        }
        let mut options = Self::new(path);
        for option in query.split('&').filter(|option| !option.is_empty()) {
            options.set(option)?;
        }
        if options.partition.is_some() && options.view == Some(ViewKind::Tracks) {
            return refuse("partition", "it needs view=blocks");
        }
        if options.fake_write && (!options.read_only_base || options.shadow_template.is_some()) {
            return refuse("fakewrite", "it needs `ro`, and no `sf`");
        }
        Ok(options)
    }
}

impl fmt::Display for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let numbers = |tuning: Tuning| {
            [
                ("cache", tuning.cache_tracks),
                ("l2cache", tuning.cache_tables),
                ("ra", tuning.read_ahead_tracks),
                ("dfwq", tuning.deferred_tracks_max),
                ("wt", tuning.write_delay.as_secs() as u32),
                ("gc", tuning.free_percent),
            ]
        };
        let mut parts = Vec::new();
        parts.extend(self.view.map(|view| format!("view={view}")));
        parts.extend(self.partition.map(|number| format!("partition={number}")));
        parts.extend(self.shadow_template.as_ref().map(|name| format!("sf={}", name.display())));
        parts.extend(self.read_only_base.then(|| "ro".into()));
        parts.extend(self.fake_write.then(|| "fakewrite".into()));
        parts.extend(self.plain_fba.then(|| "fba".into()));
        let changed = numbers(self.tuning).into_iter().zip(numbers(Tuning::default()));
        let changed = changed.filter(|(ours, default)| ours != default);
        parts.extend(changed.map(|((name, value), _)| format!("{name}={value}")));
        let separator = if parts.is_empty() { "" } else { "?" };
        write!(f, "{}{separator}{}", self.path.display(), parts.join("&"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_text_is_canonical() {
        let options: Options = "/a.cckd?gc=off&ro&ra=4&sf=/s_*.cckd&view=blocks".parse().unwrap();
        assert_eq!(options.to_string(), "/a.cckd?view=blocks&sf=/s_*.cckd&ro&gc=100");
        assert_eq!(options.to_string().parse(), Ok(options));
    }

    #[test]
    fn options_that_would_do_nothing_are_refused() {
        for query in ["x", "ro=0", "partition=0", "view=tracks&partition=1", "fw", "ro&fw&sf=s"] {
            assert!(format!("a?{query}").parse::<Options>().is_err(), "{query}");
        }
    }
}
