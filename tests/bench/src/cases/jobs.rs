//! What the real programs do. Each job does a fixed amount of work, and says how long that took.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::chown;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use nix::unistd::User;

use crate::Result;
use crate::bench::{Bench, Medium};
use crate::process::{Undo, output};

/// The names of a directory and a file that every disk starts with.
pub const TREE: &str = "tree";
pub const LARGE_FILE: &str = "large";

/// Where a job runs.
pub struct Site<'a> {
    pub bench: &'a Bench<'a>,
    pub root: &'a Path,
    /// A tar file of the tree, which is not on the disk that is measured.
    pub archive: &'a Path,
}

pub struct Job {
    pub title: &'static str,
    /// It reads data for the first time, which no cache can have.
    pub is_cold: bool,
    pub mount_options: &'static str,
    pub run: fn(&Site) -> Result<Duration>,
}

const fn job(title: &'static str, run: fn(&Site) -> Result<Duration>) -> Job {
    Job { title, is_cold: false, mount_options: "noatime", run }
}

/// They run in this order on one file system, so a job finds cached what the earlier ones used.
pub const JOBS: [Job; 10] = [
    Job { is_cold: true, ..job("tar reads a tree, cold", read_tree) },
    job("tar reads it again", read_tree),
    Job { is_cold: true, ..job("dd reads a large file, cold", read_file) },
    job("dd reads it again", read_file),
    job("dd reads it a third time", read_file),
    job("tar unpacks a tree", unpack),
    job("dd appends to a synced log", append_to_log),
    job("SQLite commits", sqlite),
    job("PostgreSQL runs pgbench", postgres),
    Job { mount_options: "noatime,discard", ..job("a mail spool, with discard", mail_spool) },
];

fn time_of(command: &mut Command) -> Result<Duration> {
    let began = Instant::now();
    output(command)?;
    Ok(began.elapsed())
}

/// The archive goes into a pipe, because tar reads no file when it is sent to /dev/null.
fn read_tree(site: &Site) -> Result<Duration> {
    time_of(Command::new("tar").current_dir(site.root).args(["-cf-", TREE]))
}

fn read_file(site: &Site) -> Result<Duration> {
    let input = format!("if={LARGE_FILE}");
    time_of(Command::new("dd").current_dir(site.root).args([&input, "of=/dev/null", "bs=128k"]))
}

fn unpack(site: &Site) -> Result<Duration> {
    let copy = site.root.join("unpacked");
    fs::create_dir(&copy)?;
    let unpacking = time_of(Command::new("tar").current_dir(&copy).arg("-xf").arg(site.archive))?;
    Ok(unpacking + time_of(Command::new("sync").arg("--file-system").arg(&copy))?)
}

fn append_to_log(site: &Site) -> Result<Duration> {
    let count = format!("count={}", site.bench.options.commits);
    let words = ["if=/dev/urandom", "of=log", "bs=16k", "iflag=fullblock", "oflag=dsync", &count];
    time_of(Command::new("dd").current_dir(site.root).args(words))
}

fn sqlite(site: &Site) -> Result<Duration> {
    let sqlite = || {
        let mut command = Command::new("sqlite3");
        command.arg("-bail").arg(site.root.join("notes.db"));
        command
    };
    output(sqlite().arg("PRAGMA journal_mode = WAL; CREATE TABLE notes (id PRIMARY KEY, body)"))?;
    let insert = "INSERT INTO notes VALUES (random(), randomblob(3000));\n";
    let inserts = insert.repeat(site.bench.options.commits as usize);
    let script = site.bench.path(Medium::Tmpfs, "script.sql");
    fs::write(&script, format!("PRAGMA synchronous = FULL;\n{inserts}"))?;
    time_of(sqlite().stdin(File::open(script)?))
}

/// Debian keeps the server's programs out of the PATH, in a directory for each version.
fn postgres_directory() -> Result<PathBuf> {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let directories = versions.map(|version| version.path().join("bin"));
    let newest = directories.filter(|directory| directory.join("initdb").exists()).max();
    Ok(newest.ok_or("PostgreSQL is not in /usr/lib/postgresql; install the postgresql package")?)
}

fn postgres(site: &Site) -> Result<Duration> {
    const CLIENTS: u64 = 4;
    let (programs, data) = (postgres_directory()?, site.root.join("postgres"));
    // The server refuses to run as root.
    let user = User::from_name("nobody")?.ok_or("there is no user named nobody")?;
    fs::create_dir(&data)?;
    chown(&data, Some(user.uid.as_raw()), Some(user.gid.as_raw()))?;
    let command = |program: &str, words: &[&str]| {
        let mut command = Command::new(programs.join(program));
        command.uid(user.uid.as_raw()).gid(user.gid.as_raw()).current_dir("/").env_clear();
        command.env("PGDATA", &data).env("PGHOST", &data).env("PGDATABASE", "postgres").args(words);
        command
    };
    output(&mut command("initdb", &["--no-sync"]))?;
    let socket_only = format!("-h '' -k '{}'", data.display());
    let mut start = command("pg_ctl", &["start", "--timeout=300", "-o", &socket_only, "--log"]);
    let server = Undo(command("pg_ctl", &["stop", "--timeout=300", "--mode=immediate"]));
    output(start.arg(data.join("server.log")))?;
    let scale = format!("--scale={}", site.bench.options.span_mib.div_ceil(64));
    output(&mut command("pgbench", &["--initialize", &scale]))?;
    output(&mut command("psql", &["--no-psqlrc", "--command=CHECKPOINT"]))?;
    let clients = format!("--client={CLIENTS}");
    let transactions = format!("--transactions={}", site.bench.options.commits);
    let time = time_of(&mut command("pgbench", &["--no-vacuum", &clients, &transactions]));
    drop(server);
    time
}

/// Messages arrive, are synced, and are soon deleted, so the file system trims all the time.
fn mail_spool(site: &Site) -> Result<Duration> {
    const MESSAGES_KEPT: u64 = 16;
    let path = |number| site.root.join(format!("message-{number}"));
    let mut message = vec![0; 20_000];
    let began = Instant::now();
    for number in 0..site.bench.options.commits / 2 {
        fastrand::fill(&mut message);
        let mut file = File::create(path(number))?;
        file.write_all(&message)?;
        file.sync_all()?;
        if let Some(old) = number.checked_sub(MESSAGES_KEPT) {
            fs::remove_file(path(old))?;
        }
    }
    Ok(began.elapsed())
}
