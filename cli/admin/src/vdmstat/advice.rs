//! `--advise`: the hit rate that caches of other sizes would have had.

use serde::Serialize;
use vdm_protocol::client::{Client, ClientError};
use vdm_protocol::name::VolumeName;
use vdm_protocol::trace::Advice;

use crate::show::{count, percent, size};
use crate::snapshot::{Snapshot, hit_percentage};
use crate::table::{Table, row};

/// The longest that fits the terminal is used.
const BAR_WIDTHS: [f64; 2] = [30.0, 15.0];
/// A miss ratio this close to the best is not worth a larger cache.
const CLOSE_ENOUGH: f64 = 0.01;

#[derive(Serialize)]
pub struct AdviceReport {
    name: VolumeName,
    fed_bytes: u64,
    measured_hit_percentage: Option<f64>,
    /// The smallest modelled size that comes within a point of the best.
    enough_bytes: Option<u64>,
    #[serde(flatten)]
    advice: Advice,
}

impl AdviceReport {
    pub fn take(client: &mut Client, volume: &Snapshot) -> Result<Self, ClientError> {
        let advice = client.advice(volume.name())?;
        let best = advice.points.iter().map(|point| point.miss_ratio).fold(1.0, f64::min);
        let enough = advice.points.iter().find(|point| point.miss_ratio <= best + CLOSE_ENOUGH);
        let counters = &volume.attributes.counters;
        Ok(Self {
            name: volume.name().clone(),
            fed_bytes: volume.fed_bytes(),
            measured_hit_percentage: hit_percentage(
                counters.read_hit_count.saturating_add(counters.write_hit_count),
                counters.read_miss_count.saturating_add(counters.write_miss_count),
            ),
            enough_bytes: enough.map(|point| point.cache_bytes),
            advice,
        })
    }

    pub fn text(&self) -> String {
        let Self { name, fed_bytes, advice, .. } = self;
        let (Some(enough_bytes), Some(first), Some(last)) =
            (self.enough_bytes, advice.points.first(), advice.points.last())
        else {
            return format!("{name}: too few requests so far to predict from.\n");
        };
        let shown = first.cache_bytes
            ..=last.cache_bytes.min(enough_bytes.max(*fed_bytes).saturating_mul(4));
        let mut sizes: Vec<u64> =
            (0..u64::BITS).map(|shift| 1 << shift).filter(|bytes| shown.contains(bytes)).collect();
        // A FED holds a little less than its round size, and two rows so close say the same.
        sizes.retain(|bytes| bytes.abs_diff(*fed_bytes) > bytes / 16);
        sizes.push(enough_bytes);
        if *fed_bytes > 0 {
            sizes.push(*fed_bytes);
        }
        sizes.sort_unstable();
        sizes.dedup();

        let mut tables = BAR_WIDTHS.into_iter().map(|width| self.table(&sizes, width));
        let table = tables.find(Table::fits).unwrap_or_else(|| self.table(&sizes, 0.0));
        format!(
            "{name}: predicted from {} reads and writes of {} buffers\n\n{table}\n\
             So far, a cache larger than {} would have gained at most a point.\n",
            count(advice.accesses),
            size(advice.block_bytes.into()),
            size(enough_bytes),
        )
    }

    fn table(&self, sizes: &[u64], bar_width: f64) -> Table {
        let mut table = Table::new([">CACHE SIZE", ">HIT RATE", ">READS WAIT", "", ""]);
        for &bytes in sizes {
            let hit_ratio = 1.0 - self.advice.miss_ratio_at(bytes).unwrap_or(1.0).clamp(0.0, 1.0);
            let note = if bytes == self.fed_bytes {
                format!("now; measured {}", percent(self.measured_hit_percentage))
            } else if Some(bytes) == self.enough_bytes {
                "enough".to_owned()
            } else {
                String::new()
            };
            row!(
                table,
                size(bytes),
                percent(Some(100.0 * hit_ratio)),
                percent(self.advice.read_wait_ratio_at(bytes).map(|ratio| 100.0 * ratio)),
                "#".repeat((hit_ratio * bar_width).round() as usize),
                note
            );
        }
        table
    }
}
