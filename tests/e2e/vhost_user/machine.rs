//! A virtual machine with one queue, whose driver does as a test says. Its front end is that of
//! rust-vmm, which Cloud Hypervisor uses.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use nix::sys::memfd::{MFdFlags, memfd_create};
use vhost::vhost_user::message::{VhostUserConfigFlags, VhostUserHeaderFlag, VhostUserInflight};
use vhost::vhost_user::{Frontend, VhostUserFrontend};
use vhost::{VhostBackend, VhostUserMemoryRegionInfo, VringConfigData};
use vmm_sys_util::eventfd::{EFD_NONBLOCK, EventFd};

use crate::support::{MIB, wait_until};

pub const QUEUE_SIZE: u16 = 64;
pub const MEMORY_BYTES: u64 = MIB;
pub const AVAILABLE: u64 = 0x1000;
const USED: u64 = 0x2000;
/// Memory from here on is the test's to use.
pub const FREE: u64 = 0x80000;
const FRONT_END_ADDRESS: u64 = 0x7f00_0000_0000;

pub const NEXT: u16 = 1;
pub const WRITABLE: u16 = 2;
pub const INDIRECT: u16 = 4;
pub const READ: u32 = 0;
pub const WRITE: u32 = 1;
pub const FLUSH: u32 = 4;
pub const GET_ID: u32 = 8;
pub const OK: u8 = 0;
pub const IO_ERROR: u8 = 1;
pub const UNSUPPORTED: u8 = 2;
pub const F_FLUSH: u64 = 1 << 9;
const F_EVENT_INDEX: u64 = 1 << 29;

/// Address, length, flags and the index of the next.
pub type Descriptor = (u64, u32, u16, u16);

pub struct Machine {
    pub memory: File,
    pub front_end: Option<Frontend>,
    /// Where the daemon's own messages arrive.
    pub channel: Option<UnixStream>,
    pub broken: EventFd,
    /// Features that the driver lacks.
    pub declined: u64,
    socket: PathBuf,
    inflight: Option<(VhostUserInflight, File)>,
    kick: EventFd,
    call: EventFd,
    offered: u16,
    seen: u16,
}

impl Machine {
    pub fn new(socket: &Path) -> Self {
        let memory = File::from(memfd_create(c"guest", MFdFlags::MFD_CLOEXEC).unwrap());
        memory.set_len(MEMORY_BYTES).unwrap();
        let [broken, kick, call] = [(); 3].map(|()| EventFd::new(EFD_NONBLOCK).unwrap());
        Self {
            memory,
            front_end: None,
            channel: None,
            broken,
            declined: F_EVENT_INDEX,
            socket: socket.into(),
            inflight: None,
            kick,
            call,
            offered: 0,
            seen: 0,
        }
    }

    pub fn boot(socket: &Path) -> Self {
        let mut machine = Self::new(socket);
        machine.connect();
        machine
    }

    /// Also reconnects, with the guest none the wiser.
    pub fn connect(&mut self) {
        let mut front_end = Frontend::connect(&self.socket, 1).unwrap();
        front_end.set_owner().unwrap();
        let features = front_end.get_features().unwrap();
        let protocol_features = front_end.get_protocol_features().unwrap();
        front_end.set_protocol_features(protocol_features).unwrap();
        front_end.set_hdr_flags(VhostUserHeaderFlag::NEED_REPLY);
        front_end.set_features(features & !self.declined).unwrap();
        let (ours, theirs) = UnixStream::pair().unwrap();
        front_end.set_backend_request_fd(&theirs).unwrap();
        // Two regions that adjoin, so that a buffer can lie across them.
        let region = |start| VhostUserMemoryRegionInfo {
            guest_phys_addr: start,
            memory_size: MEMORY_BYTES / 2,
            userspace_addr: FRONT_END_ADDRESS + start,
            mmap_offset: start,
            mmap_handle: self.memory.as_raw_fd(),
        };
        front_end.set_mem_table(&[region(FREE), region(0)]).unwrap();
        (self.front_end, self.channel) = (Some(front_end), Some(ours));
        self.start();
    }

    fn start(&mut self) {
        let base = self.index(USED + 2);
        let front_end = self.front_end.as_mut().unwrap();
        let (layout, file) = self.inflight.get_or_insert_with(|| {
            front_end.get_inflight_fd(&VhostUserInflight::new(0, 0, 1, QUEUE_SIZE)).unwrap()
        });
        front_end.set_inflight_fd(layout, file.as_raw_fd()).unwrap();
        front_end.set_vring_num(0, QUEUE_SIZE).unwrap();
        let addresses = VringConfigData {
            queue_max_size: QUEUE_SIZE,
            queue_size: QUEUE_SIZE,
            flags: 0,
            desc_table_addr: FRONT_END_ADDRESS,
            used_ring_addr: FRONT_END_ADDRESS + USED,
            avail_ring_addr: FRONT_END_ADDRESS + AVAILABLE,
            log_addr: None,
        };
        front_end.set_vring_addr(0, &addresses).unwrap();
        front_end.set_vring_base(0, base).unwrap();
        front_end.set_vring_call(0, &self.call).unwrap();
        front_end.set_vring_err(0, &self.broken).unwrap();
        front_end.set_vring_kick(0, &self.kick).unwrap();
        front_end.set_vring_enable(0, true).unwrap();
    }

