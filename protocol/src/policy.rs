//! A volume's tunable settings.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Flusher {
    /// Buffers are written back only when their space is needed.
    None,
    #[default]
    Cycle,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Replacement {
    /// Retention counts that age, behind a probation queue.
    #[default]
    Adaptive,
    /// Retention counts that never age.
    Classic,
}

/// Whether blocks are fetched before they are asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ReadAhead {
    /// As far as the volume's reads show that it pays.
    #[default]
    Auto,
    Off,
}

/// Whether caching is done, only modelled, or neither.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RunType {
    #[default]
    Real,
    Stat,
    None,
}

/// Bytes of a volume that the administrator declares to be metadata.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MetadataRange {
    pub offset_bytes: u64,
    pub length_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Policy {
    pub cache_reads: bool,
    pub cache_writes: bool,
    pub cache_only_meta_data: bool,
    pub async_flush_on_first_write: bool,
    pub async_flush_on_all_writes: bool,
    /// Buffered transfers instead of O_DIRECT.
    pub disable_dma_to_vme: bool,
    pub write_through: bool,
    /// The volume may be taken out of caching while it thrashes a shared FED.
    pub swap: bool,
    pub read_retention: u32,
    pub write_retention: u32,
    pub search_percentage: u32,
    pub flusher_type: Flusher,
    pub replacement: Replacement,
    /// A sequential stream bypasses a full cache after this much. 0 never bypasses.
    pub sequential_cutoff_bytes: u64,
    pub dirty_max_percentage: u32,
    /// How long data may stay dirty while nothing presses.
    pub write_back_delay_seconds: u32,
    /// The most bytes a second of write-back that nobody waits for. 0 sets no limit.
    pub write_back_rate_bytes: u64,
    pub runtype: RunType,
    /// The share of each of its FEDs that other volumes cannot take from this one.
    pub low_percentage: u32,
    /// The most of each of its FEDs that this volume may hold.
    pub high_percentage: u32,
    /// The FED size that run type `stat` models. 0 stands for the size of the linked FEDs.
    pub stat_fed_bytes: u64,
    pub metadata_ranges: Vec<MetadataRange>,
    pub read_ahead: ReadAhead,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            cache_reads: true,
            cache_writes: true,
            cache_only_meta_data: false,
            async_flush_on_first_write: false,
            async_flush_on_all_writes: false,
            disable_dma_to_vme: false,
            write_through: false,
            swap: false,
            read_retention: 1,
            write_retention: 1,
            search_percentage: 10,
            flusher_type: Flusher::Cycle,
            replacement: Replacement::Adaptive,
            sequential_cutoff_bytes: 4 << 20,
            dirty_max_percentage: 75,
            write_back_delay_seconds: 30,
            write_back_rate_bytes: 0,
            runtype: RunType::Real,
            low_percentage: 0,
            high_percentage: 100,
            stat_fed_bytes: 0,
            metadata_ranges: Vec::new(),
            read_ahead: ReadAhead::Auto,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the cache policy option is not valid: {option} is {value}; give {lowest} to {highest}")]
pub struct BadPolicy {
    pub option: &'static str,
    pub value: u32,
    pub lowest: u32,
    pub highest: u32,
}

impl Policy {
    pub const RETENTION_MAX: u32 = 1000;
    pub const METADATA_RANGES_MAX: u32 = 256;

    pub fn check(&self) -> Result<(), BadPolicy> {
        let ranges = self.metadata_ranges.len().try_into().unwrap_or(u32::MAX);
        [
            ("read-retention", self.read_retention, 0, Self::RETENTION_MAX),
            ("write-retention", self.write_retention, 0, Self::RETENTION_MAX),
            ("search-percentage", self.search_percentage, 0, 100),
            ("dirty-max", self.dirty_max_percentage, 0, 100),
            ("high", self.high_percentage, 1, 100),
            ("low", self.low_percentage, 0, self.high_percentage),
            ("the number of metadata ranges", ranges, 0, Self::METADATA_RANGES_MAX),
        ]
        .into_iter()
        .find(|(_, value, lowest, highest)| !(lowest..=highest).contains(&value))
        .map_or(Ok(()), |(option, value, lowest, highest)| {
            Err(BadPolicy { option, value, lowest, highest })
        })
    }
}
