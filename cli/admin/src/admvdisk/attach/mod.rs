//! `attach` and `detach`: a volume as a local block device that outlasts a restart of the daemon.

mod device;
mod error;
mod export;
mod launch;
mod netlink;
mod node;
mod patience;
mod process;
mod record;
mod supervisor;
mod teardown;
mod ublk;

use std::io;
use std::path::{self, Path};
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, value_parser};
use nix::unistd::geteuid;
use serde_json::json;
use vdm_protocol::client::Client;
use vdm_protocol::name::VolumeName;

pub use self::device::NbdDevice;
pub use self::error::AttachError;
use self::netlink::{Driver, Setup};
use self::node::{Node, backend, let_udev_settle, link_path};
use self::patience::{PATIENCE, retry_for};
use self::record::{Lock, Record};
use self::supervisor::Supervisor;
use self::ublk::{Condition, UblkDevice};
use crate::error::Error;
use crate::output::Output;

/// The kernel's limit on a pause is only for when the supervisor is gone, so it is the longer one.
const KERNEL_GRACE_SECONDS: u64 = 30;

#[derive(Args)]
pub struct Attach {
    /// The volume
    name: VolumeName,
    /// Use the kernel's ublk driver, whose requests cross no socket, instead of NBD
    #[arg(long, conflicts_with_all = ["device", "connections", "timeout"])]
    ublk: bool,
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

/// A device that is connected but has no supervisor is taken over as it is.
pub fn attach(control: &Path, output: &mut Output, args: Attach) -> Result<(), Error> {
    require_root()?;
    let name = args.name.clone();
    let control = path::absolute(control).map_err(AttachError::file(control))?;
    let (lock, nbd, ublk) =
        (Lock::take(&name)?, NbdDevice::of_volume(&name), UblkDevice::of_volume(&name)?);
    let attached =
        |node: Node| AttachError::Attached { name: name.clone(), device: node.to_string() };
    let lock = match (lock, nbd, &ublk) {
        (None, Some(device), _) => return Err(attached(device.node()).into()),
        (None, None, Some(device)) => return Err(attached(device.node()).into()),
        (None, None, None) => return Err(AttachError::Busy(name).into()),
        (Some(_), Some(device), _) if args.ublk => return Err(attached(device.node()).into()),
        (Some(lock), ..) => lock,
    };
    match discard_if_dead(ublk)? {
        None if !args.ublk => attach_nbd(&control, output, &args, lock, nbd),
        existing => attach_ublk(&control, output, &args, lock, existing),
    }
}

/// Clears away what an interrupted `attach`, or the removal of the device by another program, left.
fn discard_if_dead(device: Option<UblkDevice>) -> Result<Option<UblkDevice>, AttachError> {
    let Some(device) = device else { return Ok(None) };
    let mut driver = ublk::open_driver()?;
    if matches!(device.condition(&mut driver)?, Condition::Gone | Condition::NotStarted) {
        device.cut_off(&mut driver)?;
        return Ok(None);
    }
    Ok(Some(device))
}

fn attach_ublk(
    control: &Path,
    output: &mut Output,
    args: &Attach,
    lock: Lock,
    existing: Option<UblkDevice>,
) -> Result<(), Error> {
    let (name, is_new) = (&args.name, existing.is_none());
    let device = match existing {
        Some(device) => device,
        None => ublk::connect(control, name, args.sector_size, args.pause)?,
    };
    let supervisor = if args.foreground {
        ublk::Supervisor::start(device.clone()).map(|supervisor| Some((lock, supervisor)))
    } else {
        drop(lock);
        let launched = launch::supervisor("vdmcache-ublk", name, &device.control);
        launched.map(|()| None).map_err(AttachError::Supervisor)
    };
    if supervisor.is_err() && is_new {
        let _ = ublk::open_driver().and_then(|mut driver| device.cut_off(&mut driver));
    }
    let supervisor = supervisor?;
    report_attached(output, name, &device.node())?;
    Ok(supervisor.map_or(Ok(()), |(_lock, supervisor)| supervisor.run())?)
}

fn attach_nbd(
    control: &Path,
    output: &mut Output,
    args: &Attach,
    lock: Lock,
    existing: Option<NbdDevice>,
) -> Result<(), Error> {
    let (name, driver) = (&args.name, Driver::open()?);
    let record = match existing {
        Some(device) => Record::load(name)?
            .filter(|record| record.device == device)
            .ok_or(AttachError::Stale { name: name.clone(), device: device.to_string() })?,
        None => connect(driver, control, args)?,
    };
    let device = record.device;
    let supervisor = if args.foreground {
        Supervisor::start(driver, record).map(|supervisor| Some((lock, supervisor)))
    } else {
        drop(lock);
        launch::supervisor("vdmcache-attach", name, &record.control).map(|()| None)
    };
    if supervisor.is_err() && existing.is_none() {
        abandon(driver, device, name);
    }
    let supervisor = supervisor.map_err(AttachError::Supervisor)?;
    report_attached(output, name, &device.node())?;
    Ok(supervisor.map_or(Ok(()), |(_lock, supervisor)| supervisor.run())?)
}

fn report_attached(output: &mut Output, name: &VolumeName, device: &Node) -> Result<(), Error> {
    let link = link_path(name);
    let message = format!("Attached {name} as {} ({device}).", link.display());
    let fields = json!({ "message": message, "device": device.to_string(), "link": link });
    output.report(&fields, &message)
}

fn connect(driver: Driver, control: &Path, args: &Attach) -> Result<Record, AttachError> {
    let name = &args.name;
    Record::remove(name);
    // For an unknown name, this has a better message than the handshake.
    Client::connect(control)?.size(name)?;
    // udev may yet have to remove the link of an earlier attachment, and would take the new one.
    let_udev_settle();
    let daemon = export::ask_daemon(control)?;
    let connections = export::connect(control, &daemon, name, args.connections)?;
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
        Some(device) if is_busy(&error) => AttachError::DeviceTaken(device.to_string()),
        _ => AttachError::Driver(error),
    })?;
    let record = Record {
        version: record::VERSION,
        name: name.clone(),
        device,
        control: control.into(),
        connections: args.connections,
        pause_seconds: args.pause,
        terms: connections.terms,
    };
    let timeout_seconds = args.timeout.unwrap_or(if args.connections == 1 { 10 } else { 30 });
    let timeout = Duration::from_secs(timeout_seconds.into());
    if let Err(error) = record.save().and_then(|()| device.publish(name, timeout)) {
        abandon(driver, device, name);
        return Err(error);
    }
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
    let wait = Duration::from_secs(wait.into());
    let device = if let Some(device) = discard_if_dead(UblkDevice::of_volume(&name)?)? {
        let mut driver = ublk::open_driver()?;
        if force {
            device.cut_off(&mut driver)?;
        } else {
            device.release(&mut driver, wait)?;
        }
        device.node()
    } else {
        let device = NbdDevice::of_volume(&name).ok_or(AttachError::NotAttached(name.clone()))?;
        let driver = Driver::open()?;
        if force {
            teardown::cut_off(driver, device, &name)?;
        } else {
            teardown::release(driver, device, &name, wait)?;
        }
        device.node()
    };
    // So that an `attach` which follows at once finds the supervisor gone.
    retry_for(PATIENCE, || Lock::take(&name).transpose());
    let message = format!("Detached {name} from {device}.");
    output.report(&json!({ "message": message, "device": device.to_string() }), &message)
}