    /// What a reboot does to the disk.
    pub fn reset(&mut self) {
        self.front_end.as_mut().unwrap().get_vring_base(0).unwrap();
        self.put(0, &[0; 0x3000]);
        (self.inflight, self.offered, self.seen) = (None, 0, 0);
        self.start();
    }

    pub fn size_bytes(&mut self) -> u64 {
        let front_end = self.front_end.as_mut().unwrap();
        let (_, bytes) =
            front_end.get_config(0, 8, VhostUserConfigFlags::empty(), &[0; 8]).unwrap();
        u64::from_le_bytes(bytes.try_into().unwrap()) * 512
    }

    pub fn put(&self, address: u64, bytes: &[u8]) {
        self.memory.write_all_at(bytes, address).unwrap();
    }

    pub fn get(&self, address: u64, bytes: usize) -> Vec<u8> {
        let mut found = vec![0; bytes];
        self.memory.read_exact_at(&mut found, address).unwrap();
        found
    }

    fn index(&self, address: u64) -> u16 {
        u16::from_le_bytes(self.get(address, 2).try_into().unwrap())
    }

    /// The queue's own table is at address 0.
    pub fn put_descriptors(&self, address: u64, descriptors: &[Descriptor]) {
        let mut table = Vec::new();
        for (address, bytes, flags, next) in descriptors {
            table.extend(address.to_le_bytes());
            table.extend(bytes.to_le_bytes());
            table.extend(flags.to_le_bytes());
            table.extend(next.to_le_bytes());
        }
        self.put(address, &table);
    }

    /// Makes a chain available.
    pub fn offer(&mut self, head: u16) {
        self.put(AVAILABLE + 4 + 2 * u64::from(self.offered % QUEUE_SIZE), &head.to_le_bytes());
        self.offered += 1;
        self.put(AVAILABLE + 2, &self.offered.to_le_bytes());
        self.kick();
    }

    pub fn kick(&self) {
        self.kick.write(1).unwrap();
    }

    /// Offers a request whose chain begins at `head` and goes on through the next descriptors.
    /// `data` has the address, length and direction of each buffer.
    pub fn submit(&mut self, head: u16, kind: u32, sector: u64, data: &[(u64, u32, u16)]) {
        let header = Self::header_of(head);
        self.put(
            header,
            &[u64::from(kind).to_le_bytes(), sector.to_le_bytes(), [0xff; 8]].concat(),
        );
        let mut chain = vec![(header, 16, NEXT, head + 1)];
        for &(address, bytes, flags) in data {
            chain.push((address, bytes, flags | NEXT, head + chain.len() as u16 + 1));
        }
        chain.push((header + 16, 1, WRITABLE, 0));
        self.put_descriptors(16 * u64::from(head), &chain);
        self.offer(head);
    }

    fn header_of(head: u16) -> u64 {
        0x3000 + 32 * u64::from(head)
    }

    pub fn has_answer(&self) -> bool {
        self.index(USED + 2) != self.seen
    }

    /// Waits for the next answer, and gives its head and status.
    #[track_caller]
    pub fn answer(&mut self) -> (u16, u8) {
        wait_until("a request is answered", || self.has_answer());
        let head = self.index(USED + 4 + 8 * u64::from(self.seen % QUEUE_SIZE));
        self.seen += 1;
        (head, self.get(Self::header_of(head) + 16, 1)[0])
    }

    /// Carries out one request, and gives its status. An interrupt must follow it.
    #[track_caller]
    pub fn run(&mut self, kind: u32, sector: u64, data: &[(u64, u32, u16)]) -> u8 {
        let _ = self.call.read();
        self.submit(0, kind, sector, data);
        wait_until("the guest is interrupted", || self.has_answer() && self.call.read().is_ok());
        let (head, status) = self.answer();
        assert_eq!(head, 0);
        status
    }

    #[track_caller]
    pub fn write(&mut self, sector: u64, data: &[u8]) -> u8 {
        self.put(FREE, data);
        self.run(WRITE, sector, &[(FREE, data.len() as u32, 0)])
    }

    #[track_caller]
    pub fn read(&mut self, sector: u64, bytes: usize) -> Result<Vec<u8>, u8> {
        self.put(FREE, &vec![0xee; bytes]);
        match self.run(READ, sector, &[(FREE, bytes as u32, WRITABLE)]) {
            OK => Ok(self.get(FREE, bytes)),
            status => Err(status),
        }
    }
}
