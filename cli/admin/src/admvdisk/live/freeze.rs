//! `freeze`: the command is our child, so it has our user's rights and not the daemon's.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use clap::Args;
use serde_json::json;
use vdm_protocol::client::Client;
use vdm_protocol::name::VolumeName;

use crate::admvdisk::progress::watch;
use crate::error::Error;
use crate::output::Output;

#[derive(Args)]
pub struct Freeze {
    /// The volume
    name: VolumeName,
    /// The program and its arguments. With --json, what it prints goes to standard error
    #[arg(last = true, required = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

pub fn run(client: &mut Client, output: &mut Output, args: Freeze) -> Result<(), Error> {
    let (name, program) = (args.name, args.command[0].to_string_lossy().into_owned());
    let mut command = Command::new(&args.command[0]);
    command.args(&args.command[1..]);
    if output.json {
        command.stdout(io::stderr());
    }
    watch(client, &name, |client| client.freeze(&name))?;
    let ended = command.status();
    let thawed = client.thaw();
    let ended = ended.map_err(|cause| Error::CommandNotRun { program: program.clone(), cause })?;
    thawed.map_err(|_| Error::ThawedEarly(name.clone()))?;
    // As a shell gives it.
    let status = ended.code().or(ended.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8;
    if output.json {
        let message = format!("The BED of {name} was frozen while {program} ran.");
        output.report(&json!({ "message": message, "exit_status": status }), "")?;
    }
    if status == 0 { Ok(()) } else { Err(Error::CommandFailed { program, status }) }
}
