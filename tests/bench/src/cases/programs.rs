//! Real programs on ext4: on a slow disk, on two caches of it, and on the fast disk that the
//! caches use.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::jobs::{JOBS, LARGE_FILE, Site, TREE};
use crate::bench::{Bench, Medium};
use crate::chart::Gain;
use crate::daemon::{Daemon, Fed};
use crate::interrupt::check_interrupt;
use crate::mount::BlockDevice;
use crate::peers::Peer;
use crate::process::output;
use crate::report::{Row, Series};
use crate::{GIB, Result};

pub const NAME: &str = "programs";

/// What each row is set against, in order.
const PEERS: [&str; 3] = ["Slow disk", "nbdkit `cache`", "Fast disk"];

/// Like a program's sources: 800 files in 40 directories, most of them small.
fn generate_tree(tree: &Path) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(1);
    for directory in 0..40 {
        let directory = tree.join(format!("part-{directory}"));
        fs::create_dir_all(&directory)?;
        for file in 0..20 {
            let mut content = vec![0; (512.0 * 128f64.powf(random.f64())) as usize];
            random.fill(&mut content);
            fs::write(directory.join(format!("file-{file}")), content)?;
        }
    }
    Ok(())
}

/// Makes the ext4 image that every disk starts as, and an archive of the tree in it.
fn make_image(bench: &Bench) -> Result<(PathBuf, PathBuf)> {
    let [content, image, archive] =
        ["content", "image", "tree.tar"].map(|name| bench.path(Medium::Tmpfs, name));
    fs::create_dir(&content)?;
    match &bench.options.tree {
        Some(tree) => _ = output(Command::new("cp").arg("-aH").arg(tree).arg(content.join(TREE)))?,
        None => generate_tree(&content.join(TREE))?,
    }
    let mut large = vec![0; bench.span_bytes() as usize / 2];
    fastrand::fill(&mut large);
    fs::write(content.join(LARGE_FILE), large)?;
    output(
        Command::new("tar").arg("-C").arg(&content).arg("-cf").args([&archive, Path::new(TREE)]),
    )?;
    fs::File::create(&image)?.set_len(GIB + 2 * bench.span_bytes())?;
    let mut mkfs = Command::new("mkfs.ext4");
    // Otherwise the kernel would go on initialising the file system during the jobs.
    mkfs.args(["-E", "lazy_itable_init=0,lazy_journal_init=0", "-b", "4096", "-J", "size=64"]);
    output(mkfs.arg("-d").args([&content, &image]))?;
    fs::remove_dir_all(content)?;
    Ok((image, archive))
}

pub fn run(bench: &Bench) -> Result<Vec<Row>> {
    if !nix::unistd::geteuid().is_root() {
        return Err("only root may mount file systems".into());
    }
    // PostgreSQL's user must be able to reach the mount points.
    fs::set_permissions(bench.directory(Medium::Tmpfs), Permissions::from_mode(0o711))?;
    let (image, archive) = make_image(bench)?;
    let copy = || -> Result<PathBuf> {
        let copy = bench.path(Medium::Tmpfs, "disk");
        output(Command::new("cp").arg("--sparse=always").args([&image, &copy]))?;
        Ok(copy)
    };
    // A plain file, which is the kind of FED that most people have.
    let device = bench.path(Medium::Tmpfs, "fed").display().to_string();
    let fed = Fed { device, size_bytes: GIB.max(4 * bench.span_bytes()) };
    let bed = Peer::slow_disk(bench, &copy()?, None)?;
    let daemon = Daemon::start(bench, &bed.address.uri(), Some(&fed))?;
    let slow = Peer::slow_disk(bench, &copy()?, None)?;
    let nbdkit = Peer::slow_disk(bench, &copy()?, Some(fed.size_bytes))?;
    let fast = Peer::fast_disk(bench, &image)?;
    let mut devices = Vec::new();
    for address in [&daemon.address, &slow.address, &nbdkit.address, &fast.address] {
        devices.push(BlockDevice::attach(bench, address)?);
    }

    let mut rows = Vec::new();
    for job in &JOBS {
        let mut seconds = Vec::new();
        for device in &devices {
            check_interrupt()?;
            let work = |root: &Path| (job.run)(&Site { bench, root, archive: &archive });
            seconds.push(Series(vec![device.mounted(job.mount_options, work)?.as_secs_f64()]));
        }
        let mut row = Row::new(job.title, &seconds[0], "s");
        for (peer, seconds) in PEERS.into_iter().zip(&seconds[1..]) {
            row = row.against(peer, seconds);
        }
        rows.push(row);
    }
    Ok(rows)
}

/// A job's seconds on the slow disk, nbdkit's cache, ours and the fast disk.
fn seconds(row: &Row) -> [&Series; 4] {
    [&row.against[0].1, &row.against[1].1, &row.measured, &row.against[2].1]
}

/// The rows of [`run`] as Markdown, with the geometric mean of the warm jobs below them.
pub fn table(rows: &[Row]) -> String {
    let [slow, nbdkit, fast] = PEERS;
    let mut text = format!(
        "| Seconds | {slow} | {nbdkit} | vdmcache | {fast} | Slow ÷ vdmcache | vdmcache ÷ fast |\n\
         | --- | --: | --: | --: | --: | --: | --: |\n"
    );
    let mut line = |title: &str, seconds: [&Series; 4]| {
        let [slow, _, ours, fast] = seconds.map(Series::printed);
        let figures = seconds.map(Series::figure).join(" | ");
        text += &format!("| {title} | {figures} | {:.2} | {:.2} |\n", slow / ours, ours / fast);
    };
    let mut warm = Vec::new();
    for (job, row) in JOBS.iter().zip(rows) {
        line(&row.case, seconds(row));
        if !job.is_cold {
            warm.push(seconds(row).map(Series::printed));
        }
    }
    let means = [0, 1, 2, 3].map(|disk| {
        let logarithms: f64 = warm.iter().map(|seconds| seconds[disk].ln()).sum();
        Series(vec![(logarithms / warm.len() as f64).exp()])
    });
    line(&format!("Geometric mean of the {} warm jobs", warm.len()), means.each_ref());
    text
}

/// How many times as fast as on the slow disk each job of [`run`] was.
pub fn gains(rows: &[Row]) -> Vec<Gain<'_>> {
    let mut gains = Vec::new();
    for row in rows {
        let [slow, nbdkit, ours, fast] = seconds(row).map(Series::printed);
        gains.push(Gain {
            job: &row.case,
            ours: slow / ours,
            nbdkit: slow / nbdkit,
            fast: slow / fast,
        });
    }
    gains
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mean_is_geometric_and_leaves_out_the_cold_jobs() {
        let mut warm_seconds = [1.0, 4.0].into_iter().cycle();
        let rows = JOBS.map(|job| {
            let ours = if job.is_cold { 500.0 } else { warm_seconds.next().unwrap() };
            let mut row = Row::new(job.title, &Series(vec![ours]), "s");
            for (peer, seconds) in PEERS.into_iter().zip([10.0, 20.0, 0.5]) {
                row = row.against(peer, &Series(vec![seconds]));
            }
            row
        });
        let mean =
            "| Geometric mean of the 8 warm jobs | 10.0 | 20.0 | 2.00 | 0.500 | 5.00 | 4.00 |";
        assert_eq!(table(&rows).lines().last(), Some(mean));
        let gain = &gains(&rows)[1];
        assert_eq!([gain.ours, gain.nbdkit, gain.fast], [10.0, 0.5, 20.0]);
    }
}
