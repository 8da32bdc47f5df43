//! The shape of a volume. An FBA volume's groups of 120 sectors count as tracks throughout.

pub const FBA_GROUP_BYTES: usize = 120 * 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ckd {
    /// The low byte of the device type read as hex: 0x90 for a 3390.
    pub device_code: u8,
    pub heads: u32,
    pub cylinders: u32,
    /// The room for a track in a plain file, which is called its slot.
    pub track_bytes: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Geometry {
    Ckd(Ckd),
    Fba { sectors: u32 },
}

/// Name, heads, track sizes, and Linux blocks on a track at 512, 1024, 2048 and 4096 bytes.
type DeviceType = (&'static str, u32, &'static [u32], Option<[usize; 4]>);

impl Ckd {
    fn device_type(&self) -> Option<DeviceType> {
        Some(match self.device_code {
            0x05 => ("2305", 8, &[14336, 14848], None),
            0x11 => ("2311", 10, &[4096], None),
            0x14 => ("2314", 20, &[7680], None),
            0x30 => ("3330", 19, &[13312], None),
            0x40 => ("3340", 12, &[8704], None),
            0x50 => ("3350", 30, &[19456], None),
            0x75 => ("3375", 12, &[35840], None),
            0x80 => ("3380", 15, &[47616], Some([46, 31, 18, 10])),
            0x90 => ("3390", 15, &[56832], Some([49, 33, 21, 12])),
            0x45 => ("9345", 15, &[46592], Some([34, 24, 16, 9])),
            _ => return None,
        })
    }

    /// The header field, with its offset and value, that no Hercules device type has.
    pub fn odd_field(&self) -> Option<(&'static str, u64, u64)> {
        match self.device_type() {
            None => Some(("device type", 16, self.device_code.into())),
            Some((_, heads, ..)) if heads != self.heads => {
                Some(("head count", 8, self.heads.into()))
            }
            Some((_, _, sizes, _)) if !sizes.contains(&self.track_bytes) => {
                Some(("track size", 12, self.track_bytes.into()))
            }
            Some(_) => None,
        }
    }

    /// How many blocks Linux puts on a track, if it supports this device and block size.
    pub fn linux_blocks(&self, block_bytes: usize) -> Option<usize> {
        let column = [512, 1024, 2048, 4096].iter().position(|&bytes| bytes == block_bytes)?;
        Some(self.device_type()?.3?[column])
    }

    pub fn cylinder_bytes(&self) -> u64 {
        u64::from(self.heads) * u64::from(self.track_bytes)
    }
}

impl Geometry {
    pub fn is_fba(&self) -> bool {
        matches!(self, Self::Fba { .. })
    }

    pub fn device_name(&self) -> &'static str {
        match self {
            Self::Ckd(ckd) => ckd.device_type().map_or("unknown", |device| device.0),
            Self::Fba { .. } => "FBA",
        }
    }

    pub fn tracks(&self) -> u32 {
        match self {
            Self::Ckd(ckd) => ckd.cylinders * ckd.heads,
            Self::Fba { sectors } => sectors.div_ceil(120),
        }
    }

    pub fn slot_bytes(&self) -> usize {
        match self {
            Self::Ckd(ckd) => ckd.track_bytes as usize,
            Self::Fba { .. } => FBA_GROUP_BYTES,
        }
    }

    /// The four bytes that name a track in its home address.
    pub fn address(&self, track: u32) -> [u8; 4] {
        match self {
            Self::Ckd(ckd) => ((track / ckd.heads) << 16 | (track % ckd.heads)).to_be_bytes(),
            Self::Fba { .. } => track.to_be_bytes(),
        }
    }

    pub fn track_at(&self, address: [u8; 4]) -> Option<u32> {
        let number = u32::from_be_bytes(address);
        let track = match self {
            Self::Ckd(ckd) if number & 0xffff >= ckd.heads => return None,
            Self::Ckd(ckd) => (number >> 16) * ckd.heads + (number & 0xffff),
            Self::Fba { .. } => number,
        };
        (track < self.tracks()).then_some(track)
    }
}
