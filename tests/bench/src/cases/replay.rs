//! A trace over a slow BED, beside nbdkit's cache of the same size. Both start empty.

use std::collections::HashSet;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

use vdm_protocol::nbd::PAYLOAD_BYTES_MAX;

use crate::bench::{Bench, Medium};
use crate::daemon::{Daemon, Fed};
use crate::link::Address;
use crate::load::{Action, BLOCK_BYTES, Driver, Operation};
use crate::peers::Peer;
use crate::report::Row;
use crate::{MIB, Result};

const DEPTH: usize = 16;

/// A row of `offset,length,op`, widened to whole sectors.
fn parse_row(row: &str) -> Option<Operation> {
    let mut fields = row.split(',').map(str::trim);
    let offset: u64 = fields.next()?.parse().ok().filter(|&offset| offset < 1 << 60)?;
    let length: u32 = fields.next()?.parse().ok().filter(|&length| length > 0)?;
    let action = match fields.next()?.chars().next()?.to_ascii_lowercase() {
        'r' => Action::Read,
        'w' => Action::Write,
        _ => return None,
    };
    let offset_bytes = offset - offset % 512;
    let bytes = (offset + u64::from(length)).next_multiple_of(512) - offset_bytes;
    let bytes = bytes.try_into().ok().filter(|&bytes| bytes <= PAYLOAD_BYTES_MAX)?;
    Some(Operation { action, offset_bytes, bytes })
}

fn read_trace(path: &Path, requests: usize) -> Result<Vec<Operation>> {
    let file = File::open(path).map_err(|error| format!("{}: {error}", path.display()))?;
    let rows = (1..).zip(BufReader::new(file).lines()).skip(1).take(requests);
    rows.map(|(line, row)| {
        let wrong = || format!("{}:{line}: expected offset,length,read|write", path.display());
        Ok(parse_row(&row?).ok_or_else(wrong)?)
    })
    .collect()
}

/// Skewed popularity over scattered blocks, with three writes in ten.
fn generate_trace(requests: usize) -> Vec<Operation> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut operation = || {
        let rank = (random.f64().powi(6) * 20_000.0) as u64;
        let action = if random.u8(..10) < 3 { Action::Write } else { Action::Read };
        let bytes = (BLOCK_BYTES << (rank % 3)) as u32;
        Operation { action, offset_bytes: rank * 7919 % 20_011 * 16 * BLOCK_BYTES, bytes }
    };
    (0..requests).map(|_| operation()).collect()
}

pub fn replay(bench: &Bench) -> Result<Vec<Row>> {
    let options = bench.options;
    let (name, trace) = match &options.trace {
        Some(path) => {
            let name = format!("`{}`", path.file_name().unwrap_or_default().display());
            (name, read_trace(path, options.trace_requests)?)
        }
        None => ("a generated trace".into(), generate_trace(options.trace_requests)),
    };
    let part_length = trace.len() / options.rounds as usize;
    if part_length == 0 {
        return Err("the trace has fewer requests than there are rounds".into());
    }
    let end = |operation: &Operation| operation.offset_bytes + u64::from(operation.bytes);
    let bed_bytes = trace.iter().map(end).max().unwrap_or(0).next_multiple_of(MIB);
    let blocks = |o: &Operation| o.offset_bytes / BLOCK_BYTES..end(o).div_ceil(BLOCK_BYTES);
    let distinct_bytes =
        trace.iter().flat_map(blocks).collect::<HashSet<_>>().len() as u64 * BLOCK_BYTES;
    let cache_mib = (distinct_bytes * 3 / 10).div_ceil(MIB).max(4);

    let bed = Peer::slow_bed(bench, bed_bytes)?;
    let fed = Fed::new(bench, Medium::Disk, cache_mib * MIB);
    let daemon = Daemon::start(bench, &bed.address.uri(), Some(&fed))?;
    let settings = ["cache-min-block-size=4096", &format!("cache-max-size={cache_mib}M")];
    let nbdkit = Peer::nbdkit_cache(bench, bed_bytes, &settings)?;
    // Each round replays the next part of the trace.
    let player = |address: Address| {
        let mut parts = trace.chunks(part_length);
        move || {
            let part = parts.next().expect("a part for each round");
            Ok(Driver::new(&address, DEPTH)?.run(part.iter().copied())?.rate())
        }
    };
    let (ours, theirs) =
        bench.pair(player(daemon.address.clone()), player(nbdkit.address.clone()))?;
    let title = format!("{} requests of {name}, {cache_mib} MiB file FED, 5 ms BED", trace.len());
    Ok(vec![Row::new(title, &ours, "/s").against("nbdkit `cache`, the same size", &theirs)])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_are_widened_to_sectors_or_refused() {
        let write = Operation { action: Action::Write, offset_bytes: 512, bytes: 1024 };
        assert_eq!(parse_row("1000, 100, Write\r"), Some(write));
        for bad in ["", "1,2", "1,0,r", "1,2,x", "18446744073709551615,9,r", "0,4294967295,r"] {
            assert_eq!(parse_row(bad), None, "{bad}");
        }
    }
}
