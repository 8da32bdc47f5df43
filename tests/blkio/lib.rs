//! libblkio's vhost-user-blk client. Its interface needs `unsafe`, which stays in this crate.

use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use blkio::{Blkio, Blkioq, MemoryRegion, ReqFlags};

/// libblkio would wait for ever for a server that has gone.
const PATIENCE: Duration = Duration::from_secs(180);

/// `buffer` is an offset in the memory that is shared with the server.
#[derive(Clone, Copy, Debug)]
pub enum Request {
    Read { offset: u64, bytes: usize, buffer: usize },
    Write { offset: u64, bytes: usize, buffer: usize },
    Flush,
    Discard { offset: u64, bytes: u64 },
    Zero { offset: u64, bytes: u64 },
}

pub struct Disk {
    queues: Vec<Blkioq>,
    device: Blkio,
    region: MemoryRegion,
    /// The same memory as `region`.
    buffers: File,
}

fn io_error(error: blkio::Error) -> io::Error {
    io::Error::other(error.to_string())
}

impl Disk {
    pub fn connect(
        socket: &Path,
        queues: i32,
        shared_bytes: usize,
        read_only: bool,
    ) -> io::Result<Self> {
        let start = || {
            let mut device = Blkio::new("virtio-blk-vhost-user")?;
            device.set_str("path", &socket.to_string_lossy())?;
            device.set_bool("read-only", read_only)?;
            device.connect()?;
            device.set_i32("num-queues", queues)?;
            let queues = device.start()?.queues;
            let region = device.alloc_mem_region(shared_bytes.next_multiple_of(4096))?;
            device.map_mem_region(&region)?;
            Ok((queues, device, region))
        };
        let (queues, device, region) = start().map_err(io_error)?;
        let path = format!("/proc/self/fd/{}", region.fd);
        let buffers = File::options().read(true).write(true).open(path)?;
        Ok(Self { queues, device, region, buffers })
    }

    pub fn size_bytes(&self) -> io::Result<u64> {
        self.device.get_u64("capacity").map_err(io_error)
    }

    pub fn buffers(&self) -> &File {
        &self.buffers
    }

    /// The request goes out at the queue's next [`Disk::wait`].
    pub fn submit(&mut self, queue: usize, request: Request, tag: usize) {
        let (queue, flags) = (&mut self.queues[queue], ReqFlags::empty());
        let address = |buffer: usize, bytes: usize| {
            assert!(buffer + bytes <= self.region.len);
            (self.region.addr + buffer) as *mut u8
        };
        match request {
            Request::Read { offset, bytes, buffer } => {
                queue.read(offset, address(buffer, bytes), bytes, tag, flags)
            }
            Request::Write { offset, bytes, buffer } => {
                queue.write(offset, address(buffer, bytes), bytes, tag, flags)
            }
            Request::Flush => queue.flush(tag, flags),
            Request::Discard { offset, bytes } => queue.discard(offset, bytes, tag, flags),
            Request::Zero { offset, bytes } => queue.write_zeroes(offset, bytes, tag, flags),
        }
    }

    /// Replaces `tags` by those of one or more requests that are done. Fails if one of them did.
    pub fn wait(&mut self, queue: usize, tags: &mut Vec<usize>) -> io::Result<()> {
        let mut completions = [const { MaybeUninit::uninit() }; 64];
        let mut patience = PATIENCE;
        let waited = self.queues[queue].do_io(&mut completions, 1, Some(&mut patience), None);
        tags.clear();
        for completion in &completions[..waited.map_err(io_error)?] {
            // SAFETY: `do_io` has filled as many as it counted.
            let completion = unsafe { completion.assume_init_ref() };
            if completion.ret != 0 {
                return Err(io::Error::from_raw_os_error(-completion.ret));
            }
            tags.push(completion.user_data);
        }
        Ok(())
    }

    /// Carries out one request on the first queue, which must be idle.
    pub fn run(&mut self, request: Request) -> io::Result<()> {
        self.submit(0, request, 0);
        self.wait(0, &mut Vec::new())
    }

    pub fn read(&mut self, offset: u64, bytes: usize) -> io::Result<Vec<u8>> {
        self.run(Request::Read { offset, bytes, buffer: 0 })?;
        let mut data = vec![0; bytes];
        self.buffers.read_exact_at(&mut data, 0)?;
        Ok(data)
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.buffers.write_all_at(data, 0)?;
        self.run(Request::Write { offset, bytes: data.len(), buffer: 0 })
    }
}
