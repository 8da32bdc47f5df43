//! What a file or block device is made of, as far down as /sys tells. These calls block.

use std::fs::{self, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::identity::Sysfs;
use super::mapping::{Segment, segments};
use crate::{ByteRange, SECTOR_BYTES};

/// More than any device holds, and little enough to add offsets to.
pub const EVERYTHING: ByteRange = ByteRange { start: 0, end: 1 << 61 };

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Store {
    File { file_system: u64, inode: u64 },
    Block(u64),
    Character(u64),
}

/// Reads the table of a device-mapper device.
type Table = dyn Fn(&Sysfs) -> Option<Vec<Segment>>;

/// The part of one file or device that holds the bytes of the device at the top.
#[derive(Clone, Debug)]
pub struct Layer {
    store: Store,
    pub range: ByteRange,
    /// Only some of the range is ours. A file system or a mapper decides which, and keeps its
    /// users apart.
    pub is_partial: bool,
    /// All of the range is ours after all, as the tables of the mappers above it show.
    is_exact: bool,
    /// Its path, if it is what a loop device reads and writes.
    pub loop_backing: Option<PathBuf>,
}

impl Layer {
    pub fn overlaps(&self, other: &Self) -> bool {
        self.store == other.store
            && self.range.overlaps(other.range)
            && (!(self.is_partial && other.is_partial) || (self.is_exact && other.is_exact))
    }

    fn whole(store: Store) -> Self {
        Self { store, range: EVERYTHING, is_partial: false, is_exact: true, loop_backing: None }
    }

    fn somewhere_on(device: u64) -> Self {
        Self { is_partial: true, is_exact: false, ..Self::whole(Store::Block(device)) }
    }

    /// The same bytes, in the store of which this one is `sectors` from `start_bytes`.
    fn within(&self, store: Store, start_bytes: u64, sectors: u64) -> Self {
        let place = |offset: u64| {
            let offset = offset.min(sectors.saturating_mul(SECTOR_BYTES));
            offset.saturating_add(start_bytes).min(EVERYTHING.end)
        };
        let range = ByteRange { start: place(self.range.start), end: place(self.range.end) };
        Self { store, range, loop_backing: None, ..*self }
    }

    /// The bytes that one line of a mapper's table puts on another device.
    fn in_segment(&self, segment: &Segment) -> Option<Self> {
        let part = self.range.intersect(segment.range);
        let place =
            |offset| segment.device_start_bytes.saturating_add(offset - segment.range.start);
        if part.is_empty() {
            return None;
        }
        let range = ByteRange { start: place(part.start), end: place(part.end) };
        Some(Self { range, is_exact: self.is_exact, ..Self::somewhere_on(segment.device) })
    }

    fn beneath(&self, sysfs: &impl Fn(u64) -> Sysfs, table: &Table) -> Vec<Self> {
        match self.store {
            Store::File { file_system, .. } => vec![Self::somewhere_on(file_system)],
            Store::Character(_) => Vec::new(),
            Store::Block(number) => {
                let device = sysfs(number);
                if let Some(layer) = self.in_disk(&device).or_else(|| self.in_loop_backing(&device))
                {
                    return vec![layer];
                }
                match table(&device) {
                    Some(segments) => {
                        segments.iter().filter_map(|it| self.in_segment(it)).collect()
                    }
                    None => device.slaves().into_iter().map(Self::somewhere_on).collect(),
                }
            }
        }
    }

    fn in_disk(&self, partition: &Sysfs) -> Option<Self> {
        let disk = Store::Block(partition.whole_disk()?.device_number()?);
        Some(self.within(
            disk,
            partition.number("start")? * SECTOR_BYTES,
            partition.number("size")?,
        ))
    }

    fn in_loop_backing(&self, device: &Sysfs) -> Option<Self> {
        let path = device.loop_backing()?;
        let store = store(&fs::metadata(&path).ok()?);
        let layer = self.within(store, device.number("loop/offset")?, device.number("size")?);
        Some(Self { loop_backing: Some(path), ..layer })
    }
}

fn store(metadata: &Metadata) -> Store {
    match metadata.file_type() {
        kind if kind.is_block_device() => Store::Block(metadata.rdev()),
        kind if kind.is_char_device() => Store::Character(metadata.rdev()),
        _ => Store::File { file_system: metadata.dev(), inode: metadata.ino() },
    }
}

/// From the top down. A file that does not exist yet will lie where its directory does.
pub fn layers(path: &Path) -> Vec<Layer> {
    layers_by(path, &|_| None)
}

/// The same, with the sectors that device-mapper devices use. It may run another program.
pub fn mapped_layers(path: &Path) -> Vec<Layer> {
    layers_by(path, &segments)
}

fn layers_by(path: &Path, table: &Table) -> Vec<Layer> {
    let top = match (fs::metadata(path), path.parent().map(fs::metadata)) {
        (Ok(metadata), _) => Layer::whole(store(&metadata)),
        (_, Some(Ok(directory))) => Layer::somewhere_on(directory.dev()),
        _ => return Vec::new(),
    };
    descend(top, &Sysfs::block, table)
}

fn descend(top: Layer, sysfs: &impl Fn(u64) -> Sysfs, table: &Table) -> Vec<Layer> {
    // A loop device's path may by now lead to a file that lies on that very device.
    const LAYERS_MAX: usize = 1024;
    let (mut layers, mut next) = (vec![top], 0);
    while next < layers.len().min(LAYERS_MAX) {
        layers.extend(layers[next].beneath(sysfs, table));
        next += 1;
    }
    layers
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::super::mapping::parse;
    use super::*;

    #[test]
    fn a_mapped_device_overlaps_what_it_is_made_of_but_not_its_neighbours() {
        // A disk 1, with partitions 2 and 3. Volumes 4 and 5 are on 2, and 6 is on 4.
        let root = tempfile::tempdir().unwrap();
        let directory = |number: u64| match number {
            2 | 3 => root.path().join(format!("1/{number}")),
            _ => root.path().join(number.to_string()),
        };
        let set = |number, name, text: &str| fs::write(directory(number).join(name), text).unwrap();
        for number in 1..=6 {
            fs::create_dir_all(directory(number).join("slaves")).unwrap();
            set(number, "dev", &format!("0:{number}\n"));
        }
        for (number, start) in [(2, "2048"), (3, "4096")] {
            set(number, "partition", "1");
            set(number, "start", start);
            set(number, "size", "2048");
        }
        for (number, slave) in [(4, 2), (5, 2), (6, 4)] {
            symlink(directory(slave), directory(number).join("slaves/slave")).unwrap();
        }
        let overlapping = |table: &Table| {
            let sysfs = |number| Sysfs::at(directory(number));
            let of = |top| descend(Layer::whole(Store::Block(top)), &sysfs, table);
            let mut pairs = Vec::new();
            for one in 1..=6 {
                for other in one + 1..=6 {
                    if of(one).iter().any(|layer| of(other).iter().any(|of| of.overlaps(layer))) {
                        pairs.push(one * 10 + other);
                    }
                }
            }
            pairs
        };
        let apart = [12, 13, 14, 15, 16, 24, 25, 26, 46];
        assert_eq!(overlapping(&|_| None), apart);

        let with_table_of_5 = |table: &'static str| {
            overlapping(&move |device| match device.device_number()? {
                4 => parse("0 100 linear 0:2 1000\n100 100 linear 0:2 0\n"),
                5 => parse(table),
                6 => parse("0 50 crypt aes-xts-plain64 :64:logon:key 0 0:4 150 1 allow_discards"),
                _ => None,
            })
        };
        assert_eq!(with_table_of_5("0 900 linear 0:2 100"), apart);
        assert_eq!(with_table_of_5("0 900 striped 2 128 0:2 0 0:3 0"), apart);
        assert_eq!(with_table_of_5("0 901 linear 0:2 100")[8..], [45, 46]);
        assert_eq!(with_table_of_5("0 10 linear 0:2 90")[8..], [45, 46, 56]);
    }
}
