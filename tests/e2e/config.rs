//! The configuration file, reloads, TLS and who gets in.

use std::os::unix::fs::MetadataExt;
use std::process::Command;

use crate::support::*;

fn tcp_listener(daemon: &Daemon) -> String {
    let info = daemon.admvdisk("--json info").json();
    info["listeners"].as_array().unwrap().last().unwrap().as_str().unwrap().into()
}

#[test]
fn a_mistake_in_the_file_stops_the_start() {
    let site = Site::new();
    site.write("config", "\u{feff}reactors = 1\r\n\r\nio_engin = \"auto\"\r\n");
    Launch::new(&site, "--config config").fails_with("line 3: unknown field `io_engin`");
    Launch::new(&site, "--config absent").fails_with("absent");
    Launch::new(&site, "--config /dev/zero").fails_with("over 1 MiB");
}

#[test]
fn a_reload_applies_what_it_can_and_a_bad_file_changes_nothing() {
    let site = Site::new();
    site.write("config", "");
    let mut daemon = Daemon::start(&site, "--config config --bed mem:4M --fed mem:2M");
    let mut early = daemon.connect("disk");

    site.write("config", "runtype = 'none'\nreactors = 7\n[exports.disk]\nread_only = true\n[limits]\nconnections = 2");
    daemon.reload("restart to apply reactors");
    wait_until("the run type changes", || daemon.stat("disk")["effective_runtype"] == "none");
    early.write(0, &[1; 512]).unwrap();
    let mut late = daemon.connect("disk");
    assert_eq!(late.write(0, &[2; 512]), Err(NbdError::EPERM));
    assert!(Client::connect(&daemon.nbd_path(), "disk").is_err());
    daemon.admvdisk("rename disk open").fails_with("[exports.\"open\"]");
    drop((early, late));

    site.write("config", "[exports.disk]\nread_only = false\nalow = []");
    daemon.reload("keeping the old settings");
    assert!(daemon.log().contains("line 3"));
    let connect = || Client::connect(&daemon.nbd_path(), "disk");
    wait_until("there is room for a reader", || connect().is_ok_and(|client| client.read_only));

    site.write("config", "[exports.disk]\nallow = ['uid:4242']\n[exports.typo]");
    daemon.reload("[exports.typo]");
    assert!(matches!(Client::connect(&daemon.nbd_path(), "disk"), Err(NbdError::Refused(_))));
    wait_until("the run type is back", || daemon.stat("disk")["effective_runtype"] == "real");
}

#[test]
fn tcp_on_loopback_needs_no_tls() {
    let site = Site::new();
    let daemon = Daemon::start(&site, "--listen 127.0.0.1:0 --bed mem:1M");
    let size = tool("nbdinfo", &["--size", &format!("nbd://{}", tcp_listener(&daemon))]).succeeds();
    assert_eq!(size.trim(), "1048576");
}

/// Makes an authority, a server and a client in `dir`, under the names that libnbd and qemu expect.
fn make_certificates(site: &Site, dir: &str) {
    std::fs::create_dir_all(site.path(dir)).unwrap();
    for (name, options) in [
        ("ca", "-addext keyUsage=keyCertSign"),
        ("server", "-addext subjectAltName=IP:127.0.0.1"),
        ("client", "-addext subjectAltName=DNS:client.test"),
    ] {
        let signed = "-CA ca-cert.pem -CAkey ca-key.pem -addext basicConstraints=critical,CA:FALSE";
        let signed = if name == "ca" { "" } else { signed };
        let line = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} \
             -keyout {name}-key.pem -out {name}-cert.pem {options} {signed}"
        );
        run(Command::new("openssl").args(line.split_whitespace()).current_dir(site.path(dir)))
            .succeeds();
    }
}

#[test]
fn tls_admits_only_known_clients_and_a_reload_replaces_the_certificates() {
    let site = Site::new();
    make_certificates(&site, "pki");
    let config = "[tls]\ncertificate = 'pki/server-cert.pem'\nkey = 'pki/server-key.pem'\n\
                  client_ca = 'pki/ca-cert.pem'\n[exports.disk]\nallow = ['cert:client']";
    site.write("config", config);
    let mut daemon = Daemon::start(&site, "--config config --listen 127.0.0.1:0 --bed mem:4M");
    let address = tcp_listener(&daemon);
    let qemu = |dir: &str, command: &str| {
        let (host, port) = address.split_once(':').unwrap();
        let credentials = format!("tls-creds-x509,id=tls,endpoint=client,dir={}", site.path(dir));
        let image = format!("driver=nbd,host={host},port={port},export=disk,tls-creds=tls");
        tool("qemu-io", &["--object", &credentials, "--image-opts", &image, "-c", command])
    };
    qemu("pki", "write -P 5 0 1M").succeeds();
    tool("nbdinfo", &[&format!("nbd://{address}/disk")]).fails_with("TLS");
    std::fs::create_dir(site.path("anonymous")).unwrap();
    site.write("anonymous/ca-cert.pem", site.read("pki/ca-cert.pem"));
    assert_eq!(qemu("anonymous", "read 0 512").code, Some(1));

    let bed =
        format!("--bed nbds://{address}/disk?tls-certificates={} --fed mem:2M", site.path("pki"));
    Launch::new(&site, &bed).named("front").start().assert_starts_with("disk", &[5; 4096]);

    site.rename("pki", "old");
    daemon.reload("keeping the old settings");
    qemu("old", "read -P 5 0 1M").succeeds();
    make_certificates(&site, "pki");
    daemon.reload("reloaded");
    qemu("pki", "read -P 5 0 1M").succeeds();
    assert_eq!(qemu("old", "read 0 512").code, Some(1));
}

#[test]
fn a_group_can_be_given_the_nbd_socket() {
    let site = Site::new();
    Launch::new(&site, "--socket-group no-such-group").fails_with("no group");
    let group = nix::unistd::Group::from_gid(nix::unistd::getegid()).unwrap().unwrap();
    let daemon = Daemon::start(&site, &format!("--socket-group {}", group.name));
    let socket = daemon.nbd_path().metadata().unwrap();
    assert_eq!((socket.mode() & 0o777, socket.gid()), (0o660, group.gid.as_raw()));
}
