//! What a request means: which ones are valid, and what each asks of the device.

use std::borrow::Cow;

use vdm_io::{ByteOffset, ByteRange, Device, DeviceError, Extent, IoBuf, ZeroMode};
use vdm_protocol::nbd::{
    Command, CommandFlags, ErrorCode, ExportSummary, ExtentDescriptor, ExtentFlags,
    PAYLOAD_BYTES_MAX, Request, TransmissionFlags,
};

pub const ALLOCATION_CONTEXT_ID: u32 = 1;

/// The most in one BLOCK_STATUS reply. The client asks again for the rest.
const EXTENTS_MAX: usize = 8192;

/// What the handshake settled.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub size_bytes: u64,
    /// A power of two.
    pub block_bytes_min: u32,
    pub read_only: bool,
    pub structured: bool,
    /// `base:allocation` was selected.
    pub allocation: bool,
    pub resumable: bool,
}

#[derive(Debug)]
pub struct Failure {
    pub code: ErrorCode,
    pub message: Cow<'static, str>,
}

impl Failure {
    pub const SHUTDOWN: Self = Self::new(ErrorCode::Shutdown, "the server is shutting down");

    const fn new(code: ErrorCode, message: &'static str) -> Self {
        Self { code, message: Cow::Borrowed(message) }
    }

    fn of_device(request: Request, error: &DeviceError) -> Self {
        let code = match error {
            DeviceError::NoSpace(_) => ErrorCode::NoSpace,
            DeviceError::Invalid(_) => ErrorCode::Invalid,
            DeviceError::ReadOnly => ErrorCode::NotPermitted,
            DeviceError::ShuttingDown => ErrorCode::Shutdown,
            // The protocol allows ENOTSUP for nothing else.
            DeviceError::Unsupported if request.flags.contains(CommandFlags::FAST_ZERO) => {
                ErrorCode::NotSupported
            }
            DeviceError::Unsupported
            | DeviceError::Io(_)
            | DeviceError::Missing(_)
            | DeviceError::Busy(_) => ErrorCode::Io,
        };
        Self { code, message: error.to_string().into() }
    }
}

pub enum Outcome {
    Done,
    Data(IoBuf),
    Extents(Vec<ExtentDescriptor>),
    Failed(Failure),
}

pub fn changes_data(request: Request) -> bool {
    matches!(request.command, Command::WRITE | Command::WRITE_ZEROES | Command::TRIM)
}

/// The memory that a valid request's data takes.
pub fn data_bytes(request: Request) -> usize {
    match request.command {
        Command::READ | Command::WRITE => request.length_bytes as usize,
        Command::BLOCK_STATUS => EXTENTS_MAX * size_of::<ExtentDescriptor>(),
        _ => 0,
    }
}

impl Terms {
    pub fn summary(self) -> ExportSummary {
        use TransmissionFlags as Can;
        let mut flags = Can::HAS_FLAGS | Can::SEND_FLUSH | Can::SEND_FUA;
        flags |= Can::CAN_MULTI_CONN | Can::SEND_CACHE;
        flags.set(Can::SEND_DF, self.structured);
        flags.set(Can::READ_ONLY, self.read_only);
        flags.set(Can::SEND_TRIM | Can::SEND_WRITE_ZEROES | Can::SEND_FAST_ZERO, !self.read_only);
        ExportSummary { size_bytes: self.size_bytes, flags }
    }

