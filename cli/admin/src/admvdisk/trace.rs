//! `admvdisk trace`.

use std::fs::{self, File, TryLockError};
use std::path::Path;
use std::thread;

use indicatif::ProgressBar;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use vdm_protocol::client::Client;
use vdm_protocol::control::TraceStatus;
use vdm_protocol::name::VolumeName;

use super::args::Trace;
use super::progress::{POLL_PERIOD, style};
use crate::error::Error;
use crate::interrupt::Interrupt;
use crate::output::Output;
use crate::show::{count, size};

pub fn run(client: &mut Client, output: &mut Output, args: Trace) -> Result<(), Error> {
    let name = &args.name;
    let status = match &args.output {
        None if args.stop => client.trace_stop(name)?,
        None => client.trace_status(name)?,
        Some(path) if args.background => {
            start(client, &args, path)?;
            client.trace_status(name)?
        }
        Some(path) => {
            let interrupt = Interrupt::catch(&[SIGINT, SIGTERM, SIGHUP])?;
            start(client, &args, path)?;
            follow(client, name, &interrupt)?
        }
    };
    let text = match status {
        TraceStatus { running: true, .. } => {
            format!("Tracing {name}: {}. `admvdisk trace {name} --stop` ends it.", tally(&status))
        }
        TraceStatus { file_bytes: 0, error: None, .. } => format!("{name} is not being traced."),
        _ => format!("Traced {name}: {}.", tally(&status)),
    };
    output.report(&status, text)?;
    match status.error {
        Some(cause) => Err(Error::TraceCutShort(cause)),
        None => Ok(()),
    }
}

/// The file takes its name only once the daemon has agreed, so a refusal leaves no empty file and
/// harms no existing one.
fn start(client: &mut Client, args: &Trace, path: &Path) -> Result<(), Error> {
    match fs::symlink_metadata(path) {
        Ok(found) if !found.is_file() => return Err(Error::TraceFileSpecial(path.into())),
        Ok(_) if !args.force => return Err(Error::TraceFileExists(path.into())),
        Ok(_) if is_locked(path) => return Err(Error::TraceFileInUse(path.into())),
        _ => {}
    }
    let cannot_create = |cause| Error::TraceFile { path: path.into(), cause };
    let directory = path.parent().unwrap_or(Path::new("."));
    let file = tempfile::NamedTempFile::new_in(directory).map_err(cannot_create)?;
    client.trace_start(&args.name, file.as_file(), Some(args.max_size), args.seconds)?;
    if let Err(refusal) = if args.force { file.persist(path) } else { file.persist_noclobber(path) }
    {
        client.trace_stop(&args.name)?;
        return Err(cannot_create(refusal.error));
    }
    Ok(())
}

/// The daemon locks its BEDs and FEDs, and would not notice one being replaced until it restarts.
fn is_locked(path: &Path) -> bool {
    File::open(path).is_ok_and(|file| matches!(file.try_lock(), Err(TryLockError::WouldBlock)))
}

fn follow(
    client: &mut Client,
    name: &VolumeName,
    interrupt: &Interrupt,
) -> Result<TraceStatus, Error> {
    let bar =
        ProgressBar::new_spinner().with_style(style("{spinner} {elapsed_precise} {wide_msg}"));
    while !interrupt.happened() {
        let status = client.trace_status(name)?;
        if !status.running {
            return Ok(status);
        }
        bar.set_message(format!("{}; Ctrl-C stops", tally(&status)));
        bar.tick();
        thread::sleep(POLL_PERIOD);
    }
    Ok(client.trace_stop(name)?)
}

fn tally(status: &TraceStatus) -> String {
    let (records, dropped) = (count(status.record_count), count(status.dropped_count));
    format!("{records} requests in {}, {dropped} dropped", size(status.file_bytes))
}
