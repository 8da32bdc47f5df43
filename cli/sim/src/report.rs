//! The results, as tables and as JSON.

use serde::Serialize;
use vdm_protocol::size;
use vdm_protocol::text::escape;

use crate::analysis::{Share, split_budget};
use crate::policy::{PolicyName, Tally};
use crate::results::{Pool, Study};

#[derive(Serialize)]
struct Row<'a> {
    policy: PolicyName,
    #[serde(flatten)]
    figures: Figures,
    requests: u64,
    reads: u64,
    block_bytes: u32,
    cache_bytes: u64,
    knee_buffers: Option<u64>,
    volumes: &'a [String],
    #[serde(skip_serializing_if = "Option::is_none")]
    actual: Option<Figures>,
}

#[derive(Serialize)]
struct Figures {
    buffers: Option<u64>,
    accesses: u64,
    misses: u64,
    hit_ratio: f64,
    /// A write that misses reads nothing.
    bed_read_bytes: u64,
    /// LRU and the optimum know only blocks, and have neither of these.
    bed_read_requests: Option<u64>,
    waiting_reads: Option<u64>,
}

impl Figures {
    fn new(pool: &Pool, buffers: Option<u64>, accesses: u64, misses: Tally) -> Self {
        let hit_ratio = accesses.saturating_sub(misses.total()) as f64 / accesses as f64;
        let bed_read_bytes = pool.bytes(misses.reads);
        Self {
            buffers,
            accesses,
            misses: misses.total(),
            hit_ratio,
            bed_read_bytes,
            bed_read_requests: None,
            waiting_reads: None,
        }
    }

    fn simulated(pool: &Pool, policy: usize, size: usize) -> Self {
        let mut figures = Self::new(
            pool,
            Some(pool.sizes[size]),
            pool.accesses.total(),
            pool.misses[policy][size],
        );
        if let Some(bed_reads) = pool.bed_reads.get(&(policy, size)) {
            figures.bed_read_bytes = pool.bytes(bed_reads.blocks);
            figures.bed_read_requests = Some(bed_reads.requests);
            figures.waiting_reads = Some(bed_reads.waits);
        }
        figures
    }

    fn actual(pool: &Pool) -> Option<Self> {
        pool.actual.map(|actual| Self {
            waiting_reads: Some(actual.waits),
            ..Self::new(pool, actual.buffers, actual.accesses, actual.misses)
        })
    }

    fn cells(&self, pool: &Pool, label: String, note: &str) -> Cells {
        [
            label,
            self.buffers.map_or("-".into(), |buffers| buffers.to_string()),
            self.buffers.map_or("-".into(), |buffers| size::format(pool.bytes(buffers))),
            self.misses.to_string(),
            size::format(self.bed_read_bytes),
            match self.waiting_reads.filter(|_| pool.simulates_admission) {
                Some(waits) => format!("{:.2}%", waits as f64 * 100.0 / pool.reads.max(1) as f64),
                None => String::new(),
            },
            format!("{:.2}%", self.hit_ratio * 100.0),
            note.into(),
        ]
    }
}

type Cells = [String; 8];

/// With a budget, just the shares that it comes to.
pub fn json(study: &Study) -> String {
    let mut rows = Vec::new();
    for (index, &policy) in study.policies.iter().enumerate() {
        let shares: Vec<Share> = match study.budget_bytes {
            Some(budget_bytes) => split_budget(&study.pools, index, budget_bytes),
            None => (study.pools.iter().enumerate())
                .flat_map(|(at, pool)| (0..pool.sizes.len()).map(move |size| (at, size)))
                .collect(),
        };
        rows.extend(shares.into_iter().map(|(pool, size)| {
            let pool = &study.pools[pool];
            Row {
                policy,
                figures: Figures::simulated(pool, index, size),
                requests: pool.requests,
                reads: pool.reads,
                block_bytes: pool.block_bytes,
                cache_bytes: pool.bytes(pool.sizes[size]),
                knee_buffers: pool.knee_buffers,
                volumes: &pool.volumes,
                actual: Figures::actual(pool),
            }
        }));
    }
    serde_json::to_string_pretty(&rows).expect("the rows are plain data") + "\n"
}

