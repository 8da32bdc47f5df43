//! The bytes of a FED. `docs/internals/fed-format.md` has the picture and the crash argument.

mod directory;
mod discard;
mod entry;
mod fields;
mod geometry;
mod header;
mod intents;
mod log;
mod page;
mod witness;

pub use directory::DirectoryEntry;
pub(crate) use directory::JOURNAL_NAME_BYTES_MAX;
pub use discard::{Discard, DiscardKind, RawDiscard};
pub use entry::{Entry, Key, RawEntry, data_checksum};
pub use fields::Tag;
pub use geometry::{Geometry, Place};
pub use header::{CommitRecord, Digests, Superblock};
pub use intents::{INTENT_BITS, Intents};
pub use log::{CELL_BYTES, Change, LogRecord};
pub use page::{Page, PageBody};
pub use witness::{Probe, REWRITES_MAX, SAMPLES, Witness};

#[deprecated = "use `DirectoryEntry`"]
pub type Lease = DirectoryEntry;

pub const FORMAT_VERSION: u32 = 2;
pub const PAGE_BYTES: u64 = 4096;
pub const ENTRIES_PER_PAGE: u32 = 204;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error("the front-end device is not formatted for use with the cache")]
    NotFormatted,
    #[error(
        "the FED has format version {0} and this program knows only {FORMAT_VERSION}; \
         use a newer vdmcache"
    )]
    Newer(u32),
    #[error("the FED uses a feature ({0:#x}) that this program lacks; use a newer vdmcache")]
    UnknownFeature(u64),
    #[error("the FED is damaged: {0}; `admvdisk fed rescue --force` saves what can still be read")]
    Damaged(&'static str),
    #[error("the FED was formatted with {formatted_bytes} bytes but now has only {device_bytes}")]
    Shrunk { formatted_bytes: u64, device_bytes: u64 },
    #[error("{size_bytes} bytes is too small for a FED; give it at least {min_bytes}")]
    TooSmall { size_bytes: u64, min_bytes: u64 },
    #[error("{0} bytes is not a block size; use a power of two from 4K to 1M")]
    BadBlockSize(u32),
    #[error(
        "the buffer size is too large for the cache front-end device: fewer than 8 blocks of \
         {0} bytes fit; use a smaller --block-size or a larger FED"
    )]
    BlockTooLarge(u32),
    #[error(
        "blocks of {0} bytes would need more buffers than this machine can keep track of; \
         use a larger --block-size or a smaller --fed-size"
    )]
    TooManyBuffers(u32),
}
