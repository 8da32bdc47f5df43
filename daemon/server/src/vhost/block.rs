//! virtio-blk: the disk's features and configuration, and what its requests mean.

use std::mem::offset_of;

use vdm_io::{ByteOffset, ByteRange, DeviceInfo, SECTOR_BYTES};
use vdm_protocol::name::VolumeName;
use vdm_protocol::nbd::PAYLOAD_BYTES_MAX;
use virtio_bindings::virtio_blk::{self as blk, virtio_blk_config as Config};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::chain::Chain;
use super::inflight::Identity;
use super::memory::Memory;
use crate::operation::Operation;

/// All that vhost-user can number. QEMU asks for one for each of the guest's processors.
pub const QUEUES_MAX: usize = 256;
/// With a header and a status, they fit QEMU's default queue even without an indirect table.
const SEGMENTS_MAX: u32 = 126;
/// So that no request which keeps to the limits is longer than NBD's longest.
const SEGMENT_BYTES_MAX: u32 = PAYLOAD_BYTES_MAX / SEGMENTS_MAX.next_power_of_two();
const DISCARD_BYTES_MAX: u64 = 1 << 30;
const SERIAL_BYTES: usize = blk::VIRTIO_BLK_ID_BYTES as usize;
/// Where a write's data begins in its readable buffers.
pub const HEADER_BYTES: u64 = size_of::<Header>() as u64;

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Header {
    kind: U32,
    _priority: U32,
    sector: U64,
}

/// What follows the header of a discard or a write of zeroes.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Span {
    sector: U64,
    sectors: U32,
    flags: U32,
}

/// What a connection is given, which stays the same for as long as it lasts.
#[derive(Clone, Debug)]
pub struct Terms {
    pub name: VolumeName,
    pub read_only: bool,
    pub identity: Identity,
}

impl Terms {
    pub(super) fn features(&self) -> u64 {
        let always = [
            VIRTIO_F_VERSION_1,
            VIRTIO_RING_F_EVENT_IDX,
            VIRTIO_RING_F_INDIRECT_DESC,
            blk::VIRTIO_BLK_F_SIZE_MAX,
            blk::VIRTIO_BLK_F_SEG_MAX,
            blk::VIRTIO_BLK_F_BLK_SIZE,
            blk::VIRTIO_BLK_F_TOPOLOGY,
            blk::VIRTIO_BLK_F_FLUSH,
            blk::VIRTIO_BLK_F_MQ,
        ];
        let access: &[u32] = if self.read_only {
            &[blk::VIRTIO_BLK_F_RO]
        } else {
            &[blk::VIRTIO_BLK_F_DISCARD, blk::VIRTIO_BLK_F_WRITE_ZEROES]
        };
        always.iter().chain(access).map(|bit| 1 << bit).sum()
    }

    /// The volume's name. One that is too long ends in a checksum, so that disks stay distinct.
    pub(super) fn serial(&self) -> [u8; SERIAL_BYTES] {
        let mut text = self.name.as_str().as_bytes().to_vec();
        if text.len() > SERIAL_BYTES {
            let sum = crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, &text);
            let ending = format!("-{sum:08x}");
            text.splice(SERIAL_BYTES - ending.len().., ending.bytes());
        }
        text.resize(SERIAL_BYTES, 0);
        text.try_into().expect("resized")
    }
}

