//! Warming and pinning. No ranges stand for the whole volume.

use vdm_protocol::control::{ByteRange, Pins, Warmed};
use vdm_protocol::name::VolumeName;

use super::Engine;
use crate::error::CacheError;

impl Engine {
    /// Loads as much as fits. Like a client's reads, that holds up no other operation.
    pub async fn warm(
        &self,
        name: &VolumeName,
        ranges: &[ByteRange],
        pin: bool,
    ) -> Result<Warmed, CacheError> {
        let volume = self.volume(name)?;
        let blocks = volume.warmer().blocks_of(ranges)?;
        if pin {
            let (volume, _, _turn) = self.administer(name).await?;
            volume.warmer().pin(&blocks).await?;
        }
        volume.warmer().warm(&blocks).await?;
        volume.warmer().report(&blocks).await
    }

    /// Reports as [`Engine::warm`] does, and loads nothing.
    pub async fn warmth(
        &self,
        name: &VolumeName,
        ranges: &[ByteRange],
    ) -> Result<Warmed, CacheError> {
        let volume = self.volume(name)?;
        volume.warmer().report(&volume.warmer().blocks_of(ranges)?).await
    }

    /// Returns the pins that remain. The blocks stay cached like any others.
    pub async fn unpin(&self, name: &VolumeName, ranges: &[ByteRange]) -> Result<Pins, CacheError> {
        let (volume, _, _turn) = self.administer(name).await?;
        volume.warmer().unpin(&volume.warmer().blocks_of(ranges)?).await?;
        Ok(volume.warmer().pins())
    }
}
