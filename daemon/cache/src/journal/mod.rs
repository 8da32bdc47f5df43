//! A volume's journal: a device that holds one checkpoint, so that the BED can be taken from one
//! moment of the volume to the next although the FEDs are lost on the way.
//!
//! Invariants:
//! - One task at a time uses it, and that has paused write-back.
//! - The data area is written only while neither copy of the header says that it is committed.
//! - After a failure nothing is assumed of the device until it has been opened and read again.

mod capture;
mod format;
mod replay;
mod witness;

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;

pub use capture::Frozen;
pub use format::{Content, ITEM_BYTES, Item, State};
use format::{DATA_START, Header, JournalError, TablePlace};
use vdm_io::{ByteOffset, ByteRange, Device, DeviceError, IoBuf, SharedBuf};
use witness::{BedWitness, Mismatch};

use crate::backing::{Devices, IoError};
use crate::catalog::JournalRecord;
use crate::context::Context;
use crate::error::CacheError;
use crate::fed::is_blank;
use crate::format::PAGE_BYTES;
use crate::host::Role;
use crate::units::Uid;

/// The size of a file that is made, and the most that is taken of a device, unless one is given.
const FILE_BYTES_DEFAULT: u64 = 1 << 30;
const DEVICE_BYTES_DEFAULT: u64 = 4 << 30;
const LAG_SECONDS_DEFAULT: u32 = 30;
/// As a FED, a new file would be written with zeroes, which slow storage should be spared.
const ROLE: Role = Role::Bed { read_only: false };

/// Why a step of a checkpoint was not done.
#[derive(Debug)]
pub enum Failure {
    /// The BED or a FED failed.
    Volume(IoError),
    /// The journal failed, or cannot be given what it needs.
    Journal(CacheError),
    /// Something more pressing came between.
    Interrupted,
}

impl From<IoError> for Failure {
    fn from(error: IoError) -> Self {
        Self::Volume(error)
    }
}

impl From<CacheError> for Failure {
    fn from(error: CacheError) -> Self {
        Self::Journal(error)
    }
}

impl Failure {
    pub fn of_bed(error: DeviceError) -> Self {
        Self::Volume(IoError::Device(error))
    }
}

/// What an administrator wants of a new journal.
#[derive(Clone, Copy)]
pub struct Plan {
    pub volume: Uid,
    pub size_bytes: Option<u64>,
    pub lag_seconds: Option<u32>,
    pub force: bool,
}

pub struct Journal {
    context: Rc<Context>,
    pub name: String,
    device: RefCell<Rc<dyn Device>>,
    has_failed: Cell<bool>,
    is_closed: Cell<bool>,
    header: RefCell<Header>,
    /// The copy of the header that is written last, since it may be the only current one.
    newest_copy: Cell<u64>,
}

/// The header that counts, and which copy that is.
async fn read_header(
    device: &dyn Device,
) -> Result<Result<(Header, u64), JournalError>, DeviceError> {
    if device.info().size_bytes < DATA_START {
        return Ok(Err(JournalError::NotFormatted));
    }
    // What a killed process left unsynced is about to be read, and must not change after that.
    device.sync().await?;
    let (mut newest, mut failure) = (None::<(Header, u64)>, JournalError::NotFormatted);
    for copy in 0..2 {
        let page = IoBuf::recycled(PAGE_BYTES as usize);
        let page = device.read(ByteOffset(copy * PAGE_BYTES), page).await?;
        match Header::parse(&page) {
            Ok(header) if newest.as_ref().is_some_and(|(it, _)| it.serial >= header.serial) => (),
            Ok(header) => newest = Some((header, copy)),
            Err(newer @ JournalError::Newer(_)) => return Ok(Err(newer)),
            Err(JournalError::NotFormatted) => (),
            Err(damage) => failure = damage,
        }
    }
    match newest {
        Some((header, _)) if header.size_bytes > device.info().size_bytes => {
            Ok(Err(JournalError::Damaged("its device has shrunk")))
        }
        Some(newest) => Ok(Ok(newest)),
        None => Ok(Err(failure)),
    }
}

async fn open_or_create(
    context: &Context,
    name: &str,
    size_bytes: u64,
) -> Result<Rc<dyn Device>, DeviceError> {
    match context.open(name, ROLE).await {
        Err(DeviceError::Missing(_)) => (),
        Ok(empty) if empty.info().size_bytes == 0 => empty.close().await?,
        opened => return opened,
    }
    context.open(name, Role::Fed { create_bytes: Some(size_bytes) }).await?.close().await?;
    context.open(name, ROLE).await
}

