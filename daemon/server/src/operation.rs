//! What vhost-user and ublk ask of a device, once each has decoded its own kind of request.

use vdm_io::{ByteRange, Device, DeviceError, IoBuf, SECTOR_BYTES, ZeroMode};
use vdm_protocol::nbd::PAYLOAD_BYTES_MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read(ByteRange),
    Write(ByteRange),
    Flush,
    Trim(ByteRange),
    Zero { range: ByteRange, no_hole: bool },
}

impl Operation {
    fn changes_data(self) -> bool {
        !matches!(self, Self::Read(_) | Self::Flush)
    }

    /// The length of its buffer.
    pub fn data_bytes(self) -> usize {
        match self {
            Self::Read(range) | Self::Write(range) => range.bytes() as usize,
            _ => 0,
        }
    }

    /// The device sees only operations that pass this. A volume can grow, so its size is not kept.
    pub fn is_allowed(self, device: &dyn Device, read_only: bool) -> bool {
        let range = match self {
            Self::Flush => return true,
            Self::Read(range) | Self::Write(range) | Self::Trim(range) => range,
            Self::Zero { range, .. } => range,
        };
        !(read_only && self.changes_data())
            && (range.start | range.end).is_multiple_of(SECTOR_BYTES)
            && range.end <= device.info().size_bytes
            && self.data_bytes() <= PAYLOAD_BYTES_MAX as usize
    }

    /// Does it without waiting, if that is possible. `data` is a write's payload or a read's buffer.
    pub fn execute_now(self, device: &dyn Device, data: &mut [u8], durable: bool) -> bool {
        match self {
            Self::Read(range) => device.read_now(range.offset(), data),
            Self::Write(range) => !durable && device.write_now(range.offset(), data),
            _ => false,
        }
    }

    /// Gives a read's buffer back. With `durable`, a change is followed by a sync.
    ///
    /// The device's operation is first polled when this is, which fixes its place among
    /// overlapping ones.
    pub async fn execute(
        self,
        device: &dyn Device,
        data: IoBuf,
        durable: bool,
    ) -> Result<Option<IoBuf>, DeviceError> {
        match self {
            Self::Read(range) => return device.read(range.offset(), data).await.map(Some),
            Self::Write(range) => device.write(range.offset(), data.share()).await?,
            Self::Flush => device.sync().await?,
            Self::Trim(range) => device.trim(range).await?,
            Self::Zero { range, no_hole } => {
                device.zero(range, ZeroMode { no_hole, fast_only: false }).await?
            }
        }
        if durable && self.changes_data() {
            device.sync().await?;
        }
        Ok(None)
    }
}
