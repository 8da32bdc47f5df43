//! The text after `dasd:` in a device name.

use std::fmt;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use vdm_io::DasdText;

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

/// What becomes of a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Writes {
    Real,
    Refused,
    Faked,
}

fn refuse<T>(option: &str, reason: &'static str) -> Result<T> {
    Err(ImageError::Option { option: option.into(), reason })
}

impl Options {
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), ..Self::default() }
    }

    /// Whether both show the same bytes of the same file, shadows aside.
    pub fn is_same_disk(&self, other: &Self) -> bool {
        (&self.path, self.view, self.partition, self.plain_fba)
            == (&other.path, other.view, other.partition, other.plain_fba)
    }

    pub(crate) fn writes(&self) -> Writes {
        if !self.read_only_base || self.shadow_template.is_some() {
            Writes::Real
        } else if self.fake_write {
            Writes::Faked
        } else {
            Writes::Refused
        }
    }

    fn set(&mut self, name: &str, value: Option<&str>) -> Result<()> {
        let option = &value.map_or(name.into(), |value| format!("{name}={value}"));
        let is = |word: &str| value.is_some_and(|value| value.eq_ignore_ascii_case(word));
        let number = |range: RangeInclusive<u32>, reason| {
            let number = value.and_then(|value| value.parse().ok());
            number
                .filter(|number| range.contains(number))
                .map_or_else(|| refuse(option, reason), Ok)
        };
        let count = || number(1..=65536, "give a number from 1 to 65536");
        let tuning = &mut self.tuning;
        match (name, value) {
            ("view", _) if is("blocks") => self.view = Some(ViewKind::Blocks),
            ("view", _) if is("tracks") => self.view = Some(ViewKind::Tracks),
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
            ("gc", _) if is("off") => tuning.free_percent = 100,
            ("gc", _) => tuning.free_percent = number(1..=100, "give 1 to 100 percent, or `off`")?,
            ("wt", _) => {
                let seconds = number(0..=86400, "give 0 to 86400 seconds")?;
                tuning.write_delay = Duration::from_secs(seconds.into());
            }
            ("nolazywrite", None) => tuning.write_delay = Duration::ZERO,
            ("lazywrite", None) if tuning.write_delay.is_zero() => {
                tuning.write_delay = Tuning::default().write_delay;
            }
            // These ask for what is always done: tracks are read whole, and written later by a
            // pool of threads.
            ("lazywrite" | "fulltrackio" | "fulltrkio" | "ftio", None) => {}
            ("dfw", _) => _ = number(1..=9, "give 1 to 9 threads")?,
            ("nofulltrackio" | "nofulltrkio" | "noftio", None) => {
                return refuse(
                    option,
                    "tracks are always cached whole, and an image is not shared",
                );
            }
            // These concern the emulated channel, and mean nothing for the image there either.
            ("syncio" | "syio" | "nosyncio" | "nosyio", None) => {}
            ("cu", Some(unit)) if unit.starts_with(|first: char| first.is_ascii_digit()) => {}
            ("cu", _) => return refuse(option, "give a type of control unit, such as 3990-3"),
            ("ser", _) => return refuse(option, "an image keeps the serial number in its header"),
            _ if name.bytes().all(|byte| byte.is_ascii_digit()) => {
                return refuse(option, "a minidisk's origin and size are not supported");
            }
            _ => {
                let known = "the options are view=, partition=, sf=, ro, fakewrite, fba, cache=, \
                             l2cache=, ra=, dfwq=, wt= and gc=. If this is part of a file name, \
                             put that name in double quotes";
                return refuse(option, known);
            }
        }
        Ok(())
    }
}

impl FromStr for Options {
    type Err = ImageError;

    fn from_str(text: &str) -> Result<Self> {
        let DasdText { path, options: given } =
            text.parse().or_else(|_| refuse(text, "a file name has no closing quote"))?;
        if path.is_empty() {
            return refuse(text, "the image's path must come first");
        }
        let mut options = Self::new(path);
        for (name, value) in given {
            options.set(&name, value.as_deref())?;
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
        let template = self.shadow_template.as_ref().map(|name| name.display().to_string());
        let mut options = Vec::new();
        for (name, value) in [
            ("view", self.view.map(|view| view.to_string())),
            ("partition", self.partition.map(|number| number.to_string())),
            ("sf", template),
        ] {
            if value.is_some() {
                options.push((name.into(), value));
            }
        }
        for (name, is_set) in
            [("ro", self.read_only_base), ("fakewrite", self.fake_write), ("fba", self.plain_fba)]
        {
            if is_set {
                options.push((name.into(), None));
            }
        }
        for (ours, default) in numbers(self.tuning).into_iter().zip(numbers(Tuning::default())) {
            if ours != default {
                options.push((ours.0.into(), Some(ours.1.to_string())));
            }
        }
        DasdText { path: self.path.display().to_string(), options }.fmt(f)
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
    fn a_device_statement_of_hercules_means_what_it_does_there() {
        for (typed, canonical) in [
            ("v?sf=v_*.cckd ro", "v?sf=v_*.cckd&ro"),
            ("v.cckd ReadOnly FW cu=3990-3 nosyncio", "v.cckd?ro&fakewrite"),
            ("v?RO&View=Tracks", "v?view=tracks&ro"),
            ("v?dfw=2&lazywrite&fulltrackio&fulltrkio&ftio", "v"),
            ("v?nolazywrite", "v?wt=0"),
            ("v?nolazywrite&lazywrite", "v"),
        ] {
            assert_eq!(typed.parse::<Options>().unwrap().to_string(), canonical);
        }
        for option in ["noftio", "dfw=10", "cu=", "ser=123456789012", "100", "typo"] {
            let refusal = format!("v?sf=v_*.cckd {option}").parse::<Options>().unwrap_err();
            assert!(refusal.to_string().contains(&format!("`{option}`")), "{refusal}");
        }
    }

    #[test]
    fn options_that_would_do_nothing_are_refused() {
        for query in ["x", "ro=0", "partition=0", "view=tracks&partition=1", "fw", "ro&fw&sf=s"] {
            assert!(format!("a?{query}").parse::<Options>().is_err(), "{query}");
        }
    }
}
