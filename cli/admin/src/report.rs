//! The sections of a volume's report that both programs print.

use vdm_protocol::attributes::{FedStats, JournalStatus, RequestUsage};
use vdm_protocol::lists::ListStats;
use vdm_protocol::text::escape;

use crate::show::{count, duration, percent, share, size, word};
use crate::snapshot::{Snapshot, data_block_bytes, hit_percentage, percentile_nanoseconds};
use crate::table::{Table, row};

/// Joins the sections that have anything to say, a blank line apart and indented under the title.
pub fn compose(snapshot: &Snapshot, sections: impl IntoIterator<Item = String>) -> String {
    let attributes = &snapshot.attributes;
    let mut text = format!(
        "{}: {}, {}{}, {}\n",
        attributes.name,
        word(attributes.state),
        size(attributes.size_bytes),
        if attributes.read_only { " read-only" } else { "" },
        snapshot.mode(),
    );
    if !attributes.state_reason.is_empty() {
        text += &format!("  {}\n", escape(&attributes.state_reason));
    }
    for section in sections.into_iter().filter(|section| !section.is_empty()) {
        text.push('\n');
        text.extend(section.lines().map(|line| format!("  {line}\n")));
    }
    text
}

pub fn statistics(snapshot: &Snapshot) -> Vec<String> {
    let mut sections = vec![requests(snapshot)];
    if snapshot.attributes.cached {
        sections.extend([hits(snapshot), occupancy(snapshot)]);
    }
    sections.extend(snapshot.attributes.journal.iter().map(journal));
    sections.extend(snapshot.attributes.write_lists.iter().map(write_lists));
    sections.extend(snapshot.feds.iter().map(fed));
    sections
}

fn journal(journal: &JournalStatus) -> String {
    let title = format!("journal {}", escape(&journal.device));
    if journal.lag_milliseconds.is_none() {
        return title;
    }
    format!(
        "{title}\n  lag {}, of at most {}s\n  {} of {} needed, {} checkpoints",
        lag(journal),
        journal.lag_max_seconds,
        size(journal.needed_bytes),
        size(journal.size_bytes),
        count(journal.checkpoint_count),
    )
}

pub fn lag(journal: &JournalStatus) -> String {
    journal.lag_milliseconds.map_or("-".to_owned(), |lag| format!("{:.1}s", lag as f64 / 1e3))
}

fn write_lists(stats: &ListStats) -> String {
    let (connections, copies) = (count(stats.connection_count), count(stats.registration_count));
    let summary = format!("write lists: {connections} connections, {copies} registered copies");
    if stats.storage_classes.is_empty() {
        return summary;
    }
    let mut table = Table::new(["CLASS", ">NUMBER", ">CHANGED"]);
    for (kind, classes) in
        [("storage", &stats.storage_classes), ("cast-out", &stats.cast_out_classes)]
    {
        for class in classes {
            row!(table, kind, class.class, count(class.changed_count.into()));
        }
    }
    format!("{summary}\n{table}")
}

fn requests(Snapshot { usage, .. }: &Snapshot) -> String {
    let mut table =
        Table::new(["REQUESTS", ">COUNT", ">DATA", ">ERRORS", ">MEAN", ">P50", ">P99", ">P99.9"]);
    for (kind, RequestUsage { requests, bytes, errors, latency }) in [
        ("reads", usage.reads),
        ("writes", usage.writes),
        ("flushes", usage.flushes),
        ("discards", usage.discards),
    ] {
        let mean = duration(latency.total_nanoseconds.checked_div(requests));
        let within = |percentage| duration(percentile_nanoseconds(&latency, percentage));
        row!(
            table,
            kind,
            count(requests),
            size(bytes),
            count(errors),
            mean,
            within(50.0),
            within(99.0),
            within(99.9)
        );
    }
    format!("{table}busy for {}", duration(Some(usage.busy_nanoseconds)))
}