/// How much of the device a new journal takes, if it may take it.
async fn choose_size(
    name: &str,
    device: &dyn Device,
    Plan { size_bytes, force, .. }: Plan,
    min_bytes: u64,
) -> Result<u64, CacheError> {
    let info = device.info();
    let size_bytes = size_bytes.unwrap_or(info.size_bytes.min(DEVICE_BYTES_DEFAULT));
    let why = if info.volatile {
        "is lost with the daemon; a journal must be as durable as the BED".to_owned()
    } else if info.read_only {
        "is read-only".to_owned()
    } else if u64::from(info.sector_bytes) > PAGE_BYTES {
        "has sectors of over 4 KiB; name another device".to_owned()
    } else if info.size_bytes < size_bytes.max(min_bytes) {
        format!("has only {} bytes, not {}", info.size_bytes, size_bytes.max(min_bytes))
    } else {
        let holds = match read_header(device).await.map_err(CacheError::device(name))? {
            _ if force => None,
            Ok((header, _)) if header.state == State::Unused => None,
            Err(JournalError::NotFormatted) => {
                let is_blank = is_blank(device).await.map_err(CacheError::device(name))?;
                (!is_blank).then_some("data")
            }
            _ => Some("a journal that was not stopped"),
        };
        let Some(holds) = holds else { return Ok(size_bytes / PAGE_BYTES * PAGE_BYTES) };
        format!("holds {holds}; name another device, or add --force to overwrite it")
    };
    Err(CacheError::Refused(format!("{name} {why}")))
}

impl Journal {
    fn new(
        context: &Rc<Context>,
        name: &str,
        device: Rc<dyn Device>,
        (header, newest_copy): (Header, u64),
    ) -> Rc<Self> {
        Rc::new(Self {
            context: context.clone(),
            name: name.to_owned(),
            device: RefCell::new(device),
            has_failed: Cell::new(false),
            is_closed: Cell::new(false),
            header: RefCell::new(header),
            newest_copy: Cell::new(newest_copy),
        })
    }

    /// Makes an unused journal. A file that is missing is made.
    pub async fn format(
        context: &Rc<Context>,
        name: &str,
        plan: Plan,
    ) -> Result<Rc<Self>, CacheError> {
        let Plan { volume, size_bytes, lag_seconds, .. } = plan;
        let min_bytes = (context.tuning.fed_bytes_min / 2).max(2 * DATA_START);
        if let Some(size_bytes) = size_bytes.filter(|&size_bytes| size_bytes < min_bytes) {
            return Err(CacheError::Refused(format!(
                "{size_bytes} bytes is too small for a journal; give it at least {min_bytes}"
            )));
        }
        let device = open_or_create(context, name, size_bytes.unwrap_or(FILE_BYTES_DEFAULT)).await;
        let device = device.map_err(CacheError::device(name))?;
        let format = async {
            let header = Header {
                state: State::Unused,
                id: context.new_uid(),
                volume,
                // Above that of a former journal, one of whose copies a power cut may leave.
                serial: match read_header(&*device).await {
                    Ok(Ok((former, _))) => former.serial,
                    _ => 0,
                },
                size_bytes: choose_size(name, &*device, plan, min_bytes).await?,
                lag_seconds: lag_seconds.unwrap_or(LAG_SECONDS_DEFAULT),
                checkpoints: 0,
                moment_milliseconds: 0,
                table: TablePlace::default(),
                witness: BedWitness::default(),
            };
            let journal = Self::new(context, name, device.clone(), (header, 1));
            journal.store(|_| ()).await.map(|()| journal)
        };
        let formatted = format.await;
        if formatted.is_err() {
            let _ = device.close().await;
        }
        formatted
    }

    /// Opens any journal, and writes nothing.
    pub async fn open(context: &Rc<Context>, name: &str) -> Result<Rc<Self>, CacheError> {
        let device = context.open(name, ROLE).await;
        let device = device.map_err(CacheError::device(name))?;
        let error = match read_header(&*device).await {
            Ok(Ok(found)) => return Ok(Self::new(context, name, device, found)),
            Ok(Err(error)) => CacheError::Refused(format!("{name} {error}")),
            Err(error) => CacheError::device(name)(error),
        };
        let _ = device.close().await;
        Err(error)
    }

    /// Whether the device has a journal that was not stopped, sound or not.
    pub async fn is_on(context: &Context, name: &str) -> Result<bool, DeviceError> {
        let device = match context.open(name, ROLE).await {
            Err(DeviceError::Missing(_)) => return Ok(false),
            opened => opened?,
        };
        let found = read_header(&*device).await;
        device.close().await?;
        Ok(match found? {
            Ok((header, _)) => header.state != State::Unused,
            Err(error) => error != JournalError::NotFormatted,
        })
    }

    /// Opens the journal that a volume last used, and no other or earlier one.
    pub async fn open_known(
        context: &Rc<Context>,
        known: &JournalRecord,
    ) -> Result<Rc<Self>, CacheError> {
        let journal = Self::open(context, &known.device).await?;
        let found = journal.record();
        let what = if found.id != known.id {
            "is another journal, or has been adopted by another host"
        } else if found.serial < known.serial {
            "is an earlier copy of the journal"
        } else {
            return Ok(journal);
        };
        journal.close().await;
        Err(CacheError::Outdated(format!("{} {what}", known.device)))
    }

