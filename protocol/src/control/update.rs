//! A change to some of a volume's policies.

use serde::{Deserialize, Serialize};

use crate::policy::{Flusher, MetadataRange, Policy, ReadAhead, Replacement, RunType};

macro_rules! policy_update {
    ($($field:ident: $type:ty,)*) => {
        /// Holds only what is to change, so that two administrators do not undo each other.
        #[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(deny_unknown_fields)]
        pub struct PolicyUpdate {
            $(#[serde(skip_serializing_if = "Option::is_none")] pub $field: Option<$type>,)*
        }

        impl PolicyUpdate {
            /// The result still needs [`Policy::check`].
            pub fn apply(self, policy: Policy) -> Policy {
                Policy { $($field: self.$field.unwrap_or(policy.$field),)* }
            }
        }
    };
}

policy_update! {
    cache_reads: bool,
    cache_writes: bool,
    cache_only_meta_data: bool,
    async_flush_on_first_write: bool,
    async_flush_on_all_writes: bool,
    disable_dma_to_vme: bool,
    write_through: bool,
    swap: bool,
    read_retention: u32,
    write_retention: u32,
    search_percentage: u32,
    flusher_type: Flusher,
    replacement: Replacement,
    sequential_cutoff_bytes: u64,
    dirty_max_percentage: u32,
    write_back_delay_seconds: u32,
    write_back_rate_bytes: u64,
    runtype: RunType,
    low_percentage: u32,
    high_percentage: u32,
    stat_fed_bytes: u64,
    metadata_ranges: Vec<MetadataRange>,
    read_ahead: ReadAhead,
}
