//! `warm` and `unpin`.

use std::path::PathBuf;

use clap::Args;
use serde::Serialize;
use vdm_protocol::client::Client;
use vdm_protocol::control::{ByteRange, Pins, StatsFlags, Warmed};
use vdm_protocol::name::VolumeName;

use super::files::Locator;
use crate::admvdisk::policy::{byte_range, exact_size};
use crate::admvdisk::progress::watch;
use crate::error::Error;
use crate::output::Output;
use crate::show::size;

/// As many as always fit in a request.
const RANGES_PER_REQUEST: usize = 1024;
/// Ranges are widened to this, so that no two requests count the same small block.
const BLOCK_BYTES: u64 = 4096;
const RANGES_SHOWN_MAX: usize = 8;

#[derive(Args)]
pub struct Places {
    /// The volume
    name: VolumeName,
    /// These bytes of the volume; may be repeated [default: the whole volume]
    #[arg(long, value_name = "OFFSET+LENGTH", value_parser = byte_range, value_delimiter = ',')]
    range: Vec<ByteRange>,
    /// A file, or all under a directory, of a file system mounted from the volume; may be repeated
    #[arg(long, value_name = "PATH")]
    file: Vec<PathBuf>,
}

#[derive(Serialize)]
struct Report<'a, T> {
    message: &'a str,
    #[serde(flatten)]
    facts: T,
}

impl Places {
    /// The ranges for each request. A request with none is about the whole volume.
    fn batches(&self, client: &mut Client) -> Result<Vec<Vec<ByteRange>>, Error> {
        if self.range.is_empty() && self.file.is_empty() {
            return Ok(vec![Vec::new()]);
        }
        let size_bytes = client.attributes(&self.name, StatsFlags::Return)?.size_bytes;
        let mut locator = Locator::new(&self.name, size_bytes);
        for path in &self.file {
            locator.add(path)?;
        }
        let mut ranges = [locator.ranges, self.range.clone()].concat();
        ranges.sort_by_key(|range| range.offset_bytes);
        let end = |range: &ByteRange| range.offset_bytes + range.length_bytes;
        ranges.dedup_by(|next, last| {
            let joins = next.offset_bytes / BLOCK_BYTES <= end(last).div_ceil(BLOCK_BYTES);
            if joins {
                last.length_bytes = end(last).max(end(next)) - last.offset_bytes;
            }
            joins
        });
        Ok(ranges.chunks(RANGES_PER_REQUEST).map(<[_]>::to_vec).collect())
    }
}

fn show(ranges: &[ByteRange]) -> String {
    let one = |range: &ByteRange| {
        format!("{}+{}", exact_size(range.offset_bytes), exact_size(range.length_bytes))
    };
    let mut shown: Vec<_> = ranges.iter().take(RANGES_SHOWN_MAX).map(one).collect();
    if ranges.len() > RANGES_SHOWN_MAX {
        shown.push("...".into());
    }
    shown.join(", ")
}

pub fn describe_pins(pins: &Pins) -> String {
    let Pins { pinned_bytes, limit_bytes, ranges } = pins;
    let mut text = format!(
        "pinned: {} of at most {}, at {}",
        size(*pinned_bytes),
        size(*limit_bytes),
        show(ranges)
    );
    if pinned_bytes > limit_bytes {
        text += ". Only the lowest are kept, as the cache has no room for more";
    }
    text
}

pub fn warm(
    client: &mut Client,
    output: &mut Output,
    places: &Places,
    pin: bool,
) -> Result<(), Error> {
    let (name, batches) = (&places.name, places.batches(client)?);
    let mut total = Warmed::default();
    watch(client, name, |client| {
        for batch in &batches {
            total = client.warm(name, batch, pin)?;
        }
        Ok::<_, Error>(())
    })?;
    if batches.len() > 1 {
        // Later ones may have pushed earlier ones out.
        total = Warmed { pin_limit_bytes: total.pin_limit_bytes, ..Warmed::default() };
        for batch in &batches {
            let part = client.warmth(name, batch)?;
            total.requested_bytes += part.requested_bytes;
            total.cached_bytes += part.cached_bytes;
            total.pinned_bytes += part.pinned_bytes;
            total.missing.extend(part.missing);
        }
    }
    let Warmed { requested_bytes, cached_bytes, pinned_bytes, pin_limit_bytes, .. } = total;
    let mut message = format!("Warmed {} of {name}.", size(cached_bytes));
    if cached_bytes < requested_bytes {
        let missing = size(requested_bytes - cached_bytes);
        message += &format!(" Another {missing} did not fit: {}.", show(&total.missing));
    }
    if pin {
        message += &format!(" Pinned {}.", size(pinned_bytes));
    }
    if pin && pinned_bytes < requested_bytes {
        message += &format!(
            " The other {} did not fit under the limit for pins, which is {}.",
            size(requested_bytes - pinned_bytes),
            size(pin_limit_bytes)
        );
    }
    output.report(&Report { message: &message, facts: total }, &message)
}

pub fn unpin(client: &mut Client, output: &mut Output, places: &Places) -> Result<(), Error> {
    let (name, before) = (&places.name, client.pins(&places.name)?);
    let mut pins = before.clone();
    for batch in places.batches(client)? {
        pins = client.unpin(name, &batch)?;
    }
    let unpinned = size(before.pinned_bytes.saturating_sub(pins.pinned_bytes));
    let message =
        format!("Unpinned {unpinned} of {name}, which leaves {} pinned.", size(pins.pinned_bytes));
    output.report(&Report { message: &message, facts: pins }, &message)
}
