//! The device under a FED, or one of the two under a mirrored one.

use std::cell::Cell;
use std::rc::Rc;

use futures_util::future::join_all;
use vdm_io::sync::Semaphore;
use vdm_io::{ByteOffset, ByteRange, Device, DeviceError, IoBuf, Runtime, SharedBuf};

use crate::context::Context;
use crate::copy_state::CopyState;
use crate::error::CacheError;
use crate::format::{Place, Superblock};
use crate::host::Role;
use crate::meter::Meter;

pub struct Half {
    pub name: String,
    pub device: Rc<dyn Device>,
    pub(super) runtime: Rc<dyn Runtime>,
    pub state: Cell<CopyState>,
    /// How far reading its table, or filling it, has come.
    pub meter: Rc<Meter>,
    /// The confirmation being written, so that two never race for its page.
    pub(super) confirming: Semaphore,
    closed: Cell<bool>,
}

impl Half {
    pub fn new(
        name: &str,
        device: Rc<dyn Device>,
        runtime: Rc<dyn Runtime>,
        meter: Rc<Meter>,
    ) -> Rc<Self> {
        let confirming = Semaphore::new(1);
        Rc::new(Self {
            name: name.to_owned(),
            device,
            runtime,
            state: Cell::new(CopyState::Whole),
            meter,
            confirming,
            closed: Cell::new(false),
        })
    }

    pub async fn open(
        context: &Context,
        device: &str,
        create_bytes: Option<u64>,
        meter: Rc<Meter>,
    ) -> Result<Rc<Self>, CacheError> {
        let opened = context.open(device, Role::Fed { create_bytes }).await;
        let opened = opened.map_err(CacheError::device(device))?;
        Ok(Self::new(device, opened, context.runtime.clone(), meter))
    }

    pub fn is_whole(&self) -> bool {
        self.state.get() == CopyState::Whole
    }

    pub fn sector_bytes(&self) -> u64 {
        self.device.info().sector_bytes.into()
    }

    pub(super) async fn write_confirmation(&self, sector: &SharedBuf) -> Result<(), DeviceError> {
        let _confirming = self.confirming.acquire(1).await;
        if self.closed.get() {
            return Ok(());
        }
        self.write(Place::Confirmation.range().offset(), sector).await
    }

    /// Rewrites the superblocks that are damaged or of format 1. It takes one at a time, and a
    /// damaged one first, so that a power cut always leaves one that is sound.
    pub(super) async fn renew_superblocks(
        &self,
        superblock: &Superblock,
    ) -> Result<(), DeviceError> {
        let (wanted, mut outdated) = (superblock.encode(), Vec::new());
        for place in Place::SUPERBLOCKS {
            match self.read(place.range()).await {
                Ok(page) if page[..] == wanted[..] => (),
                Ok(page) if Superblock::parse(&page) == Ok(*superblock) => outdated.push(place),
                _ => outdated.insert(0, place),
            }
        }
        for place in outdated {
            self.write(place.range().offset(), &wanted).await?;
            self.device.sync().await?;
        }
        Ok(())
    }

    pub async fn close(&self) {
        let _confirming = self.confirming.acquire(1).await;
        if !self.closed.replace(true)
            && let Err(error) = self.device.close().await
        {
            tracing::warn!("cannot close {}: {error}", self.name);
        }
    }

    pub async fn read(&self, range: ByteRange) -> Result<IoBuf, DeviceError> {
        self.device.read(range.offset(), IoBuf::recycled(range.bytes() as usize)).await
    }

    pub async fn write(&self, offset: ByteOffset, data: &SharedBuf) -> Result<(), DeviceError> {
        if self.device.write_now(offset, data) {
            return Ok(());
        }
        self.device.write(offset, data.clone()).await
    }

    /// Writes all at once, and returns only when none is in flight.
    pub async fn write_all(&self, writes: &[(ByteOffset, SharedBuf)]) -> Result<(), DeviceError> {
        match writes {
            [(offset, data)] => self.write(*offset, data).await,
            _ => {
                let slow =
                    writes.iter().filter(|(offset, data)| !self.device.write_now(*offset, data));
                let slow = slow.map(|(offset, data)| self.device.write(*offset, data.clone()));
                join_all(slow.collect::<Vec<_>>()).await.into_iter().collect()
            }
        }
    }
}
