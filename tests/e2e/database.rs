//! PostgreSQL on ext4 on a cached slow disk, with the daemon killed under it.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::support::*;

/// ext4 on a volume. This needs no NBD driver: it is a loop device over nbdfuse.
struct Mounted {
    root: String,
    fuse: String,
    device: String,
    _nbdfuse: Process,
}

impl Mounted {
    fn attach(site: &Site, daemon: &Daemon, prepare: &[&str]) -> Self {
        let (root, fuse) = (site.path("root"), site.path("fuse"));
        let nbdfuse =
            Process::spawn(quiet(Command::new("nbdfuse").args([&fuse, &daemon.uri("disk")])));
        let file = format!("{fuse}/nbd");
        wait_until("nbdfuse has mounted", || fs::exists(&file).unwrap_or(false));
        let device = tool("losetup", &["--find", "--show", "--direct-io=on", &file]).succeeds();
        let mounted = Self { root, fuse, device: device.trim().into(), _nbdfuse: nbdfuse };
        tool(prepare[0], &[&prepare[1..], &[&*mounted.device]].concat()).succeeds();
        tool("mount", &["-o", "discard", &mounted.device, &mounted.root]).succeeds();
        mounted
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        // The processes of a server that has just been stopped may still be ending.
        for _ in 0..100 {
            if !tool("umount", &[&self.root]).stderr.contains("busy") {
                break;
            }
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
        tool("losetup", &["--detach", &self.device]);
        tool("umount", &["--lazy", &self.fuse]);
    }
}

/// A server that listens only on a socket in the site.
struct Postgres {
    data: String,
    run: String,
}

impl Postgres {
    fn command(&self, program: &str, arguments: &str) -> Command {
        let versions = fs::read_dir("/usr/lib/postgresql").unwrap().flatten();
        let program =
            versions.map(|version| version.path()).max().unwrap().join("bin").join(program);
        let mut command = Command::new("runuser");
        command.args(["-u", "postgres", "--"]).arg(program).args(arguments.split_whitespace());
        command.env("PGDATA", &self.data).env("PGHOST", &self.run).current_dir(&self.run);
        command
    }

    fn start(&self) {
        // A server that has ended holds its lock until it has been reaped.
        let lock = fs::read_to_string(format!("{}/postmaster.pid", self.data)).unwrap_or_default();
        if let Some(pid) = lock.lines().next() {
            wait_until("the last server is gone", || !fs::exists(format!("/proc/{pid}")).unwrap());
        }

        let options =
            format!("-h '' -k {} -c restart_after_crash=off -c max_wal_size=64MB", self.run);
        let started = run(self.command("pg_ctl", "start -w -t 170 -l log -o").arg(options));
        eprint!("{}", fs::read_to_string(format!("{}/log", self.run)).unwrap_or_default());
        started.succeeds();
    }

    fn stop(&self) {
        run(&mut self.command("pg_ctl", "stop -m immediate"));
    }

    fn number(&self, query: &str) -> i64 {
        run(self.command("psql", "-At postgres -c").arg(query)).succeeds().trim().parse().unwrap()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}

#[test]
#[ignore = "needs PostgreSQL and FUSE, and takes a minute: tests/run database"]
fn database_finds_every_committed_transaction_after_the_daemon_is_killed() {
    let site = Site::new();
    fs::set_permissions(site.dir(), fs::Permissions::from_mode(0o755)).unwrap();
    for directory in ["root", "fuse", "run"] {
        fs::create_dir(site.path(directory)).unwrap();
    }
    site.sparse("bed", 512 * MIB);
    let slow = Nbdkit::start(&site, "slow", "-t 64 --filter=delay file bed rdelay=5ms wdelay=5ms");
    // Smaller than what is written, so that write-back and eviction are under way at each kill.
    let mut daemon = Daemon::start(&site, &format!("--bed {} --fed fed --fed-size 64M", slow.uri));
    let mut mounted = Mounted::attach(&site, &daemon, &["mkfs.ext4", "-q"]);
    tool("chown", &["postgres", &mounted.root, &site.path("run")]).succeeds();
    let postgres = || Postgres { data: site.path("root/data"), run: site.path("run") };
    let mut server = postgres();
    run(&mut server.command("initdb", "")).succeeds();
    server.start();
    run(&mut server.command("pgbench", "-i -s 2 postgres")).succeeds();

    for round in 0..3 {
        let rows = "select count(*) from pgbench_history";
        let (before, log) = (server.number(rows), format!("round{round}"));
        let options = format!("-n -c 4 -T 170 --log --log-prefix {log} postgres");
        let mut load = Process::spawn(quiet(&mut server.command("pgbench", &options)));
        wait_until("transactions commit", || server.number(rows) > before + 2000);
        daemon.kill();
        load.wait();
        drop((server, mounted));

        let logs = fs::read_dir(site.path("run")).unwrap().flatten();
        let logs = logs.filter(|file| file.file_name().to_string_lossy().starts_with(&log));
        let committed: usize =
            logs.map(|file| fs::read_to_string(file.path()).unwrap().lines().count()).sum();
        assert!(committed > 1000, "pgbench logged only {committed} transactions");
        daemon.start_again();
        mounted = Mounted::attach(&site, &daemon, &["true"]);
        server = postgres();
        server.start();
        let found = server.number(rows) - before;
        assert!(found >= committed as i64, "{found} of {committed} transactions in round {round}");
        let sums = [
            "delta) from pgbench_history",
            "abalance) from pgbench_accounts",
            "bbalance) from pgbench_branches",
        ]
        .map(|sum| server.number(&format!("select sum({sum}")));
        assert_eq!(sums, [sums[0]; 3]);
    }
    drop((server, mounted));
    daemon.admin("flush disk");
    tool("e2fsck", &["-fn", &site.path("bed")]).succeeds();
}
