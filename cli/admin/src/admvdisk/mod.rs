//! admvdisk: manages volumes and their caches.

mod args;
mod attach;
mod change;
mod hints;
mod journal;
mod listing;
mod live;
mod offline;
mod outcome;
mod policy;
mod progress;
#[cfg(test)]
mod tests;
mod trace;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::CommandFactory;

use self::args::{Cli, Fed, Operation, Shadow, Volumes};
use crate::error::Error;
use crate::options::CommonOptions;
use crate::output::Output;
use crate::terminal;

impl From<attach::AttachError> for Error {
    fn from(error: attach::AttachError) -> Self {
        Self::Attach(Box::new(error))
    }
}

pub fn command() -> clap::Command {
    Cli::command()
}

pub fn main() -> ExitCode {
    terminal::set_width(terminal::width_of(io::stdout()));
    let cli = hints::parse(std::env::args_os()).unwrap_or_else(|error| error.exit());
    run(cli, &mut io::stdout()).into()
}

fn run(cli: Cli, stdout: &mut dyn Write) -> u8 {
    cli.common.run("admvdisk", stdout, |output| perform(cli.operation, &cli.common, output))
}

fn perform(operation: Operation, common: &CommonOptions, output: &mut Output) -> Result<(), Error> {
    // Not at once: the offline operations must work with no daemon.
    let connect = || common.connect();
    let outcome = match operation {
        Operation::Fed(Fed::Check(fed)) => return offline::check(output, &fed.device),
        Operation::Fed(Fed::Dump(fed)) => return offline::dump(output, &fed.device),
        Operation::Fed(Fed::Rescue(args)) => return offline::rescue(output, args),
        Operation::Info => return listing::info(&mut connect()?, output),
        Operation::List { name: None } => return listing::all_volumes(&mut connect()?, output),
        Operation::List { name: Some(name) } => {
            return listing::one_volume(&mut connect()?, output, &name);
        }
        Operation::Shadow(Shadow::List(volume)) => {
            return listing::shadows(&mut connect()?, output, &volume.name);
        }
        Operation::Attach(args) => return attach::attach(&common.control_path(), output, args),
        Operation::Detach(args) => return attach::detach(output, args),
        Operation::Disconnect { device } => return attach::disconnect(device),
        Operation::Live(operation) => return live::run(&mut connect()?, output, operation),
        Operation::Trace(args) => return trace::run(&mut connect()?, output, args),

        Operation::Create(args) => change::create(&mut connect()?, args),
        Operation::Remove { volume, discard_dirty } => {
            change::remove(&mut connect()?, &volume.name, discard_dirty)
        }
        Operation::Rename { volume, new } => change::rename(&mut connect()?, &volume.name, &new),
        Operation::Insert(volume) => change::insert(&mut connect()?, &volume.name),
        Operation::Extract(volume) => change::extract(&mut connect()?, &volume.name),
        Operation::Link(args) => change::link(&mut connect()?, args),
        Operation::Unlink { volume, fed, half: true, .. } => {
            change::unmirror(&mut connect()?, &volume.name, &fed)
        }
        Operation::Unlink { volume, fed, discard_dirty, .. } => {
            change::unlink(&mut connect()?, &volume.name, &fed, discard_dirty)
        }
        Operation::Flush(volume) => change::flush(&mut connect()?, &volume.name),
        Operation::Recover { volume, force } => {
            change::recover(&mut connect()?, &volume.name, force)
        }
        Operation::Modify { name, policy } => match name {
            Volumes::Named(name) => change::modify(&mut connect()?, &name, (*policy).into()),
            Volumes::Matching(pattern) => {
                return change::modify_matching(&mut connect()?, output, pattern, (*policy).into());
            }
        },
        Operation::Export { volume, vhost_user, stop } => {
            change::export(&mut connect()?, &volume.name, &vhost_user, stop)
        }
        Operation::Journal(args) => journal::run(&mut connect()?, args),
        Operation::Dual(args) => change::dual(&mut connect()?, args),
        Operation::Reopen { volume, bed } => change::reopen(&mut connect()?, &volume.name, &bed),
        Operation::Widen(volume) => change::widen(&mut connect()?, &volume.name),
        Operation::Shadow(Shadow::Add(volume)) => change::shadow_add(&mut connect()?, &volume.name),
        Operation::Shadow(Shadow::Merge(volume)) => {
            change::shadow_merge(&mut connect()?, &volume.name)
        }
        Operation::Shadow(Shadow::Discard { volume, force }) => {
            change::shadow_discard(&mut connect()?, &volume.name, force)
        }
        Operation::Fed(Fed::Runtype { fed, runtype }) => {
            change::fed_runtype(&mut connect()?, &fed.device, runtype)
        }
    };
    outcome?.print(output)
}
