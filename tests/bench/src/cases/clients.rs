//! Read hits through other clients and transports.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::thread;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use super::hits::beside_nbdkit_and_floor;
use crate::bench::{Bench, Medium};
use crate::daemon::Daemon;
use crate::link::Address;
use crate::load::Load;
use crate::peers::{self, Listener, NbdkitFile};
use crate::report::Row;
use crate::{Result, process};

pub fn fio(bench: &Bench) -> Result<Vec<Row>> {
    let rate = |address: &Address| {
        peers::fio_reads(bench, &["--ioengine=nbd", &format!("--uri={}", address.uri())])
    };
    beside_nbdkit_and_floor(bench, "4 KiB read hits by fio, depth 32", rate)
}

pub fn tcp(bench: &Bench) -> Result<Vec<Row>> {
    let listener =
        || Ok(Listener { address: Address::Tcp(Address::free_port()?), certificates: None });
    beside_nbdkit(bench, "TCP", listener, 1)
}

pub fn tls(bench: &Bench) -> Result<Vec<Row>> {
    let directory = bench.directory(Medium::Tmpfs);
    let config = make_certificates(directory)?;
    let listener = || {
        let address = Address::Tls(Address::free_port()?, config.clone());
        Ok(Listener { address, certificates: Some(directory) })
    };
    beside_nbdkit(bench, "TLS", listener, 1)
}

pub fn four_connections(bench: &Bench) -> Result<Vec<Row>> {
    beside_nbdkit(bench, "on each of four connections", || Ok(Listener::unix(bench)), 4)
}

fn beside_nbdkit<'a>(
    bench: &Bench,
    title: &str,
    listener: impl Fn() -> Result<Listener<'a>>,
    connections: usize,
) -> Result<Vec<Row>> {
    let daemon = Daemon::warm(bench, listener()?, Medium::Tmpfs)?;
    let nbdkit = NbdkitFile::start(bench, listener)?;
    let (span_bytes, turn) = (bench.span_bytes(), bench.options.turn);
    let rate = |address: &Address| {
        thread::scope(|scope| {
            let start = |_| scope.spawn(|| Load::READS.rate(address, span_bytes, turn));
            let clients: Vec<_> = (0..connections).map(start).collect();
            clients.into_iter().map(|client| client.join().expect("no panic")).sum()
        })
    };
    let mut turns = nbdkit.turns(&rate);
    turns.push(Box::new(|| daemon.hitting(|| rate(&daemon.address))));
    let rates = bench.in_turns(turns)?;
    let (ours, nbdkit) = rates.split_last().expect("one turn was added");
    let row = Row::new(format!("4 KiB read hits, depth 32, {title}"), ours, "/s");
    Ok(vec![NbdkitFile::against_best(row, nbdkit)])
}

/// Writes an authority and a server certificate under the names that nbdkit looks for.
fn make_certificates(directory: &Path) -> Result<Arc<ClientConfig>> {
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1";
    for subject in [
        "-subj /CN=authority -keyout ca-key.pem -out ca-cert.pem",
        "-subj /CN=localhost -keyout server-key.pem -out server-cert.pem \
         -CA ca-cert.pem -CAkey ca-key.pem \
         -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE",
    ] {
        let arguments = request.split(' ').chain(subject.split(' '));
        process::output(Command::new("openssl").current_dir(directory).args(arguments))?;
    }
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(directory.join("ca-cert.pem"))?)?;
    #[allow(deprecated, reason = "ring is the provider that the daemon uses")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()))
}
