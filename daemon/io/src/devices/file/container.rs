//! Recognises files that hold a disk in some format, instead of being one.
//!
//! This only ever leads to a warning. A client can write any signature to its own disk, so contents
//! never decide how a device is read.

/// How much of each end of a device is examined.
pub const EXAMINED_BYTES: u64 = 4096;

#[derive(Clone, Copy)]
enum Format {
    /// Its name, and qemu's name for it.
    Qemu(&'static str, &'static str),
    Hercules,
    Packed(&'static str),
}

use Format::{Hercules, Packed, Qemu};

/// Offsets from the start, and what stands there.
const HEADERS: &[(usize, &[u8], Format)] = &[
    (0, b"QFI\xfb\0\0\0\x01", Qemu("qcow", "qcow")),
    (0, b"QFI\xfb", Qemu("qcow2", "qcow2")),
    (0, b"QED\0", Qemu("QED", "qed")),
    (0, b"KDMV", Qemu("VMDK", "vmdk")),
    (0, b"COWD", Qemu("VMDK", "vmdk")),
    (0, b"# Disk DescriptorFile", Qemu("VMDK", "vmdk")),
    (0, b"vhdxfile", Qemu("VHDX", "vhdx")),
    (0, b"conectix", Qemu("VHD", "vpc")),
    (64, b"\x7f\x10\xda\xbe", Qemu("VDI", "vdi")),
    (0, b"WithoutFreeSpace", Qemu("Parallels", "parallels")),
    (0, b"WithouFreSpacExt", Qemu("Parallels", "parallels")),
    (0, b"Bochs Virtual HD Image", Qemu("Bochs", "bochs")),
    (0, b"#!/bin/sh\n#V2.0 Format\n", Qemu("cloop", "cloop")),
    (0, b"CKD_P", Hercules),
    (0, b"CKD_C", Hercules),
    (0, b"CKD_S", Hercules),
    (0, b"FBA_C", Hercules),
    (0, b"FBA_S", Hercules),
    (0, b"\x1f\x8b\x08", Packed("gzip")),
    (0, b"\xfd7zXZ\0", Packed("xz")),
    (0, b"\x28\xb5\x2f\xfd", Packed("zstd")),
    (0, b"\x04\x22\x4d\x18", Packed("LZ4")),
    (4, b"1AY&SY", Packed("bzip2")),
    (0, b"PK\x03\x04", Packed("zip")),
    (0, b"7z\xbc\xaf\x27\x1c", Packed("7z")),
    (257, b"ustar", Packed("tar or OVA")),
    (0, b"\x3a\xff\x26\xed", Packed("Android sparse")),
    (0, b"EVF\x09\x0d\x0a\xff\0", Packed("EWF")),
];

/// What begins the last 512 bytes.
const FOOTERS: &[(&[u8], Format)] =
    &[(b"conectix", Qemu("VHD", "vpc")), (b"koly\0\0\0\x04", Qemu("DMG", "dmg"))];

fn recognize(head: &[u8], tail: &[u8]) -> Option<Format> {
    for &(offset, signature, format) in HEADERS {
        if head.get(offset..).is_some_and(|rest| rest.starts_with(signature)) {
            return Some(format);
        }
    }
    let footer = tail.last_chunk::<512>()?;
    FOOTERS.iter().find(|(signature, _)| footer.starts_with(signature)).map(|&(_, format)| format)
}

/// `head` and `tail` are the two ends of the device at `path`.
pub fn warning(path: &str, head: &[u8], tail: &[u8]) -> Option<String> {
    let (what, advice) = match recognize(head, tail)? {
        Qemu(name, driver) => (
            format!("a {name} image"),
            format!(
                "run `qemu-nbd --persistent --format={driver} --socket=SOCKET {path}` and give \
                 nbd+unix:///?socket=SOCKET as the BED"
            ),
        ),
        Hercules => ("a Hercules image".into(), format!("give dasd:{path} as the BED")),
        Packed(name) => (format!("a file in {name} format"), "unpack it first".into()),
    };
    Some(format!(
        "{path} looks like {what}, but its raw bytes are served, and a write would damage it; to \
         serve the disk inside it, {advice}"
    ))
}
