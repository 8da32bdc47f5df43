//! The guest's memory, by the guest's own addresses.

use std::os::fd::OwnedFd;

use vdm_io::{MemoryFault, PeerMemory};

use super::error::VhostError;
use super::message::RegionBody;

pub const REGIONS_MAX: usize = 256;

struct Region {
    guest_address: u64,
    /// Where the front end has it mapped. It gives the addresses of rings in these terms.
    front_end_address: u64,
    mapping: PeerMemory,
}

impl Region {
    fn end(&self) -> u64 {
        self.guest_address + self.mapping.size_bytes()
    }
}

#[derive(Default)]
pub struct Memory {
    /// In order of address, and without overlaps.
    regions: Vec<Region>,
}

impl Memory {
    pub fn add(&mut self, body: &RegionBody, file: OwnedFd) -> Result<(), VhostError> {
        let RegionBody { guest_address, bytes, front_end_address, file_offset } = *body;
        let place = self.regions.partition_point(|region| region.end() <= guest_address);
        let room_ends = self.regions.get(place).map_or(u64::MAX, |next| next.guest_address);
        if guest_address.checked_add(bytes).is_none_or(|end| end > room_ends) {
            return Err(VhostError::BadMessage("regions of memory overlap"));
        } else if self.regions.len() == REGIONS_MAX {
            return Err(VhostError::BadMessage("too many regions of memory"));
        }
        let mapping = PeerMemory::map(&file.into(), file_offset, bytes).map_err(VhostError::Map)?;
        self.regions.insert(place, Region { guest_address, front_end_address, mapping });
        Ok(())
    }

    pub fn remove(&mut self, body: &RegionBody) {
        self.regions.retain(|region| region.guest_address != body.guest_address);
    }

    pub fn guest_address_of(&self, front_end_address: u64) -> Option<u64> {
        self.regions.iter().find_map(|region| {
            let at = front_end_address.checked_sub(region.front_end_address)?;
            (at < region.mapping.size_bytes()).then(|| region.guest_address + at)
        })
    }

    #[inline]
    pub fn read(&self, mut address: u64, mut out: &mut [u8]) -> Result<(), MemoryFault> {
        loop {
            let (mapping, at) = self.locate(address)?;
            let room = mapping.size_bytes() - at;
            if out.len() as u64 <= room {
                return mapping.read(at, out);
            }
            let (here, rest) = out.split_at_mut(room as usize);
            mapping.read(at, here)?;
            (address, out) = (address + room, rest);
        }
    }

    #[inline]
    pub fn write(&self, mut address: u64, mut data: &[u8]) -> Result<(), MemoryFault> {
        loop {
            let (mapping, at) = self.locate(address)?;
            let room = mapping.size_bytes() - at;
            if data.len() as u64 <= room {
                return mapping.write(at, data);
            }
            let (here, rest) = data.split_at(room as usize);
            mapping.write(at, here)?;
            (address, data) = (address + room, rest);
        }
    }

    #[inline]
    pub fn load_index(&self, address: u64) -> Result<u16, MemoryFault> {
        let (mapping, at) = self.locate(address)?;
        mapping.load_index(at)
    }

    #[inline]
    pub fn store_index(&self, address: u64, value: u16) -> Result<(), MemoryFault> {
        let (mapping, at) = self.locate(address)?;
        mapping.store_index(at, value)
    }

    #[inline]
    fn locate(&self, address: u64) -> Result<(&PeerMemory, u64), MemoryFault> {
        let place = self.regions.partition_point(|region| region.end() <= address);
        match self.regions.get(place) {
            Some(region) if region.guest_address <= address => {
                Ok((&region.mapping, address - region.guest_address))
            }
            _ => Err(MemoryFault::BadAddress),
        }
    }
}