    /// The device sees only requests that pass this.
    pub fn check(&self, request: Request) -> Result<(), Failure> {
        let invalid = |message| Err(Failure::new(ErrorCode::Invalid, message));
        let Request { command, flags, offset_bytes, length_bytes, .. } = request;
        let own_flags = match command {
            Command::READ if self.structured => CommandFlags::DF,
            Command::WRITE_ZEROES => CommandFlags::NO_HOLE | CommandFlags::FAST_ZERO,
            Command::BLOCK_STATUS if self.allocation => CommandFlags::REQ_ONE,
            Command::BLOCK_STATUS => return invalid("no metadata context was selected"),
            Command::READ | Command::WRITE | Command::FLUSH | Command::TRIM | Command::CACHE => {
                CommandFlags::empty()
            }
            _ => return invalid("unknown command"),
        };
        if !(own_flags | CommandFlags::FUA).contains(flags) {
            return invalid("a flag does not apply to this command");
        }
        if command == Command::FLUSH {
            let plain = offset_bytes == 0 && length_bytes == 0;
            return if plain { Ok(()) } else { invalid("a flush has no offset or length") };
        }
        if self.read_only && changes_data(request) {
            return Err(Failure::new(ErrorCode::NotPermitted, "the export is read-only"));
        }
        if offset_bytes.checked_add(length_bytes.into()).is_none_or(|end| end > self.size_bytes) {
            let writing = matches!(command, Command::WRITE | Command::WRITE_ZEROES);
            let code = if writing { ErrorCode::NoSpace } else { ErrorCode::Invalid };
            return Err(Failure::new(code, "the request goes past the end of the export"));
        }
        if data_bytes(request) > PAYLOAD_BYTES_MAX as usize {
            let whole = flags.contains(CommandFlags::DF);
            let code = if whole { ErrorCode::Overflow } else { ErrorCode::Invalid };
            return Err(Failure::new(code, "a read or write is at most 32 MiB"));
        }
        if length_bytes == 0 {
            return invalid("a request covers at least one byte");
        }
        if (offset_bytes as u32 | length_bytes) & (self.block_bytes_min - 1) != 0 {
            return invalid("a request covers whole blocks of the export's minimum size");
        }
        Ok(())
    }
}

/// Carries out a valid request. `data` is a WRITE's payload, or a READ's buffer.
///
/// The device's operation is first polled when this is, which fixes its place among overlapping ones.
pub async fn execute(device: &dyn Device, request: Request, data: Option<IoBuf>) -> Outcome {
    try_execute(device, request, data).await.unwrap_or_else(|error| {
        tracing::debug!("{request:?} failed: {error}");
        Outcome::Failed(Failure::of_device(request, &error))
    })
}

async fn try_execute(
    device: &dyn Device,
    request: Request,
    data: Option<IoBuf>,
) -> Result<Outcome, DeviceError> {
    let offset = ByteOffset(request.offset_bytes);
    let range = ByteRange::at(offset, request.length_bytes.into());
    let flag = |flag| request.flags.contains(flag);
    match (request.command, data) {
        (Command::READ, Some(buffer)) => {
            return device.read(offset, buffer).await.map(Outcome::Data);
        }
        (Command::WRITE, Some(payload)) => device.write(offset, payload.share()).await?,
        (Command::FLUSH, _) => device.sync().await?,
        (Command::TRIM, _) => device.trim(range).await?,
        (Command::CACHE, _) => device.prefetch(range).await?,
        (Command::WRITE_ZEROES, _) => {
            let (no_hole, fast_only) = (flag(CommandFlags::NO_HOLE), flag(CommandFlags::FAST_ZERO));
            device.zero(range, ZeroMode { no_hole, fast_only }).await?;
        }
        (Command::BLOCK_STATUS, _) => {
            let most = if flag(CommandFlags::REQ_ONE) { 1 } else { EXTENTS_MAX };
            let extents = device.extents(range).await?;
            return Ok(Outcome::Extents(describe(&extents, request.length_bytes, most)));
        }
        _ => unreachable!("{request:?} passed the check"),
    }
    if flag(CommandFlags::FUA) && changes_data(request) {
        device.sync().await?;
    }
    Ok(Outcome::Done)
}

/// Merges like neighbours, and stops at `most` descriptors or `left_bytes`.
fn describe(extents: &[Extent], mut left_bytes: u32, most: usize) -> Vec<ExtentDescriptor> {
    let mut descriptors: Vec<ExtentDescriptor> = Vec::new();
    for extent in extents {
        let length_bytes = extent.bytes.min(left_bytes.into()) as u32;
        let mut flags = ExtentFlags::empty();
        flags.set(ExtentFlags::HOLE, extent.hole);
        flags.set(ExtentFlags::ZERO, extent.zero);
        let full = descriptors.len() == most;
        match descriptors.last_mut() {
            Some(last) if last.flags == flags => last.length_bytes += length_bytes,
            _ if full || length_bytes == 0 => break,
            _ => descriptors.push(ExtentDescriptor { length_bytes, flags }),
        }
        left_bytes -= length_bytes;
    }
    descriptors
}
