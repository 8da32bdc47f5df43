//! The commands of /dev/ublk-control. They all block.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use io_uring::types::Fd;
use io_uring::{IoUring, cqueue, opcode, squeue};
use nix::{request_code_read, request_code_readwrite};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::{QUEUE_DEPTH, TRANSFER_BYTES_MAX};
use crate::SECTOR_BYTES;

const COMMAND_BYTES: usize = size_of::<Command>();
const GET_DEV_INFO: u32 = request_code_read!(b'u', 0x02, COMMAND_BYTES) as u32;
const ADD_DEV: u32 = request_code_readwrite!(b'u', 0x04, COMMAND_BYTES) as u32;
const DEL_DEV: u32 = request_code_readwrite!(b'u', 0x05, COMMAND_BYTES) as u32;
const START_DEV: u32 = request_code_readwrite!(b'u', 0x06, COMMAND_BYTES) as u32;
const SET_PARAMS: u32 = request_code_readwrite!(b'u', 0x08, COMMAND_BYTES) as u32;
const START_USER_RECOVERY: u32 = request_code_readwrite!(b'u', 0x10, COMMAND_BYTES) as u32;
const END_USER_RECOVERY: u32 = request_code_readwrite!(b'u', 0x11, COMMAND_BYTES) as u32;
const GET_FEATURES: u32 = request_code_read!(b'u', 0x13, COMMAND_BYTES) as u32;
const DEL_DEV_ASYNC: u32 = request_code_read!(b'u', 0x14, COMMAND_BYTES) as u32;

const F_USER_RECOVERY: u64 = 1 << 3;
const F_USER_RECOVERY_REISSUE: u64 = 1 << 4;
const F_USER_COPY: u64 = 1 << 7;
const FEATURES: u64 = F_USER_RECOVERY | F_USER_RECOVERY_REISSUE | F_USER_COPY;

const ATTR_READ_ONLY: u32 = 1 << 0;
const ATTR_VOLATILE_CACHE: u32 = 1 << 2;
const ATTR_FUA: u32 = 1 << 3;
const PARAM_TYPE_BASIC: u32 = 1 << 0;
const PARAM_TYPE_DISCARD: u32 = 1 << 1;

/// An error number that is private to the kernel, but which this driver has let out.
const ENOTSUPP: i32 = 524;
const ANY_DEVICE: DeviceId = DeviceId(u32::MAX);
const DISCARD_BYTES_MAX: u64 = 1 << 30;

/// `ublksrv_ctrl_cmd`.
#[derive(FromZeros, IntoBytes, Immutable)]
#[repr(C)]
struct Command {
    dev_id: u32,
    queue_id: u16,
    len: u16,
    addr: u64,
    data: u64,
    reserved: u64,
}

/// `ublksrv_ctrl_dev_info`.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct DevInfo {
    nr_hw_queues: u16,
    queue_depth: u16,
    state: u16,
    pad0: u16,
    max_io_buf_bytes: u32,
    dev_id: u32,
    ublksrv_pid: i32,
    pad1: u32,
    flags: u64,
    ublksrv_flags: u64,
    reserved: [u64; 3],
}

/// `ublk_params`, as far as its `discard` member.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Params {
    len: u32,
    types: u32,
    attrs: u32,
    logical_bs_shift: u8,
    physical_bs_shift: u8,
    io_opt_shift: u8,
    io_min_shift: u8,
    max_sectors: u32,
    chunk_sectors: u32,
    dev_sectors: u64,
    virt_boundary_mask: u64,
    discard_alignment: u32,
    discard_granularity: u32,
    max_discard_sectors: u32,
    max_write_zeroes_sectors: u32,
    max_discard_segments: u16,
    reserved: [u16; 3],
}

const _: () = assert!(COMMAND_BYTES == 32 && size_of::<DevInfo>() == 64);
const _: () = assert!(size_of::<Params>() == 64);

/// The N of /dev/ublkbN, the block device, and of /dev/ublkcN, through which it is served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeviceId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It has no block device.
    Stopped,
    Live,
    /// Its server has gone, and requests wait for another.
    Quiesced,
}

#[derive(Clone, Copy, Debug)]
pub struct Status {
    pub state: State,
    /// What [`Control::add`] was given.
    pub label: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    pub size_bytes: u64,
    pub logical_sector_bytes: u32,
    pub physical_sector_bytes: u32,
    pub read_only: bool,
}

pub struct Control {
    file: File,
    ring: IoUring<squeue::Entry128, cqueue::Entry>,
}

