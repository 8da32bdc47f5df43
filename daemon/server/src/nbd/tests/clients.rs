//! Clients that others wrote: libnbd, qemu and the `nbd` crate.

use std::fs;
use std::io::{Read, Seek, SeekFrom, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use vdm_io::TlsServer;
use vdm_protocol::nbd::{ClientFlags, OptionCode, OptionReplyCode, encode_option};

use super::probe::{SIZE_BYTES, SLOW};
use super::raw::{Raw, go_bytes};
use super::rig::{Setup, export, on_both_engines};
use super::{MIB, noise};
use crate::nbd::{NbdError, Tls};

/// What the program printed: on success its output, on failure its complaint.
fn run(program: &str, arguments: &[&str]) -> Result<String, String> {
    let output = Command::new(program).args(arguments).output();
    let output = output.unwrap_or_else(|error| panic!("cannot run {program}: {error}"));
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
}

fn nbdinfo(arguments: &[&str]) -> Value {
    serde_json::from_str(&run("nbdinfo", &[&["--json"], arguments].concat()).unwrap()).unwrap()
}

fn listed(uri: &str) -> Vec<String> {
    let exports = nbdinfo(&["--list", uri])["exports"].as_array().unwrap().clone();
    exports.iter().map(|export| export["export-name"].as_str().unwrap().into()).collect()
}

fn nbdsh(script: &str) -> Result<String, String> {
    // Debian's `nbdsh` takes the first python3 on the path, which may lack the module.
    run("/usr/bin/python3", &["-m", "nbd", "-c", script])
}

#[test]
fn libnbd_sees_every_feature() {
    on_both_engines(|rig| {
        let info = nbdinfo(&[&rig.uri("")]);
        assert_eq!(info["protocol"], "newstyle-fixed");
        let expected = json!({
            "export-name": "disk", "export-size": SIZE_BYTES, "contexts": ["base:allocation"],
            "is_read_only": false, "can_cache": true, "can_df": true, "can_fast_zero": true,
            "can_flush": true, "can_fua": true, "can_multi_conn": true, "can_trim": true,
            "can_zero": true, "block_size_minimum": 512, "block_size_preferred": 4096,
            "block_size_maximum": 32 * MIB,
        });
        for (key, value) in expected.as_object().unwrap() {
            assert_eq!(&info["exports"][0][key], value, "{key}");
        }
    });
}

#[test]
fn libnbd_reads_in_one_chunk_and_maps_holes() {
    on_both_engines(|rig| {
        let script = r#"
h.add_meta_context("base:allocation")
h.connect_uri(URI)
h.pwrite(b"x" * 2**20, 2**20, nbd.CMD_FLAG_FUA)
for size in 4096, 2**21:
    h.pread_structured(size, 2**20, lambda data, at, *_: print(len(data), at, data[0]), nbd.CMD_FLAG_DF)
for flags in 0, nbd.CMD_FLAG_REQ_ONE:
    h.block_status(3 * 2**20, 0, lambda _, at, extents, error: print(extents), flags)
h.shutdown()
"#;
        let printed = nbdsh(&script.replace("URI", &format!("{:?}", rig.uri("disk")))).unwrap();
        let expected = [
            "4096 1048576 120",
            "2097152 1048576 120",
            "[1048576, 3, 1048576, 0, 1048576, 3]",
            "[1048576, 3]",
        ];
        assert_eq!(printed.lines().collect::<Vec<_>>(), expected);
    });
}

#[test]
fn what_nbdcopy_writes_on_four_connections_qemu_finds() {
    on_both_engines(|rig| {
        let image = rig.directory.path().join("image");
        fs::write(&image, [noise(3 * MIB), vec![0; MIB as usize], noise(MIB)].concat()).unwrap();
        fs::File::options().write(true).open(&image).unwrap().set_len(SIZE_BYTES).unwrap();
        let (image, uri) = (image.to_str().unwrap(), format!("nbd://127.0.0.1:{}/disk", rig.port));
        run("nbdcopy", &["--flush", "--connections=4", "--threads=4", image, &uri]).unwrap();
        run("qemu-img", &["compare", "-f", "raw", "-F", "raw", image, &uri]).unwrap();
    });
}

#[test]
fn qemu_keeps_to_the_block_sizes() {
    on_both_engines(|rig| {
        let mut arguments = vec!["-f".into(), "raw".into(), rig.uri("disk")];
        for step in ["write -P 7 {} 40M", "read -P 7 {} 40M", "write -z {} 999", "read -P 0 {} 999"]
        {
            arguments.extend(["-c".into(), step.replace("{}", &(SLOW + 3).to_string())]);
        }
        run("qemu-io", &arguments.iter().map(String::as_str).collect::<Vec<_>>()).unwrap();
    });
}

#[test]
fn the_nbd_crate_works_by_export_name() {
    on_both_engines(|rig| {
        let mut stream = UnixStream::connect(rig.socket()).unwrap();
        let export = ::nbd::client::handshake(&mut stream, b"disk").unwrap();
        assert!(export.size == SIZE_BYTES && export.send_flush && !export.readonly);
        let mut client = ::nbd::client::NbdClient::new(stream, &export);
        let (data, mut read) = (noise(8192), [0; 8192]);
        client.write_all(&data).unwrap();
        client.flush().unwrap();
        client.seek(SeekFrom::Start(0)).unwrap();
        client.read_exact(&mut read).unwrap();
        assert_eq!(data, read);
    });
}

#[test]
fn a_client_lists_and_opens_only_what_it_is_allowed() {
    let uid = nix::unistd::geteuid().as_raw();
    let exports = vec![
        export("mine", false, &[&format!("uid:{uid}")]),
        export("local", true, &[&format!("uid:{}", uid + 1), "127.0.0.0/8"]),
        export("remote", false, &["192.0.2.0/24", "cert:alice"]),
    ];
    Setup { exports, ..Setup::default() }.on_both_engines(|rig| {
        let tcp = |name| format!("nbd://127.0.0.1:{}/{name}", rig.port);
        assert_eq!(listed(&rig.uri("")), ["mine"]);
        assert_eq!(listed(&tcp("")), ["local"]);
        assert_eq!(nbdinfo(&[&tcp("local")])["exports"][0]["is_read_only"], true);
        for forbidden in [tcp("mine"), tcp("remote"), rig.uri("local")] {
            run("nbdinfo", &["--size", &forbidden]).unwrap_err();
        }
    });
}

/// Makes a directory, in the layout of libnbd and qemu, for a server and for each client.
fn make_certificates(root: &Path) {
    let script = r#"
set -e
cd "$0"
make() { openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 "$@"; }
sign() {
    directory=$1 role=$2 name=$3
    mkdir $directory
    cp ca-cert.pem $directory
    make -subj /CN=$name -keyout $directory/$role-key.pem -out $directory/$role-cert.pem \
        -CA ca-cert.pem -CAkey ca-key.pem -addext basicConstraints=CA:FALSE \
        -addext subjectAltName=DNS:$name,IP:127.0.0.1
}
make -subj /CN=authority -keyout ca-key.pem -out ca-cert.pem
sign server server localhost
sign alice client alice
sign bob client bob
mkdir nobody
cp ca-cert.pem nobody
"#;
    run("sh", &["-c", script, root.to_str().unwrap()]).unwrap();
}

/// Writes and reads under TLS with the certificates in `directory`.
fn libnbd_over_tls(port: u16, export: &str, directory: &Path) -> Result<String, String> {
    nbdsh(&format!(
        "h.set_tls(nbd.TLS_REQUIRE); h.set_tls_certificates({directory:?})\n\
         h.set_export_name({export:?}); h.connect_tcp('127.0.0.1', '{port}')\n\
         for size in 4096, 2**23: h.pwrite(b'y' * size, 0); assert h.pread(size, 0) == b'y' * size\n\
         h.shutdown()"
    ))
}

#[test]
fn required_tls_admits_only_the_named_certificate() {
    let root = tempfile::tempdir().unwrap();
    let root = root.path();
    make_certificates(root);
    let tls = Tls::Required(TlsServer::from_directory(&root.join("server"), true).unwrap());
    let exports = vec![export("open", false, &[]), export("hers", false, &["cert:alice"])];
    Setup { tls, exports, ..Setup::default() }.on_both_engines(|rig| {
        for (client, export, admitted) in [
            ("alice", "hers", true),
            ("bob", "open", true),
            ("bob", "hers", false),
            ("nobody", "open", false),
        ] {
            let outcome = libnbd_over_tls(rig.port, export, &root.join(client));
            assert_eq!(outcome.is_ok(), admitted, "{client} on {export}: {outcome:?}");
        }
        let object = format!("tls-creds-x509,id=tls,endpoint=client,dir={}/alice", root.display());
        let image =
            format!("driver=nbd,host=127.0.0.1,port={},export=hers,tls-creds=tls", rig.port);
        run("qemu-io", &["--object", &object, "--image-opts", &image, "-c", "read -P 121 0 8M"])
            .unwrap();

        let mut plain = Raw::greet(rig, ClientFlags::all());
        for (option, payload) in [(OptionCode::LIST, vec![]), (OptionCode::GO, go_bytes("open"))] {
            assert_eq!(plain.option(option, &payload).0, OptionReplyCode::ERR_TLS_REQD);
        }
        plain.send(&encode_option(OptionCode::EXPORT_NAME, b"open"));
        assert!(plain.is_closed());
    });
}

#[test]
fn optional_tls_serves_both_kinds_but_no_clear_text_after_starttls() {
    let root = tempfile::tempdir().unwrap();
    make_certificates(root.path());
    let tls = Tls::Optional(TlsServer::from_directory(&root.path().join("server"), false).unwrap());
    Setup { tls, ..Setup::default() }.on_both_engines(|rig| {
        libnbd_over_tls(rig.port, "disk", &root.path().join("nobody")).unwrap();
        assert_eq!(Raw::open(rig, "disk").read(0, 512), [b'y'; 512]);

        let mut client = Raw::greet(rig, ClientFlags::all());
        let go = encode_option(OptionCode::GO, &go_bytes("disk"));
        client.send(&[encode_option(OptionCode::STARTTLS, &[]), go].concat());
        assert_eq!(client.option_reply().0, OptionReplyCode::ACK);
        rig.await_error(|error| matches!(error, NbdError::Tls(_)));
    });
}
