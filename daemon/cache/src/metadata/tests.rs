//! The maps are compared with what e2fsprogs, xfsprogs and sfdisk say about their own work.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use futures_util::FutureExt;

use super::*;

fn shell(image: &Path, script: &str) -> String {
    let output = Command::new("sh").args(["-ec", script]).env("IMAGE", image).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn map_of(image: &Path) -> MetadataMap {
    let file = File::open(image).unwrap();
    let volume = ByteRange { start: 0, end: file.metadata().unwrap().len() };
    let read = async |range: ByteRange| {
        let mut buf = IoBuf::recycled(range.bytes() as usize);
        file.read_exact_at(&mut buf, range.start).ok().map(|()| buf)
    };
    MetadataMap::discover(volume, Vec::new(), read).now_or_never().unwrap()
}

fn numbers(text: &str) -> Vec<u64> {
    text.split(|c: char| !c.is_ascii_digit()).filter_map(|word| word.parse().ok()).collect()
}

fn has(map: &MetadataMap, offset: u64) -> bool {
    map.overlaps(ByteRange::at(ByteOffset(offset), 1))
}

#[test]
fn ext_metadata_and_journal_are_marked_and_file_data_is_not() {
    for (options, block_bytes) in [
        ("-t ext4", 4096),
        ("-t ext3", 1024),
        // Small groups cut the journal into more extents than fit in its inode.
        ("-t ext4 -O ^flex_bg,^resize_inode -g 1024", 1024),
        ("-t ext4 -O meta_bg,^resize_inode -g 1024", 1024),
    ] {
        let image = tempfile::NamedTempFile::new().unwrap().into_temp_path();
        shell(
            &image,
            &format!(
                "truncate -s 300M $IMAGE; mke2fs -q {options} -b {block_bytes} $IMAGE; debugfs -w -R 'write /bin/sh file' $IMAGE"
            ),
        );
        let map = map_of(&image);
        let tables = shell(&image, "dumpe2fs $IMAGE | grep -oE '(bitmap|table) at [0-9-]+'");
        let journal = shell(&image, "debugfs -R 'blocks <8>' $IMAGE");
        for block in numbers(&tables).into_iter().chain(numbers(&journal)) {
            assert!(has(&map, block * block_bytes), "{options}: block {block}");
        }
        let data = numbers(&shell(&image, "debugfs -R 'blocks file' $IMAGE"));
        assert!(
            !data.is_empty() && !data.iter().any(|block| has(&map, block * block_bytes)),
            "{options}"
        );
    }
}

#[test]
fn xfs_headers_and_log_are_marked() {
    let image = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    shell(&image, "truncate -s 400M $IMAGE; mkfs.xfs -q $IMAGE");
    let map = map_of(&image);
    let log = numbers(&shell(&image, "xfs_logprint -t $IMAGE | grep -o 'daddr.*length: [0-9]*'"));
    assert!(
        map.ranges
            .iter()
            .any(|range| range.contains(ByteRange::at(ByteOffset(log[0] * 512), log[1] * 512)))
    );
    assert!((0..4).all(|group| has(&map, group * (100 << 20))));
    assert!(!has(&map, 50 << 20));
}

#[test]
fn partition_tables_lead_to_the_file_systems_in_them() {
    for table in [
        "label: gpt\\n4096,20480\\n32768,20480",
        "label: dos\\n4096,20480\\n28672,40960,5\\n32768,20480",
    ] {
        let image = tempfile::NamedTempFile::new().unwrap().into_temp_path();
        shell(
            &image,
            &format!(
                "truncate -s 64M $IMAGE; printf '{table}\\n' | sfdisk -q $IMAGE; mke2fs -qF -t ext4 -E offset=16777216 $IMAGE 10M"
            ),
        );
        let map = map_of(&image);
        assert!(has(&map, 0) && has(&map, (16 << 20) + 1024) && !has(&map, 4 << 20), "{table}");
        assert_eq!(has(&map, (64 << 20) - 1), table.contains("gpt"));
    }
}

#[test]
fn nonsense_behind_valid_signatures_is_survived() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..60 {
        let mut image: Vec<u8> =
            (0..1 << 16).map(|_| [0, 0, 0, 0, 1, 2, 255, rng.u8(..)][rng.usize(..8)]).collect();
        for (at, magic) in [
            (0, &b"XFSB"[..]),
            (510, &[0x55, 0xaa]),
            (512, b"EFI PART"),
            (1080, &[0x53, 0xef]),
            (1049, &[0; 3]),
        ] {
            if rng.u8(..4) > 0 {
                image[at..at + magic.len()].copy_from_slice(magic);
            }
        }
        let volume = ByteRange { start: 0, end: image.len() as u64 };
        let read = async |range: ByteRange| Some(IoBuf::copy_of(&image[range.within(volume)]));
        let map = MetadataMap::discover(volume, Vec::new(), read).now_or_never().unwrap();
        assert!(map.ranges.iter().all(|&range| volume.contains(range)));
    }
}
