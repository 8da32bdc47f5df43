//! `attach` and `detach`: a volume as a local block device that outlasts a restart of the daemon.

mod device;
mod error;
mod export;
mod launch;
mod netlink;
mod record;
mod supervisor;

use std::path::{self, Path};
use std::time::Duration;
use std::{io, thread};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, value_parser};
use nix::unistd::geteuid;
use serde_json::json;
use vdm_protocol::client::Client;
use vdm_protocol::name::VolumeName;

use self::device::{NbdDevice, backend, link_path};
pub use self::error::AttachError;
use self::netlink::{Driver, Setup};
use self::record::{Lock, Record};
use self::supervisor::Supervisor;
use crate::error::Error;
use crate::output::Output;

/// The kernel's limit on a pause is only for when the supervisor is gone, so it is the longer one.
const KERNEL_GRACE_SECONDS: u64 = 30;

#[derive(Args)]
pub struct Attach {
    /// The volume
    name: VolumeName,
    /// The device to use, such as /dev/nbd3 [default: a free one]
    #[arg(long, value_name = "PATH")]
    device: Option<NbdDevice>,
    /// How many connections the kernel spreads its requests over
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..=64))]
    connections: u8,
    /// The device's sector size. A partition table or file system may work with only one of them
    #[arg(long, value_name = "BYTES", default_value = "512", value_parser = sector_bytes())]
    sector_size: u32,
    /// How long requests wait for the daemon to come back, before they fail
    #[arg(long, value_name = "SECONDS", default_value_t = 600, value_parser = seconds())]
    pause: u32,
    /// When the kernel resends a request that a restart left unanswered. With several connections,
    /// it also resends one that is merely this slow [default: 10, or 30 with several connections]
    #[arg(long, value_name = "SECONDS", value_parser = seconds())]
    timeout: Option<u32>,
    /// Be the supervisor instead of leaving one behind. SIGTERM then detaches, unless it is mounted
    #[arg(long)]
    foreground: bool,
}

#[derive(Args)]
pub struct Detach {
    /// The volume
    name: VolumeName,
    /// Disconnect at once, even under a mount. What the kernel has not yet written is lost for good
    #[arg(long)]
    force: bool,
}

fn sector_bytes() -> impl TypedValueParser<Value = u32> {
    PossibleValuesParser::new(["512", "4096"]).try_map(|text| text.parse::<u32>())
}

fn seconds() -> impl TypedValueParser<Value = u32> {
    value_parser!(u32).range(1..=86400)
}

fn require_root() -> Result<(), AttachError> {
    if geteuid().is_root() { Ok(()) } else { Err(AttachError::NotRoot) }
}

/// Gives the first result that is not `None`, and tries for some seconds.
fn patiently<T>(mut look: impl FnMut() -> Option<T>) -> Option<T> {
    (0..100).find_map(|attempt| {
        thread::sleep(Duration::from_millis(if attempt == 0 { 0 } else { 50 }));
        look()
    })
}

pub fn attach(control: &Path, output: &mut Output, args: Attach) -> Result<(), Error> {
    require_root()?;
    let (name, driver) = (&args.name, Driver::open()?);
    let (lock, record, is_new) = connect_or_adopt(driver, control, &args)?;
    let (device, link) = (record.device, link_path(name));
    let supervisor = if args.foreground {
        Supervisor::start(driver, record).map(|supervisor| Some((lock, supervisor)))
    } else {
        drop(lock);
        launch::supervisor(&record).map(|()| None)
    };
    let supervisor = supervisor.map_err(AttachError::Supervisor).inspect_err(|_| {
        if is_new {
            let _ = release(driver, device, name);
        }
    })?;
    let message = format!("Attached {name} as {} ({device}).", link.display());
    output.report(
        &json!({ "message": message, "device": device.to_string(), "link": link }),
        &message,
    )?;
    Ok(supervisor.map_or(Ok(()), |(_lock, supervisor)| supervisor.run())?)
}