impl Control {
    /// Fails with `NotFound` if the driver is not loaded, and `Unsupported` if it is too old.
    pub fn open() -> io::Result<Self> {
        let file = File::options().read(true).write(true).open("/dev/ublk-control")?;
        let mut control = Self { file, ring: IoUring::builder().build(2)? };
        let mut features = 0_u64;
        match control.send(GET_FEATURES, ANY_DEVICE, 0, features.as_mut_bytes()) {
            Ok(()) if features & FEATURES == FEATURES => Ok(control),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Err(error),
            _ => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    /// Makes a device whose unanswered requests go to its next server when one ends. The kernel
    /// keeps `label` with it, which tells it from a later one that has the same number.
    pub fn add(&mut self, label: u64) -> io::Result<DeviceId> {
        let mut info = DevInfo {
            nr_hw_queues: 1,
            queue_depth: QUEUE_DEPTH,
            max_io_buf_bytes: TRANSFER_BYTES_MAX,
            dev_id: ANY_DEVICE.0,
            flags: FEATURES,
            ublksrv_flags: label,
            ..DevInfo::new_zeroed()
        };
        self.send(ADD_DEV, ANY_DEVICE, 0, info.as_mut_bytes())?;
        Ok(DeviceId(info.dev_id))
    }

    /// `None` if there is no such device.
    pub fn status(&mut self, device: DeviceId) -> io::Result<Option<Status>> {
        let mut info = DevInfo::new_zeroed();
        match self.send(GET_DEV_INFO, device, 0, info.as_mut_bytes()) {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => return Ok(None),
            outcome => outcome?,
        }
        let state = match info.state {
            0 => State::Stopped,
            1 => State::Live,
            _ => State::Quiesced,
        };
        Ok(Some(Status { state, label: info.ublksrv_flags }))
    }

    /// Makes the block device. Its queue must be open, through a descriptor that this process opened.
    pub fn start(&mut self, device: DeviceId, geometry: Geometry) -> io::Result<()> {
        let sectors = |bytes: u64| bytes / SECTOR_BYTES;
        let logical_bytes = geometry.logical_sector_bytes;
        let physical_bytes = geometry.physical_sector_bytes.max(logical_bytes);
        let protection = if geometry.read_only { ATTR_READ_ONLY } else { 0 };
        let mut params = Params {
            len: size_of::<Params>() as u32,
            types: PARAM_TYPE_BASIC | PARAM_TYPE_DISCARD,
            attrs: ATTR_VOLATILE_CACHE | ATTR_FUA | protection,
            logical_bs_shift: logical_bytes.ilog2() as u8,
            physical_bs_shift: physical_bytes.ilog2() as u8,
            io_min_shift: physical_bytes.ilog2() as u8,
            io_opt_shift: physical_bytes.ilog2() as u8,
            max_sectors: sectors(TRANSFER_BYTES_MAX.into()) as u32,
            dev_sectors: sectors(
                geometry.size_bytes - geometry.size_bytes % u64::from(logical_bytes),
            ),
            discard_granularity: physical_bytes,
            max_discard_sectors: sectors(DISCARD_BYTES_MAX) as u32,
            max_write_zeroes_sectors: sectors(DISCARD_BYTES_MAX) as u32,
            max_discard_segments: 1,
            ..Params::new_zeroed()
        };
        self.send(SET_PARAMS, device, 0, params.as_mut_bytes())?;
        self.send(START_DEV, device, std::process::id().into(), &mut [])
    }

    /// Lets a quiesced device's queue be opened again. Fails with `ResourceBusy` until the kernel
    /// has finished with the last server. It may be repeated.
    pub fn begin_recovery(&mut self, device: DeviceId) -> io::Result<()> {
        match self.send(START_USER_RECOVERY, device, 0, &mut []) {
            // No queue has been opened since the last call.
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Ok(()),
            outcome => outcome,
        }
    }

    /// Lets requests flow again. The queue must be open, as for [`Control::start`].
    pub fn end_recovery(&mut self, device: DeviceId) -> io::Result<()> {
        self.send(END_USER_RECOVERY, device, std::process::id().into(), &mut [])
    }

    /// Waits for the requests that the server has, fails all others, and removes the device.
    pub fn delete(&mut self, device: DeviceId) -> io::Result<()> {
        match self.send(DEL_DEV_ASYNC, device, 0, &mut []) {
            // Older kernels have only the command that also waits for the device's last close.
            Err(error) if matches!(error.raw_os_error(), Some(libc::EOPNOTSUPP | ENOTSUPP)) => {
                self.send(DEL_DEV, device, 0, &mut [])
            }
            outcome => outcome,
        }
    }

    fn send(&mut self, code: u32, device: DeviceId, data: u64, body: &mut [u8]) -> io::Result<()> {
        let command = Command {
            dev_id: device.0,
            queue_id: u16::MAX,
            len: body.len() as u16,
            addr: if body.is_empty() { 0 } else { body.as_mut_ptr().expose_provenance() as u64 },
            data,
            reserved: 0,
        };
        let mut bytes = [0; 80];
        bytes[..COMMAND_BYTES].copy_from_slice(command.as_bytes());
        let entry = opcode::UringCmd80::new(Fd(self.file.as_raw_fd()), code).cmd(bytes).build();
        // SAFETY: the entry names `body` and `self.file`. The loop below is left only by the
        // entry's completion, so both outlast the kernel's use of them.
        unsafe { self.ring.submission().push(&entry) }.expect("one command runs at a time");
        loop {
            // A signal or a lack of memory, either of which passes.
            let _ = self.ring.submit_and_wait(1);
            if let Some(completion) = self.ring.completion().next() {
                let code = completion.result();
                return if code < 0 { Err(io::Error::from_raw_os_error(-code)) } else { Ok(()) };
            }
        }
    }
}
