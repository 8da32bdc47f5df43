//! PostgreSQL on ext4 on a cached slow disk, with the daemon killed under it.

use std::fs;

use crate::support::*;

#[test]
#[ignore = "needs PostgreSQL and FUSE, and takes a minute: tests/run database"]
fn database_finds_every_committed_transaction_after_the_daemon_is_killed() {
    let site = Site::new();
    site.sparse("bed", 512 * MIB);
    let slow = Nbdkit::start(&site, "slow", "-t 64 --filter=delay file bed rdelay=5ms wdelay=5ms");
    // Smaller than what is written, so that write-back and eviction are under way at each kill.
    let mut daemon = Daemon::start(&site, &format!("--bed {} --fed fed --fed-size 64M", slow.uri));
    let (mut server, mut mounted) = Postgres::set_up(&site, &daemon);

    for round in 0..3 {
        let (before, log) = (server.transactions(), format!("round{round}"));
        let options = format!("-n -c 4 -T 170 --log --log-prefix {log} postgres");
        let mut load = Process::spawn(quiet(&mut server.command("pgbench", &options)));
        wait_until("transactions commit", || server.transactions() > before + 2000);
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
        server = Postgres::in_site(&site);
        server.start();
        let found = server.transactions() - before;
        assert!(found >= committed as i64, "{found} of {committed} transactions in round {round}");
        server.assert_balances_add_up();
    }
    drop((server, mounted));
    daemon.admin("flush disk");
    tool("e2fsck", &["-fn", &site.path("bed")]).succeeds();
}
