//! PostgreSQL on ext4 on a volume.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use super::*;

/// ext4 on a volume. This needs no NBD driver: it is a loop device over nbdfuse.
pub struct Mounted {
    root: String,
    fuse: String,
    device: String,
    _nbdfuse: Process,
}

impl Mounted {
    pub fn attach(site: &Site, daemon: &Daemon, prepare: &[&str]) -> Self {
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
pub struct Postgres {
    data: String,
    run: String,
}

impl Postgres {
    pub fn in_site(site: &Site) -> Self {
        Self { data: site.path("root/data"), run: site.path("run") }
    }

    /// Makes a file system and a pgbench database on the volume, and starts the server.
    pub fn set_up(site: &Site, daemon: &Daemon) -> (Self, Mounted) {
        fs::set_permissions(site.dir(), fs::Permissions::from_mode(0o755)).unwrap();
        for directory in ["root", "fuse", "run"] {
            fs::create_dir(site.path(directory)).unwrap();
        }
        let mounted = Mounted::attach(site, daemon, &["mkfs.ext4", "-q"]);
        tool("chown", &["postgres", &mounted.root, &site.path("run")]).succeeds();
        let server = Self::in_site(site);
        run(&mut server.command("initdb", "")).succeeds();
        server.start();
        run(&mut server.command("pgbench", "-i -s 2 postgres")).succeeds();
        (server, mounted)
    }

    pub fn transactions(&self) -> i64 {
        self.number("select count(*) from pgbench_history")
    }

    #[track_caller]
    pub fn assert_balances_add_up(&self) {
        let sums = [
            "delta), 0) from pgbench_history",
            "abalance), 0) from pgbench_accounts",
            "tbalance), 0) from pgbench_tellers",
            "bbalance), 0) from pgbench_branches",
        ]
        .map(|sum| self.number(&format!("select coalesce(sum({sum}")));
        assert_eq!(sums, [sums[0]; 4]);
    }

    pub fn command(&self, program: &str, arguments: &str) -> Command {
        let versions = fs::read_dir("/usr/lib/postgresql").unwrap().flatten();
        let program =
            versions.map(|version| version.path()).max().unwrap().join("bin").join(program);
        let mut command = Command::new("runuser");
        command.args(["-u", "postgres", "--"]).arg(program).args(arguments.split_whitespace());
        command.env("PGDATA", &self.data).env("PGHOST", &self.run).current_dir(&self.run);
        command
    }

    pub fn start(&self) {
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
