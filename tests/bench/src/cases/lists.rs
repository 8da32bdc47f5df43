//! Durable blocks by write list, and by FUA.

use std::iter::repeat_with;
use std::time::Instant;

use vdm_protocol::lists::{
    BLOCK_BYTES, Connection, LIST_BLOCKS_MAX, Options, WriteBlock, WriteList,
};

use crate::Result;
use crate::bench::{Bench, Medium};
use crate::daemon::Daemon;
use crate::link::EXPORT;
use crate::load::Load;
use crate::peers::Listener;
use crate::report::Row;

pub fn durable_blocks(bench: &Bench) -> Result<Vec<Row>> {
    let daemon = Daemon::warm(bench, Listener::unix(bench), Medium::Disk)?;
    // Otherwise each side would pay for writing back what the other made dirty.
    daemon.hold_dirty_data()?;
    let connection = Connection::connect(&daemon.control, &EXPORT.parse()?, Options::default())?;
    let mut data = vec![0; LIST_BLOCKS_MAX * BLOCK_BYTES];
    fastrand::fill(&mut data);
    let by_lists = |run_blocks: u64| {
        let (began, mut blocks) = (Instant::now(), 0);
        while began.elapsed() < bench.options.turn {
            let starts = repeat_with(|| fastrand::u64(..=connection.blocks() - run_blocks));
            let runs = starts.flat_map(|start| start..start + run_blocks);
            let list: Vec<_> = runs.take(LIST_BLOCKS_MAX).map(WriteBlock::changed).collect();
            blocks += connection.write(WriteList::new(&list, &data))?.outcomes.len();
        }
        Ok(blocks as f64 / began.elapsed().as_secs_f64())
    };
    let rates = bench.in_turns(vec![
        Box::new(|| Load::FUA_WRITES.rate(&daemon.address, bench.span_bytes(), bench.options.turn)),
        Box::new(|| by_lists(1)),
        Box::new(|| by_lists(LIST_BLOCKS_MAX as u64)),
    ])?;
    let row = |(order, rate)| {
        Row::new(format!("durable blocks in write lists of 256, {order}, file FED"), rate, "/s")
            .against("FUA writes, one at a time", &rates[0])
    };
    Ok(["scattered", "adjacent"].into_iter().zip(&rates[1..]).map(row).collect())
}
