//! A trace's bytes, decompressed, from the start as often as needed.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use indicatif::ProgressBar;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

const CHUNK_BYTES: usize = 64 << 10;

pub struct Source {
    file: File,
    /// Fixed at the start, so that every pass over a trace that is still growing sees the same.
    size_bytes: u64,
}

impl Source {
    /// A pipe can be read only once, so it is copied to a temporary file.
    pub fn open(path: &Path) -> io::Result<Self> {
        let spool = |input: &mut dyn Read| {
            let mut copy = tempfile::tempfile()?;
            io::copy(input, &mut copy).map(|_| copy)
        };
        let mut file =
            if path == Path::new("-") { spool(&mut io::stdin())? } else { File::open(path)? };
        if !file.metadata()?.is_file() {
            file = spool(&mut file)?;
        }
        Ok(Self { size_bytes: file.metadata()?.len(), file })
    }

    pub fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    pub fn is(&self, path: &Path) -> bool {
        matches!((self.file.metadata(), path.metadata()),
            (Ok(own), Ok(other)) if (own.dev(), own.ino()) == (other.dev(), other.ino()))
    }

    pub fn read(&self, progress: &ProgressBar) -> io::Result<Box<dyn Read>> {
        let mut file = self.file.try_clone()?;
        file.rewind()?;
        let (start, input) = peek(progress.wrap_read(file.take(self.size_bytes)), 8)?;
        let input = BufReader::with_capacity(CHUNK_BYTES, input);
        Ok(match start[..] {
            [0x1f, 0x8b, ..] => Box::new(Strict(flate2::bufread::MultiGzDecoder::new(input))),
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => {
                Box::new(Strict(bzip2::bufread::MultiBzDecoder::new(input)))
            }
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
                Box::new(Strict(lzma_rust2::XzReader::new(input, true)))
            }
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                Box::new(Strict(Zstd { input, frame: FrameDecoder::new(), in_frame: false }))
            }
            _ => Box::new(input),
        })
    }
}

/// The first `bytes`, and a reader that still has them.
pub fn peek<R: Read>(mut input: R, bytes: u64) -> io::Result<(Vec<u8>, impl Read + use<R>)> {
    let mut start = Vec::new();
    input.by_ref().take(bytes).read_to_end(&mut start)?;
    Ok((start.clone(), io::Cursor::new(start).chain(input)))
}

/// Says that an error came from decompression.
struct Strict<R>(R);

impl<R: Read> Read for Strict<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.0.read(out).map_err(|error| {
            io::Error::other(format!("its compression is damaged or cut short ({error})"))
        })
    }
}

/// The crate's own reader stops after one frame, and does not compare checksums.
struct Zstd<R> {
    input: R,
    frame: FrameDecoder,
    in_frame: bool,
}

impl<R: BufRead> Zstd<R> {
    fn start_frame(&mut self) -> io::Result<()> {
        match self.frame.reset(&mut self.input) {
            Ok(()) => self.in_frame = true,
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length,
                ..
            })) => _ = io::copy(&mut self.input.by_ref().take(length.into()), &mut io::sink())?,
            Err(error) => return Err(io::Error::other(error)),
        }
        Ok(())
    }
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        loop {
            if !self.in_frame {
                if self.input.fill_buf()?.is_empty() {
                    return Ok(0);
                }
                self.start_frame()?;
            } else if self.frame.can_collect() > 0 {
                return self.frame.read(out);
            } else if self.frame.is_finished() {
                let stored = self.frame.get_checksum_from_data();
                if stored.is_some() && stored != self.frame.get_calculated_checksum() {
                    return Err(io::Error::other("wrong checksum"));
                }
                self.in_frame = false;
            } else {
                let amount = BlockDecodingStrategy::UptoBytes(CHUNK_BYTES);
                self.frame.decode_blocks(&mut self.input, amount).map_err(io::Error::other)?;
            }
        }
    }
}
