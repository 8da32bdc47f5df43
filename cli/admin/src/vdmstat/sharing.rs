//! `--rates` and `--pages`: how volumes share their FEDs.

use serde::Serialize;
use vdm_protocol::attributes::{FedShare, FedStats};
use vdm_protocol::name::VolumeName;
use vdm_protocol::policy::RunType;

use super::rates::{Sample, growth};
use crate::selection::Selection;
use crate::show::{count, share, size, word};
use crate::snapshot::{Snapshot, feds_of};
use crate::table::{Table, row};

/// The FEDs that are named, with all their volumes, and the FEDs of named volumes, with just those.
fn selected<'a>(
    sample: &'a Sample,
    selection: &Selection,
) -> Vec<(&'a FedStats, Vec<&'a FedShare>)> {
    let mut selected = Vec::new();
    for fed in feds_of(&sample.volumes) {
        let whole = selection.has_fed(&fed.fed);
        let shares: Vec<_> = fed
            .volumes
            .iter()
            .filter(|share| whole || selection.has(share.volume.as_str()))
            .collect();
        if whole || !shares.is_empty() {
            selected.push((fed, shares));
        }
    }
    selected
}

#[derive(Serialize)]
struct PerMinute {
    reads_per_minute: u64,
    writes_per_minute: u64,
    drops_per_minute: u64,
}

#[derive(Serialize)]
struct ShareRates<'a> {
    volume: &'a VolumeName,
    #[serde(flatten)]
    buffers: PerMinute,
}

#[derive(Serialize)]
struct FedRates<'a> {
    fed: &'a str,
    #[serde(flatten)]
    buffers: PerMinute,
    volumes: Vec<ShareRates<'a>>,
}

#[derive(Serialize)]
struct VolumeRates<'a> {
    volume: &'a VolumeName,
    reads_per_minute: u64,
    writes_per_minute: u64,
    bed_reads_per_minute: u64,
    bed_writes_per_minute: u64,
}

#[derive(Serialize)]
pub struct RatesReport<'a> {
    seconds: f64,
    feds: Vec<FedRates<'a>>,
    volumes: Vec<VolumeRates<'a>>,
}

fn per_minute(per_second: f64) -> u64 {
    (per_second * 60.0).round() as u64
}

impl<'a> RatesReport<'a> {
    pub fn new(before: &Sample, now: &'a Sample, selection: &Selection) -> Self {
        let seconds = now.seconds_since(before);
        let between = |before: [u64; 3], now: [u64; 3]| {
            let rate = |i: usize| per_minute(growth(before[i], now[i]) as f64 / seconds);
            PerMinute {
                reads_per_minute: rate(0),
                writes_per_minute: rate(1),
                drops_per_minute: rate(2),
            }
        };
        let of_fed = |fed: &FedStats| [fed.read_count, fed.write_count, fed.drop_count];
        let of_share = |share: &FedShare| [share.read_count, share.write_count, share.drop_count];
        let earlier_feds = feds_of(&before.volumes);
        let mut feds = Vec::new();
        for (fed, shares) in selected(now, selection) {
            let earlier =
                earlier_feds.iter().find(|earlier| earlier.fed == fed.fed).unwrap_or(&fed);
            let volumes = shares.into_iter().map(|share| {
                let earlier = earlier.volumes.iter().find(|earlier| earlier.volume == share.volume);
                ShareRates {
                    volume: &share.volume,
                    buffers: between(of_share(earlier.unwrap_or(share)), of_share(share)),
                }
            });
            feds.push(FedRates {
                fed: &fed.fed,
                buffers: between(of_fed(earlier), of_fed(fed)),
                volumes: volumes.collect(),
            });
        }
        let is_shown = |volume: &Snapshot| {
            selection.has(volume.name().as_str())
                || volume.feds.iter().any(|fed| selection.has_fed(&fed.fed))
        };
        let volumes = (now.rates_since(before).filter(|(volume, _)| is_shown(volume)))
            .map(|(volume, rates)| VolumeRates {
                volume: volume.name(),
                reads_per_minute: per_minute(rates.reads.requests_per_second),
                writes_per_minute: per_minute(rates.writes.requests_per_second),
                bed_reads_per_minute: per_minute(rates.bed_reads_per_second),
                bed_writes_per_minute: per_minute(rates.bed_writes_per_second),
            })
            .collect();
        Self { seconds, feds, volumes }
    }