pub fn text(study: &Study) -> String {
    let mut lines = Vec::new();
    lines.extend(study.traces.iter().map(|(path, format)| format!("{path}: read as {format}")));
    if !study.left_out.is_empty() {
        lines.push(format!("Left out: {}", study.left_out.join(", ")));
    }
    for pool in &study.pools {
        lines.push(String::new());
        describe(pool, &mut lines);
        if study.budget_bytes.is_none() {
            lines.push(String::new());
            table("policy", &curve_rows(pool, &study.policies), &mut lines);
        }
    }
    if let Some(budget_bytes) = study.budget_bytes {
        for (index, policy) in study.policies.iter().enumerate() {
            let budget = size::format(budget_bytes);
            lines.extend(["".into(), format!("Best split of {budget} with {}:", policy.name())]);
            let row = |(pool, size): Share| {
                let pool = &study.pools[pool];
                Figures::simulated(pool, index, size).cells(pool, title(pool), "")
            };
            let shares = split_budget(&study.pools, index, budget_bytes);
            table("pool", &shares.into_iter().map(row).collect::<Vec<_>>(), &mut lines);
        }
    }
    lines.iter().map(|line| escape(line.trim_end()).into_owned() + "\n").collect()
}

pub fn title(pool: &Pool) -> String {
    const NAMES_MAX: usize = 6;
    let mut names = pool.volumes[..pool.volumes.len().min(NAMES_MAX)].join(", ");
    if pool.volumes.len() > NAMES_MAX {
        names += &format!(" and {} more", pool.volumes.len() - NAMES_MAX);
    }
    format!("{names} in {} blocks", size::format(pool.block_bytes.into()))
}

fn describe(pool: &Pool, lines: &mut Vec<String>) {
    let amount = |buffers| {
        let plural = if buffers == 1 { "" } else { "s" };
        format!("{} ({buffers} buffer{plural})", size::format(pool.bytes(buffers)))
    };
    lines.push(format!("Pool: {}", title(pool)));
    lines.push(format!(
        "{} requests made {} accesses, {:.0}% of them reads, to {}.",
        pool.requests,
        pool.accesses.total(),
        pool.accesses.reads as f64 * 100.0 / pool.accesses.total() as f64,
        amount(pool.footprint_buffers),
    ));
    lines.push(match pool.knee_buffers {
        Some(buffers) => format!("The knee of the LRU curve is at {}.", amount(buffers)),
        None => "No cache of any size would hit.".into(),
    });
}

/// The actual figures go just under the simulated ones for the same size.
fn curve_rows(pool: &Pool, policies: &[PolicyName]) -> Vec<Cells> {
    let mut rows = Vec::new();
    for (size, &buffers) in pool.sizes.iter().enumerate() {
        for (index, policy) in policies.iter().enumerate() {
            let note = if pool.knee_buffers == Some(buffers) { "<- knee" } else { "" };
            rows.push(Figures::simulated(pool, index, size).cells(pool, policy.name(), note));
        }
    }
    if let Some(actual) = Figures::actual(pool) {
        let sizes_before = pool.sizes.partition_point(|&size| Some(size) <= actual.buffers);
        rows.insert(
            sizes_before * policies.len(),
            actual.cells(pool, "actual".into(), "<- measured"),
        );
    }
    rows
}

fn table(first_heading: &str, rows: &[Cells], lines: &mut Vec<String>) {
    let headings =
        [first_heading, "buffers", "size", "misses", "from BED", "reads wait", "hit ratio", ""]
            .map(String::from);
    let all = || std::iter::once(&headings).chain(rows);
    let width = |column: usize| all().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; 8] = std::array::from_fn(width);
    let is_shown = |column: usize| rows.iter().any(|row| !row[column].is_empty());
    lines.extend(all().map(|row| {
        let cell = |(column, (text, &width)): (usize, (&String, &usize))| match column {
            0 | 7 => format!("{text:<width$}"),
            _ => format!("{text:>width$}"),
        };
        row.iter()
            .zip(&widths)
            .enumerate()
            .filter(|(column, _)| is_shown(*column))
            .map(cell)
            .collect::<Vec<_>>()
            .join("  ")
    }));
}