    /// Does nothing unless the device has failed.
    pub async fn reopen(&self) -> Result<(), CacheError> {
        if !self.has_failed.get() {
            return Ok(());
        }
        self.close().await;
        let found = Self::open_known(&self.context, &self.record()).await?;
        self.device.replace(found.device());
        self.header.replace(found.header().clone());
        self.newest_copy.set(found.newest_copy.get());
        self.is_closed.set(false);
        // After a failed sync, what can be read need not be durable.
        self.store(|_| ()).await
    }

    pub async fn close(&self) {
        self.has_failed.set(true);
        if !self.is_closed.replace(true)
            && let Err(error) = self.device().close().await
        {
            tracing::warn!("cannot close {}: {error}", self.name);
        }
    }

    fn device(&self) -> Rc<dyn Device> {
        self.device.borrow().clone()
    }

    pub fn header(&self) -> Ref<'_, Header> {
        self.header.borrow()
    }

    /// `None` after a failure.
    pub fn state(&self) -> Option<State> {
        (!self.has_failed.get()).then(|| self.header().state)
    }

    /// What tells this journal from any other, and from its earlier copies.
    pub fn record(&self) -> JournalRecord {
        let header = self.header();
        JournalRecord { device: self.name.clone(), id: header.id, serial: header.serial }
    }

    /// The room for blocks with their items, once every range that the FEDs can hold has its own.
    pub fn capacity_bytes(&self, devices: &Devices) -> u64 {
        let rows: u64 = devices.links().map(|it| u64::from(it.fed.geometry.discard_rows())).sum();
        self.header().size_bytes.saturating_sub(DATA_START + PAGE_BYTES + rows * ITEM_BYTES)
    }

    fn fail(&self, error: DeviceError) -> CacheError {
        self.has_failed.set(true);
        CacheError::device(&self.name)(error)
    }

    async fn write(&self, offset: u64, data: SharedBuf) -> Result<(), CacheError> {
        self.device().write(ByteOffset(offset), data).await.map_err(|error| self.fail(error))
    }

    async fn read(&self, range: ByteRange) -> Result<SharedBuf, CacheError> {
        let buf = IoBuf::recycled(range.bytes() as usize);
        let read = self.device().read(range.offset(), buf).await;
        read.map(IoBuf::share).map_err(|error| self.fail(error))
    }

    async fn sync(&self) -> Result<(), CacheError> {
        self.device().sync().await.map_err(|error| self.fail(error))
    }

    /// Changes the header durably, one copy at a time.
    pub async fn store(&self, edit: impl FnOnce(&mut Header)) -> Result<(), CacheError> {
        let mut header = self.header().clone();
        edit(&mut header);
        header.serial += 1;
        let (page, newest) = (header.encode(), self.newest_copy.get());
        for copy in [1 - newest, newest] {
            self.write(copy * PAGE_BYTES, page.clone()).await?;
            self.sync().await?;
        }
        self.header.replace(header);
        self.has_failed.set(false);
        Ok(())
    }

    /// Refuses a BED that the journal does not belong to, or that has gone on without it. `force`
    /// refuses only one that the checkpoint does not fit on.
    pub async fn check_bed(
        &self,
        (bed_name, bed): (&str, &dyn Device),
        force: bool,
    ) -> Result<(), CacheError> {
        let (witness, name) = (self.header().witness.clone(), &self.name);
        let mismatch = witness.compare(bed).await.map_err(CacheError::device(bed_name))?;
        Err(CacheError::Outdated(match mismatch {
            Some(Mismatch::Smaller) if !force || self.state() == Some(State::Committed) => format!(
                "{name} is the journal of another BED: one of {} bytes, which {bed_name} has not",
                witness.size_bytes
            ),
            _ if force => return Ok(()),
            None | Some(Mismatch::Smaller) => return Ok(()),
            Some(Mismatch::Contents) => format!(
                "{name} is the journal of another BED than {bed_name}, or is older than it: their contents do not match, and --force could destroy data"
            ),
            Some(Mismatch::Identity) => format!(
                "{name} is the journal of another BED than {bed_name}; if that is a copy of the right one, add --force"
            ),
            Some(Mismatch::ChangeStamp) => format!(
                "the journal {name} is older than {bed_name}, which has been written since; --force goes on with the BED as it is"
            ),
        }))
    }

    /// Records that the synced BED alone holds a moment: the header's, unless one is given.
    pub async fn retire(&self, bed: &dyn Device, moment: Option<u64>) -> Result<(), Failure> {
        let places = self.header().witness.places();
        let witness = BedWitness::take(bed, &places).await.map_err(Failure::of_bed)?;
        let retire = |header: &mut Header| {
            (header.state, header.witness) = (State::Retired, witness);
            header.moment_milliseconds = moment.unwrap_or(header.moment_milliseconds);
        };
        Ok(self.store(retire).await?)
    }

    /// Records that the BED, which lacks nothing at `moment`, is written as any disk from now on.
    pub async fn write_through(&self, moment: u64) -> Result<(), CacheError> {
        self.store(|header| {
            (header.state, header.moment_milliseconds) = (State::WritingThrough, moment);
            header.witness.forget_contents();
        })
        .await
    }
}
