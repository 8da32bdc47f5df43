//! Giving a volume a journal, and saying which moment one has brought back.

use clap::{ArgGroup, Args};
use vdm_protocol::attributes::{Attributes, CacheState, JournalStatus};
use vdm_protocol::client::Client;
use vdm_protocol::control::StatsFlags;
use vdm_protocol::name::VolumeName;

use super::outcome::Outcome;
use super::policy::seconds;
use super::progress::watch;
use crate::error::Error;
use crate::options::device;
use crate::show::size;

#[derive(Args)]
#[command(group = ArgGroup::new("action").required(true).multiple(true).args(["to", "lag", "stop"]))]
#[command(group = ArgGroup::new("forcible").multiple(true).args(["to", "stop"]))]
pub struct Journal {
    /// The volume
    name: VolumeName,
    /// A device as durable as the BED, or a file to create
    #[arg(long, value_name = "DEV", value_parser = device)]
    to: Option<String>,
    /// It limits the dirty data [default: 1G for a new file, else the device, up to 4G]
    #[arg(long, value_parser = vdm_protocol::size::parse, requires = "to")]
    size: Option<u64>,
    /// How far back a lost FED may take the volume; s, m or h may follow [default: 30]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    lag: Option<u32>,
    /// Go on without the journal
    #[arg(long, conflicts_with_all = ["to", "lag"])]
    stop: bool,
    /// Overwrite a device that holds something, which is lost for good. With --stop, give up the
    /// journal of a volume that is not up
    #[arg(long, requires = "forcible")]
    force: bool,
}

pub fn run(client: &mut Client, args: Journal) -> Result<Outcome, Error> {
    let Journal { name, to, size: size_bytes, lag, stop, force } = args;
    if stop {
        watch(client, &name, |client| client.journal_stop(&name, force))?;
        return Ok(Outcome::new(format!(
            "{name} has no journal now. Losing a FED can cost more than its dirty data."
        )));
    }
    let status = |client: &mut Client| {
        let journal = client.attributes(&name, StatsFlags::Return)?.journal;
        journal.ok_or_else(|| Error::Usage(format!("{name} has no journal; give one with --to")))
    };
    let to = match to {
        Some(to) => to,
        None => status(client)?.device,
    };
    watch(client, &name, |client| client.journal_start(&name, &to, size_bytes, lag, force))?;
    let JournalStatus { device, size_bytes, lag_max_seconds, .. } = status(client)?;
    Ok(Outcome::new(format!(
        "{name} has a journal of {} on {device}. Losing its FEDs takes it back by up to {lag_max_seconds} s.",
        size(size_bytes)
    )))
}

/// What a volume that has just been started from its journal holds. `None` if it has no journal.
pub fn describe_moment(attributes: &Attributes) -> Option<String> {
    let Attributes { name, state, state_reason, journal, .. } = attributes;
    let journal = journal.as_ref()?;
    if *state != CacheState::Up {
        return Some(format!("The journal has not been replayed yet: {state_reason}"));
    }
    let seconds = (journal.start_moment_milliseconds / 1000) as i64;
    let moment = match time::OffsetDateTime::from_unix_timestamp(seconds) {
        Ok(at) => {
            format!("{} {:02}:{:02}:{:02} UTC", at.date(), at.hour(), at.minute(), at.second())
        }
        Err(_) => "an unknown time".to_owned(),
    };
    let or_later = if journal.start_may_be_later { " or later" } else { "" };
    Some(format!("{name} is as it was at {moment}{or_later}, as after a power cut then."))
}
