//! Certificates and keys, loaded from PEM files. Directories use the file names of qemu and libnbd.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection};

use super::certificate::{is_version_1, parse};
use super::server_verifier::{Authorities, ServerVerifier};

const AUTHORITY_FILE: &str = "ca-cert.pem";

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("cannot load {what} from {path:?}: {reason}")]
    Load { what: &'static str, path: PathBuf, reason: String },
    #[error("{0:?} is not a name that a certificate can carry; set tls-hostname")]
    HostName(String),
    #[error("cannot start TLS: {0}")]
    Start(#[from] rustls::Error),
    #[error("the TLS handshake failed: {0}")]
    Handshake(io::Error),
}

fn cannot_load<E: ToString>(what: &'static str, path: &Path) -> impl Fn(E) -> TlsError {
    move |reason| TlsError::Load { what, path: path.to_owned(), reason: reason.to_string() }
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but is far lighter to build")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn load_chain(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        .and_then(|chain| if chain.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(chain) })
        .map_err(cannot_load("a PEM certificate", path))
}

fn load_key(path: &Path) -> Result<PrivateKeyDer<'static>, TlsError> {
    PrivateKeyDer::from_pem_file(path).map_err(cannot_load("a PEM private key", path))
}

fn load_authorities(path: &Path) -> Result<Authorities, TlsError> {
    let (mut roots, certificates) = (RootCertStore::empty(), load_chain(path)?);
    for certificate in &certificates {
        roots.add(certificate.clone()).map_err(cannot_load("a certificate authority", path))?;
    }
    Ok(Authorities { roots: Arc::new(roots), certificates })
}

fn load_client_identity(certificate: &Path, key: &Path) -> Result<CertifiedKey, TlsError> {
    let (chain, secret, provider) = (load_chain(certificate)?, load_key(key)?, provider());
    let identity = if parse(&chain[0]).is_some_and(|certificate| is_version_1(&certificate)) {
        // rustls cannot read it to compare the keys, which leaves that to the server.
        provider.key_provider.load_private_key(secret).map(|key| CertifiedKey::new(chain, key))
    } else {
        CertifiedKey::from_der(chain, secret, &provider)
    };
    identity.map_err(cannot_load("the certificate's key", key))
}

/// A server's identity. Cheap to clone, and usable on any thread.
#[derive(Clone, Debug)]
pub struct TlsServer(Arc<ServerConfig>);

impl TlsServer {
    /// With `client_authority`, each client must show a certificate that it signed.
    pub fn load(
        certificate: &Path,
        key: &Path,
        client_authority: Option<&Path>,
    ) -> Result<Self, TlsError> {
        let verifier = match client_authority {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(path) => WebPkiClientVerifier::builder_with_provider(
                load_authorities(path)?.roots,
                provider(),
            )
            .build()
            .map_err(cannot_load("a certificate authority", path))?,
        };
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(load_chain(certificate)?, load_key(key)?)
            .map_err(cannot_load("the certificate's key", key))?;
        // Connections are long, so resumption would save nothing.
        config.send_tls13_tickets = 0;
        Ok(Self(Arc::new(config)))
    }

    /// Loads `server-cert.pem` and `server-key.pem`, and `ca-cert.pem` to verify clients.
    pub fn from_directory(directory: &Path, verify_clients: bool) -> Result<Self, TlsError> {
        Self::load(
            &directory.join("server-cert.pem"),
            &directory.join("server-key.pem"),
            verify_clients.then(|| directory.join(AUTHORITY_FILE)).as_deref(),
        )
    }

    pub(super) fn connection(&self) -> Result<rustls::Connection, TlsError> {
        Ok(ServerConnection::new(self.0.clone())?.into())
    }
}

/// Whom a client trusts, and its own identity if it has one.
#[derive(Clone, Debug)]
pub struct TlsClient(Arc<ClientConfig>);

impl TlsClient {
    /// `identity` is a certificate and its key.
    pub fn load(authority: &Path, identity: Option<(&Path, &Path)>) -> Result<Self, TlsError> {
        Self::new(Some(load_authorities(authority)?), identity)
    }

    /// Loads `ca-cert.pem`, and `client-cert.pem` with `client-key.pem` if it is there.
    pub fn from_directory(directory: &Path) -> Result<Self, TlsError> {
        Self::with_identity_from(
            Some(load_authorities(&directory.join(AUTHORITY_FILE))?),
            directory,
        )
    }

    /// Encrypts, but takes any server's word for who it is. `directory` may hold our own identity.
    pub fn unverified(directory: Option<&Path>) -> Result<Self, TlsError> {
        match directory {
            Some(directory) => Self::with_identity_from(None, directory),
            None => Self::new(None, None),
        }
    }

    fn with_identity_from(
        authorities: Option<Authorities>,
        directory: &Path,
    ) -> Result<Self, TlsError> {
        let certificate = directory.join("client-cert.pem");
        let key = directory.join("client-key.pem");
        Self::new(authorities, certificate.exists().then_some((&*certificate, &*key)))
    }

    fn new(
        authorities: Option<Authorities>,
        identity: Option<(&Path, &Path)>,
    ) -> Result<Self, TlsError> {
        let algorithms = provider().signature_verification_algorithms;
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(ServerVerifier { authorities, algorithms }));
        Ok(Self(Arc::new(match identity {
            None => builder.with_no_client_auth(),
            Some((certificate, key)) => {
                let identity = SingleCertAndKey::from(load_client_identity(certificate, key)?);
                builder.with_client_cert_resolver(Arc::new(identity))
            }
        })))
    }

    pub(super) fn connection(&self, host_name: &str) -> Result<rustls::Connection, TlsError> {
        let name = ServerName::try_from(host_name.to_owned())
            .map_err(|_| TlsError::HostName(host_name.to_owned()))?;
        Ok(ClientConnection::new(self.0.clone(), name)?.into())
    }
}