pub fn configuration(info: DeviceInfo) -> [u8; size_of::<Config>()] {
    let mut config = [0; size_of::<Config>()];
    macro_rules! set {
        ($field:ident = $value:expr) => {
            let bytes = $value.to_le_bytes();
            config[offset_of!(Config, $field)..][..bytes.len()].copy_from_slice(&bytes);
        };
    }
    let physical_sectors = info.sector_bytes / SECTOR_BYTES as u32;
    set!(capacity = info.size_bytes / SECTOR_BYTES);
    set!(size_max = SEGMENT_BYTES_MAX);
    set!(seg_max = SEGMENTS_MAX);
    set!(blk_size = SECTOR_BYTES as u32);
    set!(physical_block_exp = physical_sectors.ilog2() as u8);
    set!(min_io_size = physical_sectors as u16);
    set!(wce = 1_u8);
    set!(num_queues = QUEUES_MAX as u16);
    set!(max_discard_sectors = (DISCARD_BYTES_MAX / SECTOR_BYTES) as u32);
    set!(max_discard_seg = 1_u32);
    set!(discard_sector_alignment = physical_sectors);
    set!(max_write_zeroes_sectors = (DISCARD_BYTES_MAX / SECTOR_BYTES) as u32);
    set!(max_write_zeroes_seg = 1_u32);
    set!(write_zeroes_may_unmap = 1_u8);
    config
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Failure {
    Io = blk::VIRTIO_BLK_S_IOERR as u8,
    Unsupported = blk::VIRTIO_BLK_S_UNSUPP as u8,
}

#[derive(Clone, Copy, Debug)]
pub enum Request {
    Device(Operation),
    Serial,
}

impl Request {
    pub fn decode(memory: &Memory, chain: &Chain) -> Result<Self, Failure> {
        let mut header = Header::new_zeroed();
        chain.readable.read(memory, 0, header.as_mut_bytes()).or(Err(Failure::Io))?;
        let sent_bytes = chain.readable.bytes() - HEADER_BYTES;
        let room_bytes = chain.writable.bytes() - 1;
        let operation = match header.kind.get() {
            blk::VIRTIO_BLK_T_GET_ID => return Ok(Self::Serial),
            blk::VIRTIO_BLK_T_FLUSH => Operation::Flush,
            blk::VIRTIO_BLK_T_IN if sent_bytes == 0 => {
                Operation::Read(range(header.sector, room_bytes)?)
            }
            blk::VIRTIO_BLK_T_OUT if room_bytes == 0 => {
                Operation::Write(range(header.sector, sent_bytes)?)
            }
            // Its data faces the wrong way, and success would claim that it had been moved.
            blk::VIRTIO_BLK_T_IN | blk::VIRTIO_BLK_T_OUT => return Err(Failure::Io),
            blk::VIRTIO_BLK_T_DISCARD => match span(memory, chain)? {
                (range, 0) => Operation::Trim(range),
                _ => return Err(Failure::Unsupported),
            },
            blk::VIRTIO_BLK_T_WRITE_ZEROES => match span(memory, chain)? {
                (range, 0) => Operation::Zero { range, no_hole: true },
                (range, blk::VIRTIO_BLK_WRITE_ZEROES_FLAG_UNMAP) => {
                    Operation::Zero { range, no_hole: false }
                }
                _ => return Err(Failure::Unsupported),
            },
            _ => return Err(Failure::Unsupported),
        };
        Ok(Self::Device(operation))
    }
}

fn range(sector: U64, bytes: u64) -> Result<ByteRange, Failure> {
    let offset = sector.get().checked_mul(SECTOR_BYTES).ok_or(Failure::Io)?;
    // An end that overflows becomes one that is beyond every disk.
    Ok(ByteRange::at(ByteOffset(offset), bytes))
}

/// The one range of a discard or a write of zeroes, and its flags.
fn span(memory: &Memory, chain: &Chain) -> Result<(ByteRange, u32), Failure> {
    if chain.readable.bytes() != HEADER_BYTES + size_of::<Span>() as u64 {
        return Err(Failure::Unsupported);
    }
    let mut span = Span::new_zeroed();
    chain.readable.read(memory, HEADER_BYTES, span.as_mut_bytes()).or(Err(Failure::Io))?;
    Ok((range(span.sector, u64::from(span.sectors.get()) * SECTOR_BYTES)?, span.flags.get()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_names_with_the_same_beginning_have_different_serial_numbers() {
        let serial = |name: &str| {
            let identity = Identity::new_zeroed();
            Terms { name: name.parse().unwrap(), read_only: false, identity }.serial()
        };
        assert_eq!(&serial("db"), b"db\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0");
        assert_eq!(&serial("exactly-twenty-bytes"), b"exactly-twenty-bytes");
        let [first, second] = ["customer-database-disk-1", "customer-database-disk-2"].map(serial);
        assert!(first.starts_with(b"customer-da-") && first != second);
    }
}
