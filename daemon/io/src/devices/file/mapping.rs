//! Which sectors of other devices a device-mapper device is made of. These calls block.

use std::process::{Command, Stdio};

use super::identity::{Sysfs, parse_device_number};
use crate::{ByteOffset, ByteRange, SECTOR_BYTES};

/// One line of a table.
pub struct Segment {
    pub range: ByteRange,
    pub device: u64,
    pub device_start_bytes: u64,
}

/// `None` unless `dmsetup` is there and may read the table, which takes CAP_SYS_ADMIN.
pub fn segments(device: &Sysfs) -> Option<Vec<Segment>> {
    let name = device.mapper_name()?;
    let mut dmsetup = Command::new("dmsetup");
    let output = dmsetup.args(["table", "--", &name]).stdin(Stdio::null()).output().ok()?;
    parse(str::from_utf8(&output.stdout).ok().filter(|_| output.status.success())?)
}

/// `None` unless each line maps its sectors in order to those of one device.
pub fn parse(table: &str) -> Option<Vec<Segment>> {
    let bytes = |sectors: &str| sectors.parse::<u64>().ok()?.checked_mul(SECTOR_BYTES);
    let segment = |line: &str| {
        let words: Vec<_> = line.split_whitespace().collect();
        let ([start, length, "linear", device, device_start]
        | [start, length, "crypt", _, _, _, device, device_start, ..]) = words[..]
        else {
            return None;
        };
        Some(Segment {
            range: ByteRange::at(ByteOffset(bytes(start)?), bytes(length)?),
            device: parse_device_number(device)?,
            device_start_bytes: bytes(device_start)?,
        })
    };
    table.lines().map(segment).collect()
}
