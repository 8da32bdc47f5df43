//! Everything that stops vdmsim.

use std::io;
use std::path::PathBuf;

use vdm_protocol::trace::TraceError;

#[derive(Debug, thiserror::Error)]
pub enum SimError {
    #[error("{path}: {problem}")]
    Input { path: PathBuf, problem: InputError },
    #[error("cannot write {path}: {source}")]
    Write { path: PathBuf, source: io::Error },
    #[error("cannot write the results: {0}")]
    Output(io::Error),
    #[error("{0} is one of the traces; name another file for the output")]
    WouldOverwrite(PathBuf),
    #[error("{path} exists and is not {kind}; give {option} the name of a new file")]
    OtherKind { path: PathBuf, kind: &'static str, option: &'static str },
    #[error("no volume matches {pattern:?}; the volumes are {}", volumes.join(", "))]
    NoSuchVolume { pattern: String, volumes: Vec<String> },
    #[error("volume {0} is in more than one --pool; name it in just one")]
    InTwoPools(String),
    #[error("there are no reads or writes to simulate; check the trace, --exclude and --warm-up")]
    NothingToSimulate,
    #[error("{0} is too much to simulate; give a larger --block-size or a shorter trace")]
    TooLarge(&'static str),
}

impl SimError {
    pub fn is_usage(&self) -> bool {
        matches!(self, Self::WouldOverwrite(_) | Self::OtherKind { .. } | Self::InTwoPools(_))
    }
}

#[derive(Debug, thiserror::Error)]
pub enum InputError {
    #[error("cannot read it: {0}")]
    Read(#[from] io::Error),
    #[error(transparent)]
    Trace(#[from] TraceError),
    #[error("line {line}: {problem}")]
    Line { line: u64, problem: BadRow },
    #[error("record {record}: {problem}")]
    Record { record: u64, problem: BadRow },
    #[error(
        "this is no known kind of trace; name one with --format, or save it as CSV under a row \
         that reads offset,length,op"
    )]
    UnknownFormat,
    #[error("no line near the top reads {0}; add one, or give another --format")]
    NoHeader(&'static str),
    #[error("this is {kind}; {remedy}")]
    Foreign { kind: &'static str, remedy: &'static str },
    #[error("it is empty")]
    Empty,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadRow {
    #[error("the {0} is missing")]
    Missing(&'static str),
    #[error("the {field} is {value:?}; give {expected}")]
    Value { field: &'static str, value: String, expected: &'static str },
    #[error("it has {found} fields under a header of {expected}; write numbers without separators")]
    TooManyFields { found: usize, expected: usize },
    #[error("a quotation mark is never closed")]
    OpenQuote,
    #[error("it is longer than 1 MiB, so this is not a text trace")]
    LongLine,
    #[error("the request ends beyond 128 PiB; check the --format")]
    TooFar,
    #[error("a read or write of {0} bytes is over the limit of 4 GiB; check the --format")]
    TooLong(u64),
    #[error("there are more than 65535 volumes; check the --format")]
    TooManyVolumes,
}
