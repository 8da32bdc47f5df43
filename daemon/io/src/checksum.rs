//! CRC-32C of cached blocks, which every hit and every write pays for.

/// The CRC-32C (Castagnoli) of `data`.
#[inline]
pub fn crc32c(data: &[u8]) -> u32 {
    // A debug build optimises `crc-fast`, and not this crate.
    #[cfg(target_arch = "x86_64")]
    if !cfg!(debug_assertions) && *lanes::ARE_FASTER && data.len().is_multiple_of(lanes::PAGE_BYTES)
    {
        // SAFETY: `ARE_FASTER` is true only on a processor with SSE 4.2.
        return unsafe { lanes::crc32c(data) };
    }
    crc_fast::crc32_iscsi(data)
}

/// Four quarters of a page go through the processor's CRC instruction side by side.
#[cfg(target_arch = "x86_64")]
mod lanes {
    use std::arch::x86_64::{__cpuid, _mm_crc32_u64};
    use std::sync::LazyLock;

    pub const PAGE_BYTES: usize = 4096;
    const LANE_WORDS: usize = PAGE_BYTES / 4 / 8;
    /// In the reflected form that the instruction uses.
    const POLYNOMIAL: u32 = 0x82f6_3b78;

    /// `crc-fast` leans on carry-less multiplication. AMD's is slow before AVX-512, and the crate
    /// takes nearly twice as long there.
    pub static ARE_FASTER: LazyLock<bool> = LazyLock::new(|| {
        let is_amd = __cpuid(0).ebx.to_le_bytes() == *b"Auth";
        is_amd && is_x86_feature_detected!("sse4.2") && !is_x86_feature_detected!("avx512f")
    });

    /// What a lane of zeroes makes of each value of each byte of a remainder.
    static AFTER_LANE: LazyLock<[[u32; 256]; 4]> = LazyLock::new(|| {
        let shift = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * POLYNOMIAL);
        let of_bit: [u32; 32] =
            std::array::from_fn(|bit| (0..LANE_WORDS * 64).fold(1 << bit, shift));
        let mut tables = [[0; 256]; 4];
        for (table, of_bit) in tables.iter_mut().zip(of_bit.chunks(8)) {
            for value in 1..256_usize {
                table[value] = table[value & (value - 1)] ^ of_bit[value.trailing_zeros() as usize];
            }
        }
        tables
    });

    /// `data` is whole pages.
    #[target_feature(enable = "sse4.2")]
    pub fn crc32c(data: &[u8]) -> u32 {
        let (tables, mut crc) = (&*AFTER_LANE, u32::MAX);
        for page in data.as_chunks::<PAGE_BYTES>().0 {
            let (words, mut lanes) = (page.as_chunks::<8>().0, [u64::from(crc), 0, 0, 0]);
            for index in 0..LANE_WORDS {
                for (number, lane) in lanes.iter_mut().enumerate() {
                    let word = u64::from_le_bytes(words[number * LANE_WORDS + index]);
                    *lane = _mm_crc32_u64(*lane, word);
                }
            }
            crc = lanes[0] as u32;
            for &lane in &lanes[1..] {
                let bytes = crc.to_le_bytes().into_iter().zip(tables);
                crc = bytes.fold(lane as u32, |sum, (byte, table)| sum ^ table[usize::from(byte)]);
            }
        }
        !crc
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_way_gives_the_same_sum() {
        assert_eq!(super::crc32c(b"123456789"), 0xe306_9283);
        let mut rng = fastrand::Rng::with_seed(1);
        for bytes in [0, 512, 4096, 4608, 8192, 65_536].repeat(20) {
            let mut data = vec![0; bytes];
            rng.fill(&mut data);
            let expected = crc_fast::crc32_iscsi(&data);
            assert_eq!(super::crc32c(&data), expected);
            #[cfg(target_arch = "x86_64")]
            if is_x86_feature_detected!("sse4.2") && bytes % 4096 == 0 {
                // SAFETY: the processor has SSE 4.2.
                assert_eq!(unsafe { super::lanes::crc32c(&data) }, expected);
            }
        }
    }
}
