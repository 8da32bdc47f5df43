//! Volumes on a simulated machine, and a client of their write lists.

use std::cell::RefCell;
use std::rc::Rc;

use vdm_cache::lists::{Secondary, Session, Terms, Vector};
use vdm_cache::{CreateOptions, Engine, LinkOptions, Tuning, Volume};
use vdm_io::sim::DiskModel;
use vdm_io::{ByteOffset, ByteRange, Device, DeviceError, IoBuf, SharedBuf};
use vdm_protocol::lists::wire::{Command, FIRST_SLOT_WORD, Reply, TOKEN_WORD};
use vdm_protocol::lists::{BLOCK_BYTES, Outcome, ReadBlock, Reason, WriteBlock};
use vdm_protocol::name::VolumeName;
use vdm_protocol::policy::{Flusher, Policy};
use vdm_simulation::Machine;

pub const SLOTS: u32 = 300;

pub fn name(text: &str) -> VolumeName {
    text.parse().unwrap()
}

pub fn range(block: u64) -> ByteRange {
    ByteRange::at(ByteOffset(block * BLOCK_BYTES as u64), BLOCK_BYTES as u64)
}

/// A block for each stamp, which every sector of it begins with.
pub fn stamped(stamps: &[u64]) -> SharedBuf {
    let mut data = IoBuf::zeroed(stamps.len() * BLOCK_BYTES);
    for (index, sector) in data.chunks_mut(512).enumerate() {
        sector[..8].copy_from_slice(&stamps[index * 512 / BLOCK_BYTES].to_le_bytes());
    }
    data.share()
}

pub fn stamps(data: &[u8]) -> Vec<u64> {
    data.chunks(512).map(|sector| u64::from_le_bytes(*sector.first_chunk().unwrap())).collect()
}

/// The block's sectors, as an NBD client sees them.
pub async fn sectors(volume: &Volume, block: u64) -> Result<Vec<u64>, DeviceError> {
    Ok(stamps(&volume.read(range(block).offset(), IoBuf::zeroed(BLOCK_BYTES)).await?))
}

pub async fn contents(volume: &Volume, blocks: impl IntoIterator<Item = u64>) -> Vec<u64> {
    let mut found = Vec::new();
    for block in blocks {
        let sectors = sectors(volume, block).await.unwrap();
        assert_eq!(sectors, [sectors[0]; 8], "block {block} is torn");
        found.push(sectors[0]);
    }
    found
}

pub fn link(fed: &str, block_bytes: u32) -> LinkOptions {
    let block_bytes = Some(block_bytes);
    LinkOptions { fed: fed.into(), size_bytes: None, block_bytes, mirror: None, force: true }
}

/// A volume of 1024 blocks on the disks `NAME.bed` and `NAME.fed`, which keeps what is dirty.
pub async fn add_volume(
    machine: &Machine,
    engine: &Engine,
    text: &str,
    fed_bytes: u64,
) -> Rc<Volume> {
    let (bed, fed, name) = (format!("{text}.bed"), format!("{text}.fed"), name(text));
    machine.add_disk(&bed, DiskModel::plain(1024 * BLOCK_BYTES as u64));
    engine.create(name.clone(), bed, CreateOptions::default()).await.unwrap();
    if fed_bytes > 0 {
        machine.add_disk(&fed, DiskModel::plain(fed_bytes));
        engine.link(&name, link(&fed, 4096)).await.unwrap();
    }
    let policy = Policy {
        flusher_type: Flusher::None,
        sequential_cutoff_bytes: 16 << 10,
        ..Policy::default()
    };
    engine.modify(&name, policy).await.unwrap();
    engine.volume(&name).unwrap()
}

/// Runs `test` on a machine with the volume `db`.
pub fn with_volume(
    fed_bytes: u64,
    test: impl AsyncFnOnce(&Machine, &Engine, Rc<Volume>) + 'static,
) -> Rc<Machine> {
    let machine = Machine::new(1, Tuning::default());
    let inside = machine.clone();
    let session = async move {
        let engine = inside.boot().await;
        test(&inside, &engine, add_volume(&inside, &engine, "db", fed_bytes).await).await;
    };
    assert_eq!(machine.sim.run(session), Ok(()));
    machine.cut_power();
    machine
}

#[derive(Clone)]
struct Words(Rc<RefCell<Vec<u64>>>);

impl Vector for Words {
    fn store(&self, word: usize, value: u64) {
        self.0.borrow_mut()[word] = value;
    }
}

pub struct Client {
    pub session: Session,
    words: Words,
}

impl Client {
    pub fn connect(volume: &Rc<Volume>) -> Self {
        Self::duplexed(volume, None).unwrap()
    }

    pub fn duplexed(
        volume: &Rc<Volume>,
        to: Option<&Rc<Volume>>,
    ) -> Result<Self, vdm_cache::CacheError> {
        let words = Words(Rc::new(RefCell::new(vec![0; FIRST_SLOT_WORD + SLOTS as usize])));
        let secondary = to.cloned().map(Session::open_secondary).transpose()?;
        let secondary = secondary.map(|session| Box::new(session) as Box<dyn Secondary>);
        let terms = Terms { slots: SLOTS, read_only: false, secondary };
        Ok(Self { session: Session::open(volume.clone(), Box::new(words.clone()), terms)?, words })
    }

    pub fn is_valid(&self, copy: &Outcome) -> bool {
        let (words, welcome) = (self.words.0.borrow(), self.session.welcome());
        let number = copy.slot.map(|slot| words[FIRST_SLOT_WORD + slot as usize]);
        number == Some(copy.version.number) && words[TOKEN_WORD] == welcome.token
    }

    pub async fn run(&self, command: Command, request_id: u64, stamps: &[u64]) -> Reply {
        self.session.execute(command, request_id, stamped(stamps)).await.0
    }

    pub async fn read(&self, reads: &[ReadBlock]) -> (Reply, Vec<SharedBuf>) {
        self.session.execute(Command::Read(reads.into()), 0, stamped(&[])).await
    }

    /// Reads the block into the slot of the same number.
    pub async fn copy(&self, block: u64) -> Outcome {
        self.read(&[ReadBlock { block, slot: block as u32 }]).await.0.outcomes[0]
    }

    pub async fn write(&self, blocks: &[WriteBlock], stamps: &[u64]) -> Reply {
        self.run(Command::Write { blocks: blocks.into(), suppress_local: false }, 0, stamps).await
    }

    pub async fn write_suppressing(&self, blocks: &[WriteBlock], stamps: &[u64]) -> Reply {
        self.run(Command::Write { blocks: blocks.into(), suppress_local: true }, 0, stamps).await
    }
}

/// The index, reason and number of doubtful blocks.
pub fn stop(reply: &Reply) -> Option<(usize, Reason, usize)> {
    reply.stop.as_ref().map(|stop| (stop.index, stop.reason, stop.doubtful))
}
