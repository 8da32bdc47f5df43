//! Names the right word when somebody types the one that another tool taught them.

use std::ffi::OsString;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{CommandFactory, Parser};

use super::args::Cli;

/// Words that are no operation. Those that mean exactly what one does are its aliases instead.
const OPERATIONS: [(&[&str], &str); 11] = [
    (
        &["add", "new", "make", "register"],
        "`admvdisk create` makes a volume, and `admvdisk link` gives it a FED",
    ),
    (
        &["destroy", "del", "unregister"],
        "`admvdisk remove` forgets a volume, and `admvdisk unlink` takes a FED from it",
    ),
    (&["set", "config", "configure", "tune"], "`admvdisk modify` changes a volume's policy"),
    (&["sync", "drain", "writeback"], "`admvdisk flush` writes a volume's dirty data to its BED"),
    (&["mount", "map", "connect"], "`admvdisk attach` makes a block device, which you can mount"),
    (&["umount", "unmount", "unmap"], "unmount the file system, and then run `admvdisk detach`"),
    (&["stat", "stats", "top"], "`vdmstat` shows statistics, and `vdmstat --top` a live view"),
    (
        &["start", "stop", "restart"],
        "volumes run for as long as vdmcached does; `admvdisk recover` resumes one that is down",
    ),
    (
        &["check", "fsck", "dump", "rescue"],
        "`admvdisk fed --help` lists what can be done to a FED with no daemon",
    ),
    (
        &["mv", "move"],
        "`admvdisk rename` renames a volume, and `admvdisk dual` moves it to another BED",
    ),
    (&["snapshot", "snap"], "`admvdisk shadow add` takes a snapshot of a Hercules image"),
];

/// An operation, options that it lacks, and what to do instead.
const OPTIONS: [(&str, &[&str], &str); 4] = [
    (
        "create",
        &["--size"],
        "a volume has the size of its BED; --fed-size gives that of a new FED file",
    ),
    ("create", &["--mirror"], "create the volume, and then run `admvdisk link --mirror`"),
    (
        "remove",
        &["--force", "-f"],
        "--discard-dirty removes a volume without saving its dirty data",
    ),
    ("unlink", &["--force", "-f"], "--discard-dirty unlinks a FED without saving its dirty data"),
];

pub fn parse(arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Cli, clap::Error> {
    let arguments: Vec<OsString> = arguments.into_iter().map(Into::into).collect();
    Cli::try_parse_from(&arguments).map_err(|mut error| {
        if let Some(hint) = hint(&error, &arguments) {
            // A word that is merely spelt alike would lead astray.
            error.remove(ContextKind::SuggestedSubcommand);
            error.remove(ContextKind::SuggestedArg);
            error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![hint.into()]));
        }
        error
    })
}

fn hint(error: &clap::Error, arguments: &[OsString]) -> Option<&'static str> {
    if error.kind() != ErrorKind::InvalidSubcommand && error.kind() != ErrorKind::UnknownArgument {
        return None;
    }
    let word = error
        .get(ContextKind::InvalidSubcommand)
        .or(error.get(ContextKind::InvalidArg))?
        .to_string();
    let so_far = Cli::command().ignore_errors(true).try_get_matches_from(arguments).ok()?;
    match so_far.subcommand_name() {
        None => OPERATIONS.iter().find(|(words, _)| words.contains(&&*word)).map(|entry| entry.1),
        Some(operation) => {
            let mut options = OPTIONS.iter().filter(|entry| entry.0 == operation);
            options.find(|(_, words, _)| words.contains(&&*word)).map(|entry| entry.2)
        }
    }
}
