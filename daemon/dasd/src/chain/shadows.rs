//! Adding, merging and discarding shadow files. Nothing else may use the chain meanwhile.
//!
//! Each takes effect in one durable change to the directory: a shadow is complete before it gets
//! its name, and the file below is complete before a merged shadow loses its name.

use std::sync::Arc;

use vdm_io::Openers;

use super::{BATCH_TRACKS, Chain, Layer, Level, sidecar};
use crate::compressed::CompressedFile;
use crate::error::{ImageError, Result};
use crate::format::{ByteOrder, Entry, Header, Layout, Packed, Role, codec};
use crate::fs::{Mode, all};

impl Chain {
    fn shadow_header(&self) -> Header {
        let like = self.top().device_header();
        let Some(below) = self.top().compressed() else {
            let flat_bytes = u64::from(self.geometry.tracks()) * self.geometry.slot_bytes() as u64;
            let layout = Layout { order: ByteOrder::Little, is_64_bit: flat_bytes > 3 << 30 };
            return Header::new(self.geometry, Role::Shadow, layout, like.as_ref());
        };
        let below = below.header();
        let mut header = Header::new(self.geometry, Role::Shadow, below.layout, like.as_ref());
        header.l1_entries = below.l1_entries;
        header.null_format = below.null_format;
        header.compression = below.compression;
        header
    }

    pub async fn add_shadow(&self) -> Result<Self> {
        let (fs, path) = (&self.host.fs, self.files.new_shadow(self.levels.len())?);
        self.sealing(self.settle().await)?;
        if fs.exists(&path).await? {
            return Err(ImageError::Exists { path });
        }
        // A crash may have left the sidecar of an earlier shadow of this name.
        fs.remove(&sidecar::name(&path)).await?;
        let file = fs.draft(&path, Some(self.top().path())).await?;
        let cache_tables = self.options.tuning.cache_tables;
        let shadow = CompressedFile::create(file, self.shadow_header(), cache_tables).await?;
        // After a failure the shadow may or may not exist, so neither file is safe to write.
        self.sealing(fs.publish(&path, false).await)?;
        self.sealing(self.top().set_mode(Mode::Read).await)?;
        let mut chain = self.clone();
        chain.levels.push(Level::new(Layer::Compressed(shadow)));
        Ok(chain)
    }

    fn without_top(&self) -> Result<Self> {
        let lower = self.lowest(self.levels.len() - 1);
        if lower.levels.is_empty() { Err(ImageError::NoShadow) } else { Ok(lower) }
    }

    async fn remove_top(&self) -> Result<()> {
        let (fs, top) = (&self.host.fs, self.top());
        fs.remove(top.path()).await?;
        // Second, or a crash would leave the shadow without part of its data.
        fs.remove(&sidecar::name(top.path())).await?;
        top.close();
        Ok(())
    }

    /// Returns to the state at which the top shadow was added. If the file below cannot be written,
    /// an empty shadow takes the place of the discarded one.
    pub async fn discard_shadow(&self) -> Result<Self> {
        let lower = self.without_top()?;
        self.top().check_free_of(Openers::All).await?;
        let is_writable = match lower.unprotect().await {
            Err(ImageError::Busy { .. } | ImageError::OpenElsewhere { .. }) => false,
            outcome => outcome?,
        };
        self.sealing(self.remove_top().await)?;
        if !is_writable {
            return self.sealing(lower.add_shadow().await);
        }
        self.sealing(lower.replay().await)?;
        Ok(lower)
    }

    /// Copies the top shadow into the file below and deletes it. `progress` is told the tracks done.
    pub async fn merge_shadow(&self, progress: &dyn Fn(u64, u64)) -> Result<Self> {
        let lower = self.without_top()?;
        self.top().check_free_of(Openers::All).await?;
        if !lower.unprotect().await? {
            return Err(ImageError::MergeIntoReadOnly { path: lower.top().path().into() });
        }
        // A damaged track found halfway would leave the snapshot neither kept nor merged.
        let copied = match self.verify_top().await {
            Ok(()) => self.copy_down(&lower, progress).await,
            Err(error) => return lower.top().set_mode(Mode::Read).await.and(Err(error)),
        };
        let may_remove = match copied {
            // The copy takes long, and Hercules may have started meanwhile.
            Ok(()) => self.top().check_free_of(Openers::All).await,
            Err(ImageError::Full { .. }) => copied,
            Err(error) => return self.sealing(Err(error)),
        };
        if let Err(error) = may_remove {
            // The shadow still covers all that was copied, so the volume can go on as it is.
            self.sealing(lower.settle().await)?;
            self.sealing(lower.top().set_mode(Mode::Read).await)?;
            return Err(error);
        }
        self.sealing(self.remove_top().await)?;
        Ok(lower)
    }

    async fn verify_top(&self) -> Result<()> {
        let top = self.top().compressed().expect("a shadow is compressed");
        for tracks in top.stored_tracks().chunks(BATCH_TRACKS) {
            all(tracks.iter().map(|&track| self.read(track))).await?;
        }
        Ok(())
    }

    async fn copy_down(&self, lower: &Self, progress: &dyn Fn(u64, u64)) -> Result<()> {
        self.settle().await?;
        lower.replay().await?;
        let top = self.top().compressed().expect("a shadow is compressed");
        let nulls_differ = self.null_format() != lower.null_format();
        let mut batch = Vec::new();
        for track in 0..self.geometry.tracks() {
            let is_changed = top.entry(track).await? != Entry::Below
                || self.top().has_record(track).await?
                || (nulls_differ && self.blank(track).await? != lower.blank(track).await?);
            if is_changed {
                batch.push(track);
            }
            if batch.len() == BATCH_TRACKS || track + 1 == self.geometry.tracks() {
                self.copy_tracks(lower, std::mem::take(&mut batch)).await?;
                lower.commit_if_due().await?;
                progress((track + 1).into(), self.geometry.tracks().into());
            } else if track % 4096 == 0 {
                // Other volumes share this thread.
                self.host.runtime.yield_now().await;
            }
        }
        let header = self.header_track();
        if self.top().has_record(header).await? {
            lower.write(vec![(header, Arc::new(self.read(header).await?))]).await?;
        }
        lower.settle().await
    }

    async fn copy_tracks(&self, lower: &Self, tracks: Vec<u32>) -> Result<()> {
        let (mut as_stored, mut images, mut slots) = (Vec::new(), Vec::new(), Vec::new());
        for mut found in all(tracks.iter().map(|&track| self.find(track))).await? {
            let track = found.origin.track;
            let has_record = self.top().has_record(track).await?;
            if has_record {
                slots.push((track, Arc::new(self.read(track).await?)));
            }
            if let Packed::Image(image) = &mut found.packed {
                let method = codec::image_method(self.geometry, track, image);
                image[0] = method.map_err(|fault| found.origin.damaged(fault))? as u8;
            }
            let can_copy = lower.top().compressed().is_some()
                && !matches!(found.packed, Packed::Slot(_))
                && !lower.top().has_record(track).await?;
            if can_copy {
                as_stored.push((track, found.packed));
            } else {
                images.push(async move {
                    Ok::<_, ImageError>((track, Arc::new(self.unpack(found).await?)))
                });
            }
        }
        lower.write_packed(as_stored).await?;
        lower.write_tracks(all(images).await?).await?;
        lower.write(slots).await
    }
}
