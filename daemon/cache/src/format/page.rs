//! One side of a directory or table page.

use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{ENTRIES_PER_PAGE, PAGE_BYTES, RawEntry};
use crate::units::{Epoch, Uid, mix};

pub type PageBody = [u8; ENTRIES_PER_PAGE as usize * size_of::<RawEntry>()];

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub struct Page {
    /// Covers the body, the epoch, the FED's id and the page's number.
    checksum: U64,
    epoch: U64,
    pub body: PageBody,
}

const _: () = assert!(size_of::<Page>() as u64 == PAGE_BYTES);

impl Page {
    pub const EMPTY_BODY: PageBody = [0; size_of::<PageBody>()];

    pub fn epoch(&self) -> Epoch {
        Epoch(self.epoch.get())
    }

    /// Fills in the header, and returns the body's CRC for [`Page::digest`].
    pub fn seal(&mut self, fed: Uid, number: u32, epoch: Epoch) -> u64 {
        let crc = Self::body_crc(&self.body);
        self.epoch = epoch.0.into();
        self.checksum = self.expected_checksum(fed, number, crc).into();
        crc
    }

    /// The body's CRC, if this is a whole page of this FED in its right place.
    pub fn verify(&self, fed: Uid, number: u32) -> Option<u64> {
        let crc = Self::body_crc(&self.body);
        (self.checksum == self.expected_checksum(fed, number, crc)).then_some(crc)
    }

    /// What a body adds to the digest of the directory or table in which it is the `index`th.
    /// An empty body adds nothing, so a page that was never written needs no initialising.
    pub fn digest(index: u32, body_crc: u64) -> u64 {
        mix(body_crc).wrapping_mul(mix(u64::from(index) + 1) | 1)
    }

    /// Zero for an empty body.
    pub fn body_crc(body: &PageBody) -> u64 {
        const CRC_OF_EMPTY_BODY: u64 = 0x841e_ce9d_5525_d9fa;
        crc_fast::crc64_nvme(body) ^ CRC_OF_EMPTY_BODY
    }

    fn expected_checksum(&self, fed: Uid, number: u32, body_crc: u64) -> u64 {
        mix(mix(mix(fed.0 ^ u64::from(number)) ^ self.epoch.get()) ^ body_crc)
    }
}

#[cfg(test)]
mod tests {
    use zerocopy::FromZeros;

    use super::*;

    #[test]
    fn an_empty_body_adds_nothing() {
        assert_eq!(Page::body_crc(&Page::EMPTY_BODY), 0);
        assert_eq!(Page::digest(9, 0), 0);
    }

    #[test]
    fn a_page_is_valid_only_in_its_own_place_on_its_own_fed() {
        let mut page = Page::new_zeroed();
        assert_eq!(page.verify(Uid(1), 5), None);
        page.body[9] = 1;
        let crc = page.seal(Uid(1), 5, Epoch(3));
        assert_eq!(page.verify(Uid(1), 5), Some(crc));
        assert_eq!(page.verify(Uid(1), 6), None);
        assert_eq!(page.verify(Uid(2), 5), None);
    }
}
