//! `attach` and `detach`: a volume as a local block device that outlasts a restart of the daemon.

mod device;
mod error;
mod export;
mod launch;
mod netlink;
mod record;
mod supervisor;
mod teardown;

use std::path::{self, Path};
use std::time::{Duration, Instant};
use std::{io, thread};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, value_parser};
use nix::unistd::geteuid;
use serde_json::json;
use vdm_protocol::client::Client;
use vdm_protocol::name::VolumeName;

pub use self::device::NbdDevice;
use self::device::{backend, link_path};
pub use self::error::AttachError;
use self::netlink::{Driver, Setup};
use self::record::{Lock, Record};
use self::supervisor::Supervisor;
use crate::error::Error;
use crate::output::Output;

/// The kernel's limit on a pause is only for when the supervisor is gone, so it is the longer one.
const KERNEL_GRACE_SECONDS: u64 = 30;
/// For what udev or a supervisor does in a moment, unless the machine is very busy.
const PATIENCE: Duration = Duration::from_secs(30);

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
    /// How long to wait for programs that have the device open, such as udev, before refusing
    #[arg(long, value_name = "SECONDS", value_parser = seconds(), conflicts_with = "force")]
    #[arg(default_value_t = PATIENCE.as_secs() as u32)]
    wait: u32,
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

/// Gives the first result that is not `None`.
fn retry_for<T>(patience: Duration, mut look: impl FnMut() -> Option<T>) -> Option<T> {
    let began = Instant::now();
    loop {
        let is_last_try = began.elapsed() >= patience;
        match look() {
            None if !is_last_try => thread::sleep(Duration::from_millis(50)),
            found => return found,
        }
    }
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
            abandon(driver, device, name);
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
    // udev may yet have to remove the link of an earlier attachment, and would take the new one.
    device::let_udev_settle();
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
    let is_taken = || args.device.is_some_and(|device| device.connector().is_some());
    let is_busy = |error: &io::Error| error.kind() == io::ErrorKind::ResourceBusy;
    let connected = retry_for(PATIENCE, || match driver.connect(&setup, &connections.sockets) {
        Err(error) if is_busy(&error) && !is_taken() => None,
        outcome => Some(outcome),
    });
    let connected = connected.unwrap_or_else(|| Err(io::ErrorKind::ResourceBusy.into()));
    let device = connected.map_err(|error| match args.device {
        Some(device) if is_busy(&error) => AttachError::DeviceTaken(device),
        _ => AttachError::Driver(error),
    })?;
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
        .inspect_err(|_| abandon(driver, device, name))?;
    Ok(record)
}

/// Undoes an `attach` that failed half way. udev is probably reading the new device.
fn abandon(driver: Driver, device: NbdDevice, name: &VolumeName) {
    if teardown::release(driver, device, name, PATIENCE).is_err() && device.carries(name) {
        let _ = teardown::cut_off(driver, device, name);
    }
}

pub fn detach(output: &mut Output, Detach { name, force, wait }: Detach) -> Result<(), Error> {
    require_root()?;
    let device = NbdDevice::of_volume(&name).ok_or(AttachError::NotAttached(name.clone()))?;
    let driver = Driver::open()?;
    if force {
        teardown::cut_off(driver, device, &name)?;
    } else {
        teardown::release(driver, device, &name, Duration::from_secs(wait.into()))?;
    }
    // So that an `attach` which follows at once finds the supervisor gone.
    retry_for(PATIENCE, || Lock::take(&name).transpose());
    let message = format!("Detached {name} from {device}.");
    output.report(&json!({ "message": message, "device": device.to_string() }), &message)
}

/// `detach` for a device that nbd-client connected. `nbd-client -d` would not wait for its readers.
pub fn disconnect(device: NbdDevice) -> Result<(), Error> {
    require_root()?;
    Ok(teardown::disconnect_when_closed(Driver::open()?, device, None, PATIENCE)?)
}