/// Gives a volume's new size to its device, if the daemon at `control` has it attached. Gives a
/// sentence for the user if the device keeps its old size.
pub fn resize(control: &Path, name: &VolumeName, size_bytes: u64) -> Result<Option<String>, Error> {
    let is_ours = |recorded: &Path| recorded.canonicalize().ok() == control.canonicalize().ok();
    let link = link_path(name);
    let unchanged =
        || Ok(Some(format!("{} keeps its size until it is attached again.", link.display())));
    if !link.exists() {
        return Ok(None);
    } else if require_root().is_err() {
        return unchanged();
    }
    match (Record::load(name)?, UblkDevice::of_volume(name)?) {
        (Some(Record { device, control, .. }), _) if is_ours(&control) => {
            let size_bytes = size_bytes - size_bytes % device.node().sector_bytes()?;
            let resized = Driver::open()?.resize(device, &backend(name), size_bytes);
            resized.map_err(AttachError::Driver)?;
            Ok(None)
        }
        (_, Some(device)) if is_ours(&device.control) => unchanged(),
        // It is nbd-client's.
        (None, None) => unchanged(),
        _ => Ok(None),
    }
}

/// `detach` for a device that nbd-client connected. `nbd-client -d` would not wait for its readers.
pub fn disconnect(device: NbdDevice) -> Result<(), Error> {
    require_root()?;
    Ok(teardown::disconnect_when_closed(Driver::open()?, device, None, PATIENCE)?)
}