/// A device that is connected but has no supervisor is taken over as it is. The flag says that the
/// device is newly connected.
fn connect_or_adopt(
    driver: Driver,
    control: &Path,
    args: &Attach,
) -> Result<(Lock, Record, bool), AttachError> {
    let name = args.name.clone();
    let lock = Lock::take(&name)?;
    match (lock, NbdDevice::of_volume(&name)) {
        (None, Some(device)) => Err(AttachError::Attached { name, device }),
        (None, None) => Err(AttachError::Busy(name)),
        (Some(lock), None) => Ok((lock, connect(driver, control, args)?, true)),
        (Some(lock), Some(device)) => {
            let record = Record::load(&name)?.filter(|record| record.device == device);
            Ok((lock, record.ok_or(AttachError::Stale { name, device })?, false))
        }
    }
}

fn connect(driver: Driver, control: &Path, args: &Attach) -> Result<Record, AttachError> {
    let name = &args.name;
    Record::remove(name);
    let control = path::absolute(control).map_err(AttachError::file(control))?;
    // For an unknown name, this has a better message than the handshake.
    Client::connect(&control)?.size(name)?;
    let daemon = export::ask_daemon(&control)?;
    let connections = export::connect(&control, &daemon, name, args.connections)?;
    let size_bytes = connections.terms.size_bytes;
    let setup = Setup {
        device: args.device,
        backend: &backend(name),
        size_bytes: size_bytes - size_bytes % u64::from(args.sector_size),
        sector_bytes: args.sector_size,
        server_flags: connections.flags.bits(),
        dead_seconds: u64::from(args.pause) + KERNEL_GRACE_SECONDS,
    };
    // A device counts as busy while udev looks at it.
    let connected = patiently(|| match driver.connect(&setup, &connections.sockets) {
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => None,
        outcome => Some(outcome),
    });
    let device = match (connected, args.device) {
        (None, Some(device)) => return Err(AttachError::DeviceTaken(device)),
        (connected, _) => connected
            .unwrap_or_else(|| Err(io::ErrorKind::ResourceBusy.into()))
            .map_err(AttachError::Driver)?,
    };
    let record = Record {
        version: record::VERSION,
        name: name.clone(),
        device,
        control,
        connections: args.connections,
        pause_seconds: args.pause,
        terms: connections.terms,
    };
    let timeout_seconds = args.timeout.unwrap_or(if args.connections == 1 { 10 } else { 30 });
    (device.set_timeout(timeout_seconds))
        .and_then(|()| record.save())
        .and_then(|()| device.publish(name))
        .inspect_err(|_| drop(disconnect(driver, device, name)))?;
    Ok(record)
}

pub fn detach(output: &mut Output, Detach { name, force }: Detach) -> Result<(), Error> {
    require_root()?;
    let device = NbdDevice::of_volume(&name).ok_or(AttachError::NotAttached(name.clone()))?;
    let driver = Driver::open()?;
    let outcome =
        if force { disconnect(driver, device, &name) } else { release(driver, device, &name) };
    outcome?;
    // So that an `attach` which follows at once finds the supervisor gone.
    patiently(|| Lock::take(&name).transpose());
    let message = format!("Detached {name} from {device}.");
    output.report(&json!({ "message": message, "device": device.to_string() }), &message)
}

/// Flushes and disconnects a device that is not in use.
fn release(driver: Driver, device: NbdDevice, name: &VolumeName) -> Result<(), AttachError> {
    let claim = device.claim()?;
    let flushed = claim.sync_all();
    disconnect(driver, device, name)?;
    drop(claim);
    // udev may have it open for a moment longer.
    patiently(|| (!device.carries(name)).then_some(()));
    device.announce_change();
    flushed.map_err(|cause| AttachError::Flush { device, cause })
}

fn disconnect(driver: Driver, device: NbdDevice, name: &VolumeName) -> Result<(), AttachError> {
    // First, so that no supervisor brings the device back to life.
    Record::remove(name);
    device.withdraw(name);
    driver.disconnect(device).map_err(AttachError::Driver)
}