fn hits(snapshot: &Snapshot) -> String {
    let counters = &snapshot.attributes.counters;
    let mut table = Table::new(["BUFFERS", ">HIT RATE", ">HITS", ">MISSES", ">PURGES", ">ON BED"]);
    for (kind, hits, misses, purges, on_bed) in [
        (
            "reads",
            counters.read_hit_count,
            counters.read_miss_count,
            counters.read_purge_count,
            counters.bed_read_count,
        ),
        (
            "writes",
            counters.write_hit_count,
            counters.write_miss_count,
            counters.write_purge_count,
            counters.bed_write_count,
        ),
    ] {
        let hit_rate = percent(hit_percentage(hits, misses));
        row!(table, kind, hit_rate, count(hits), count(misses), count(purges), count(on_bed));
    }
    table.to_string()
}

fn occupancy(snapshot: &Snapshot) -> String {
    let (counters, held) = (&snapshot.attributes.counters, &snapshot.attributes.occupancy);
    let part = |buffers, bytes| {
        format!(
            "{} ({}), {} buffers",
            size(bytes),
            share(buffers, held.total_buffers_count),
            count(buffers)
        )
    };
    let mut table = Table::new(["", ""]);
    row!(
        table,
        "cache size",
        format!("{}, {} buffers", size(snapshot.fed_bytes()), count(held.total_buffers_count))
    );
    row!(
        table,
        "in use",
        part(held.allocated_buffers_count, data_block_bytes(held.allocated_data_blocks_count))
    );
    if snapshot.attributes.dirty_unknown {
        row!(table, "dirty", snapshot.dirty());
    } else {
        row!(table, "dirty", part(held.dirty_buffers_count, held.dirty_bytes));
    }
    row!(
        table,
        "reads waited",
        format!(
            "{} ({})",
            count(counters.read_wait_count),
            share(counters.read_wait_count, counters.read_count)
        )
    );
    let [fetched, used, unused] = [
        counters.read_ahead_count,
        counters.read_ahead_used_count,
        counters.read_ahead_unused_count,
    ]
    .map(count);
    row!(table, "read ahead", format!("{fetched} buffers, {used} used, {unused} evicted unused"));
    row!(table, "evictions", count(counters.allocate_purge_count));
    row!(table, "state stalls", count(counters.state_stall_count));
    row!(table, "flush stalls", count(counters.flush_stall_count));
    for (rare_event, times) in
        [("damaged buffers", counters.damaged_buffer_count), ("swap-outs", counters.swap_out_count)]
    {
        if times > 0 {
            row!(table, rare_event, count(times));
        }
    }
    table.to_string()
}

fn fed(fed: &FedStats) -> String {
    let mut text = format!(
        "FED {}\n  {} in {} buffers, run type {}\n  {} in use, {} dirty\n  \
         {} reads, {} writes, {} drops, {} syncs, {} written\n",
        escape(&fed.fed),
        size(data_block_bytes(fed.total_data_blocks_count)),
        size(fed.block_bytes.into()),
        word(fed.runtype),
        share(fed.allocated_buffer_nodes_count, fed.total_buffers_count),
        share(fed.dirty_buffers_count, fed.total_buffers_count),
        count(fed.read_count),
        count(fed.write_count),
        count(fed.drop_count),
        count(fed.sync_count),
        size(fed.written_bytes),
    );
    if fed.volumes.len() > 1 {
        let names: Vec<_> = fed.volumes.iter().map(|share| share.volume.as_str()).collect();
        text += &format!("  shared by {}\n", names.join(", "));
    }
    if fed.repair_count > 0 {
        text += &format!("  {} buffers repaired from the mirror\n", count(fed.repair_count));
    }
    if fed.buffer_nodes_awaiting_recovery_count > 0 {
        let buffers = count(fed.buffer_nodes_awaiting_recovery_count);
        let bytes = size(data_block_bytes(fed.data_blocks_awaiting_recovery_count));
        text += &format!("  {buffers} buffers ({bytes}) await recovery\n");
    }
    text
}