    pub fn text(&self) -> String {
        let mut feds = Table::new(["FED AND VOLUME", ">READS/MIN", ">WRITES/MIN", ">DROPS/MIN"]);
        let mut add = |name: String, buffers: &PerMinute| {
            row!(
                feds,
                name,
                count(buffers.reads_per_minute),
                count(buffers.writes_per_minute),
                count(buffers.drops_per_minute)
            );
        };
        for fed in &self.feds {
            add(fed.fed.to_owned(), &fed.buffers);
            for share in &fed.volumes {
                add(format!("  {}", share.volume), &share.buffers);
            }
        }
        let mut volumes = Table::new([
            "VOLUME",
            ">READS/MIN",
            ">WRITES/MIN",
            ">BED READS/MIN",
            ">BED WRITES/MIN",
        ]);
        for rates in &self.volumes {
            row!(
                volumes,
                rates.volume,
                count(rates.reads_per_minute),
                count(rates.writes_per_minute),
                count(rates.bed_reads_per_minute),
                count(rates.bed_writes_per_minute),
            );
        }
        format!("{feds}\n{volumes}")
    }
}

#[derive(Serialize)]
struct SharePages<'a> {
    volume: &'a VolumeName,
    runtype: RunType,
    swapped_out: bool,
    allocated_buffer_nodes_count: u64,
    dirty_buffers_count: u64,
    low_percentage: u32,
    high_percentage: u32,
}

#[derive(Serialize)]
struct FedPages<'a> {
    fed: &'a str,
    runtype: RunType,
    block_bytes: u32,
    total_buffers_count: u64,
    allocated_buffer_nodes_count: u64,
    dirty_buffers_count: u64,
    buffer_nodes_awaiting_recovery_count: u64,
    volumes: Vec<SharePages<'a>>,
}

#[derive(Serialize)]
pub struct PagesReport<'a> {
    feds: Vec<FedPages<'a>>,
}

impl<'a> PagesReport<'a> {
    pub fn new(sample: &'a Sample, selection: &Selection) -> Self {
        let share_pages = |share: &'a FedShare| {
            let attributes =
                &sample.volumes.iter().find(|volume| *volume.name() == share.volume)?.attributes;
            Some(SharePages {
                volume: &share.volume,
                runtype: attributes.effective_runtype,
                swapped_out: attributes.swapped_out,
                allocated_buffer_nodes_count: share.allocated_buffer_nodes_count,
                dirty_buffers_count: share.dirty_buffers_count,
                low_percentage: attributes.policy.low_percentage,
                high_percentage: attributes.policy.high_percentage,
            })
        };
        let feds = selected(sample, selection).into_iter().map(|(fed, shares)| FedPages {
            fed: &fed.fed,
            runtype: fed.runtype,
            block_bytes: fed.block_bytes,
            total_buffers_count: fed.total_buffers_count,
            allocated_buffer_nodes_count: fed.allocated_buffer_nodes_count,
            dirty_buffers_count: fed.dirty_buffers_count,
            buffer_nodes_awaiting_recovery_count: fed.buffer_nodes_awaiting_recovery_count,
            volumes: shares.into_iter().filter_map(share_pages).collect(),
        });
        Self { feds: feds.collect() }
    }

    pub fn text(&self) -> String {
        let mut table = Table::new([
            "FED AND VOLUME",
            "RUN TYPE",
            ">BUFFER",
            ">TOTAL",
            ">IN USE",
            ">SHARE",
            ">DIRTY",
            ">LOW",
            ">HIGH",
        ]);
        for fed in &self.feds {
            let of_total = |buffers| share(buffers, fed.total_buffers_count);
            let (in_use, awaiting) =
                (fed.allocated_buffer_nodes_count, fed.buffer_nodes_awaiting_recovery_count);
            row!(
                table,
                fed.fed,
                word(fed.runtype),
                size(fed.block_bytes.into()),
                count(fed.total_buffers_count),
                count(in_use),
                of_total(in_use),
                count(fed.dirty_buffers_count),
            );
            for pages in &fed.volumes {
                row!(
                    table,
                    format!("  {}", pages.volume),
                    if pages.swapped_out { "swapped out".to_owned() } else { word(pages.runtype) },
                    "",
                    "",
                    count(pages.allocated_buffer_nodes_count),
                    of_total(pages.allocated_buffer_nodes_count),
                    count(pages.dirty_buffers_count),
                    format!("{}%", pages.low_percentage),
                    format!("{}%", pages.high_percentage),
                );
            }
            if awaiting > 0 {
                row!(
                    table,
                    "  (awaiting recovery)",
                    "",
                    "",
                    "",
                    count(awaiting),
                    of_total(awaiting)
                );
            }
        }
        table.to_string()
    }
}
