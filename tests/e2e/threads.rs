//! Groups on threads of their own, and links between them.

use crate::support::*;

fn reactor_count(daemon: &Daemon) -> usize {
    daemon.threads("comm").iter().filter(|name| name.starts_with("reactor-")).count()
}

#[test]
fn threads_start_as_groups_need_them_up_to_the_limit() {
    let site = Site::new();
    let mut daemon = Daemon::start(&site, "--reactors 3");
    let counts = ["a", "b", "c", "d"].map(|name| {
        daemon.admin(&format!("create {name} --bed mem:1M"));
        reactor_count(&daemon)
    });
    assert_eq!(counts, [1, 2, 3, 3]);
    daemon.admin("link a --fed fed --size 2M");
    daemon.admin("link b --fed fed");
    daemon.admin("link c --fed fed");
    daemon.crash_and_restart();
    assert_eq!(reactor_count(&daemon), 2);
}

fn groups_merge_under_load(io_engine: &str) {
    let site = Site::new();
    let mut daemon = Daemon::start(&site, &format!("--reactors 4 --io-engine {io_engine}"));
    let names = ["a", "b", "c", "ram"];
    let ledgers = names.map(|name| {
        let bed = if name == "ram" { "mem:3M".into() } else { site.sparse(name, 3 * MIB) };
        daemon.admin(&format!("create {name} --bed {bed} --fed {name}.fed --fed-size 2M"));
        Ledger::new(3 * MIB)
    });
    let start = |(name, ledger)| Load::start(&daemon, name, ledger, 2);
    let mut loads: Vec<_> = names.into_iter().zip(&ledgers).map(start).collect();
    for load in loads.iter_mut() {
        load.advance(100);
    }
    daemon.admin("link ram --fed a.fed");
    // Two links at once, each of which would move its group to the other's thread.
    std::thread::scope(|scope| {
        scope.spawn(|| daemon.admin("link b --fed c.fed"));
        scope.spawn(|| daemon.admin("link c --fed b.fed"));
    });
    daemon.admin("link a --fed b.fed");
    assert_eq!(daemon.log().matches("moving the group").count(), 3);
    for mut load in loads {
        load.advance(100);
        load.finish();
    }
    for (name, ledger) in names.iter().zip(&ledgers) {
        ledger.verify(&daemon, name);
    }
    daemon.remove("ram");
    daemon.stop();
    daemon.start_again();
    for (name, ledger) in names[..3].iter().zip(&ledgers) {
        ledger.verify(&daemon, name);
    }
}

#[test]
fn groups_merge_under_load_on_uring() {
    groups_merge_under_load("uring");
}

#[test]
fn groups_merge_under_load_on_threads() {
    groups_merge_under_load("threads");
}

#[test]
fn the_state_file_never_lacks_a_volume_that_is_moving() {
    let site = Site::new();
    let server = Nbdkit::start(&site, "slow", "--filter=delay memory 1M delay-open=1");
    let daemon =
        Daemon::start(&site, "--reactors 2 --name host --bed mem:1M --fed fed --fed-size 2M");
    daemon.admin(&format!("create mover --bed {}", server.uri));
    // These go to each thread in turn, so the second is on the one that the mover leaves.
    daemon.admin("create filler --bed mem:1M");
    daemon.admin("create saver --bed mem:1M");
    let mut link = Process::spawn(quiet(&mut daemon.command("admvdisk", "link mover --fed fed")));
    for turn in 0.. {
        daemon.admin(&format!("modify saver --read-retention {}", turn % 2 + 2));
        let state = std::fs::read_to_string(daemon.state_dir().join("state")).unwrap();
        assert_eq!(state.matches("\"mover\"").count(), 1);
        if link.exited().is_some() {
            break;
        }
    }
    assert!(link.wait().success() && daemon.log().contains("moving the group"));
}

#[test]
fn names_and_devices_are_unique_across_threads() {
    let site = Site::new();
    let server = Nbdkit::start(&site, "server", "memory 4M");
    let remote = &server.uri;
    site.sparse("bed", 4 * MIB);
    let daemon = Daemon::start(&site, "--reactors 4 --name a --bed bed --fed fed --fed-size 2M");
    daemon.admin(&format!("create b --bed {remote}"));
    daemon.admin("create c --bed mem:4M");
    daemon.admvdisk("create a --bed mem:1M").fails_with("exists already");
    daemon.admvdisk("rename c b").fails_with("exists already");
    std::fs::hard_link(site.path("bed"), site.path("alias")).unwrap();
    for (operation, user) in [
        ("create d --bed alias".into(), "a"),
        ("create d --bed fed".into(), "a"),
        (format!("create d --bed {remote}"), "b"),
        (format!("link c --fed {remote} --force"), "b"),
        (format!("link a --fed fed --mirror {remote} --force"), "b"),
        (format!("dual c --to {remote} --force"), "b"),
    ] {
        daemon.admvdisk(&operation).fails_with(&format!("in use by volume {user}"));
    }
    let winners = std::thread::scope(|scope| {
        let racers =
            [(); 4].map(|()| scope.spawn(|| daemon.admvdisk("create e --bed mem:1M").code));
        racers.map(|racer| racer.join().unwrap()).iter().filter(|&&code| code == Some(0)).count()
    });
    assert_eq!(winners, 1);
}

#[test]
fn equal_memory_devices_are_distinct_unless_named_by_number() {
    let site = Site::new();
    let daemon = Daemon::start(&site, "--name a --bed mem:4M --fed mem:2M");
    daemon.admin("create b --bed mem:4M --fed mem:2M");
    daemon.connect("a").write_fua(0, &[7; 4096]).unwrap();
    assert_eq!(daemon.connect("b").read(0, 4096).unwrap(), [0; 4096]);
    let fed = daemon.stat("a")["feds"][0]["fed"].as_str().unwrap().to_owned();
    daemon.admin(&format!("link b --fed {fed}"));
    daemon.admvdisk("unlink b --fed mem:2M").fails_with("could mean");
    daemon.admin(&format!("unlink b --fed {fed}"));
    daemon.admin("unlink b --fed mem:2M");
    daemon.assert_starts_with("a", &[7; 4096]);
}
