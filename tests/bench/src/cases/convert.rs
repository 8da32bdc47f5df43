//! `vdmdasd convert` beside Hercules' `dasdcopy`, on a Linux volume full of this machine's files.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use crate::bench::{Bench, Medium};
use crate::process::{our_program, output};
use crate::report::{Row, Series};
use crate::{MIB, Result};

/// A 3390 as Linux formats it. Tracks 0 and 1 hold the label and the VTOC.
const HEADS: u64 = 15;
const SLOT_BYTES: usize = 56832;
const BLOCK_BYTES: usize = 4096;
const TRACK_BLOCKS: usize = 12;
const FIRST_DATA_TRACK: u64 = 2;
const HEADER_BYTES: u64 = 512;
/// The home address and record 0.
const TRACK_START_BYTES: usize = 21;
const COUNT_BYTES: usize = 8;

/// A plain volume whose blocks hold at least `data_bytes` of an archive of /usr.
fn full_volume(bench: &Bench, data_bytes: u64) -> Result<PathBuf> {
    let path = bench.path(Medium::Disk, "volume.ckd");
    let tracks = FIRST_DATA_TRACK + data_bytes.div_ceil((BLOCK_BYTES * TRACK_BLOCKS) as u64);
    let cylinders = tracks.div_ceil(HEADS).to_string();
    let mut init = Command::new("dasdinit");
    output(init.args(["-lfs", "-linux"]).arg(&path).args(["3390", "BENCH1", &cylinders]))?;
    let volume = File::options().read(true).write(true).open(&path)?;
    let mut tar = Command::new("tar");
    tar.args(["--sort=name", "-cf-", "/usr"]).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut tar = tar.spawn()?;
    let mut archive = tar.stdout.take().expect("piped");
    let mut slot = vec![0; SLOT_BYTES];
    let mut fill = || {
        for track in FIRST_DATA_TRACK..tracks {
            let offset = HEADER_BYTES + track * SLOT_BYTES as u64;
            volume.read_exact_at(&mut slot, offset)?;
            let records = slot[TRACK_START_BYTES..].chunks_exact_mut(COUNT_BYTES + BLOCK_BYTES);
            for record in records.take(TRACK_BLOCKS) {
                archive.read_exact(&mut record[COUNT_BYTES..])?;
            }
            volume.write_all_at(&slot, offset)?;
        }
        std::io::Result::Ok(())
    };
    let filled = fill();
    tar.kill()?;
    tar.wait()?;
    filled.map_err(|error| format!("cannot fill the volume from /usr: {error}"))?;
    volume.sync_all()?;
    Ok(path)
}

/// MiB of the plain volume a second, for a command that creates `made`.
fn rate(command: &mut Command, made: &Path, volume_bytes: u64) -> Result<f64> {
    let began = Instant::now();
    output(command)?;
    let seconds = began.elapsed().as_secs_f64();
    // Before the kernel writes it out during another turn.
    fs::remove_file(made)?;
    Ok(volume_bytes as f64 / MIB as f64 / seconds)
}

fn ours(from: &Path, to: &Path, format: &str) -> Result<Command> {
    let mut command = our_program("vdmdasd")?;
    command.arg("convert").args([from, to]).args(["--to", format]);
    Ok(command)
}

fn theirs(from: &Path, to: &Path, format: &str) -> Command {
    let mut command = Command::new("dasdcopy");
    command.args(["-q", "-o", &format.to_uppercase()]).args([from, to]);
    command
}

pub fn convert(bench: &Bench) -> Result<Vec<Row>> {
    let plain = full_volume(bench, 2 * bench.span_bytes())?;
    let volume_bytes = fs::metadata(&plain)?.len();
    let [our_copy, their_copy, made] =
        ["ours.cckd", "theirs.cckd", "made"].map(|name| bench.path(Medium::Disk, name));
    output(&mut ours(&plain, &our_copy, "cckd")?)?;
    output(&mut theirs(&plain, &their_copy, "cckd"))?;
    File::open(&their_copy)?.sync_all()?;
    if !output(Command::new("cckdcdsk").args(["-3", "-ro"]).arg(&our_copy))?.is_empty() {
        return Err("cckdcdsk objects to our output".into());
    }
    let mut rows = Vec::new();
    for (from, format, name) in
        [(&plain, "cckd", "convert to zlib CCKD"), (&their_copy, "ckd", "convert from zlib CCKD")]
    {
        let (fast, slow) = bench.pair(
            || rate(&mut ours(from, &made, format)?, &made, volume_bytes),
            || rate(&mut theirs(from, &made, format), &made, volume_bytes),
        )?;
        let row = Row::new(name, &fast, "MiB/s").against("dasdcopy", &slow);
        rows.push(row);
    }
    let size = |path| fs::metadata(path).map(|file| Series(vec![file.len() as f64 / MIB as f64]));
    let row = Row::new("size of the zlib CCKD file", &size(&our_copy)?, "MiB");
    rows.push(row.against("dasdcopy", &size(&their_copy)?));
    Ok(rows)
}
