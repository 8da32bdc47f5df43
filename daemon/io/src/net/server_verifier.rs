//! Decides whether a server's certificate is to be trusted, as libnbd and qemu would.
//!
//! The web's rules apply, with three additions for the certificates that people make for a storage
//! server of their own:
//!
//! - One that lists no names is for the host in its common name.
//! - One of X.509 version 1, as `openssl x509 -req` makes them, may be signed by an authority directly.
//! - One that is itself among the authorities stands for itself.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{CertificateDer, ServerName, SignatureVerificationAlgorithm, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_cert::der::Encode;
use x509_cert::der::asn1::Any;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{NameConstraints, SubjectAltName};
use x509_cert::spki::{AlgorithmIdentifierOwned, SubjectPublicKeyInfoOwned};

use super::certificate::{Certificate, common_name, is_version_1, parse};

#[derive(Debug)]
pub struct Authorities {
    pub roots: Arc<RootCertStore>,
    pub certificates: Vec<CertificateDer<'static>>,
}

#[derive(Debug)]
pub struct ServerVerifier {
    /// With none, any certificate will do.
    pub authorities: Option<Authorities>,
    pub algorithms: WebPkiSupportedAlgorithms,
}

/// An algorithm's identifier as rustls gives it, without the sequence around it.
fn identifier(algorithm: &AlgorithmIdentifierOwned) -> Vec<u8> {
    Any::encode_from(algorithm).map(|encoded| encoded.value().to_vec()).unwrap_or_default()
}

fn is_signed_by<'a>(
    key: &SubjectPublicKeyInfoOwned,
    algorithms: impl IntoIterator<Item = &'a &'static dyn SignatureVerificationAlgorithm>,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let (kind, key) = (identifier(&key.algorithm), key.subject_public_key.raw_bytes());
    algorithms.into_iter().any(|algorithm| {
        *algorithm.public_key_alg_id() == kind
            && algorithm.verify_signature(key, message, signature).is_ok()
    })
}

fn check_dates(certificate: &Certificate, now: UnixTime) -> Result<(), Error> {
    let validity = certificate.tbs_certificate().validity();
    if now.as_secs() < validity.not_before.to_unix_duration().as_secs() {
        return Err(CertificateError::NotValidYet.into());
    }
    if now.as_secs() > validity.not_after.to_unix_duration().as_secs() {
        return Err(CertificateError::Expired.into());
    }
    Ok(())
}

fn lists_names(certificate: &Certificate) -> bool {
    let is_host =
        |name: &GeneralName| matches!(name, GeneralName::DnsName(_) | GeneralName::IpAddress(_));
    match certificate.tbs_certificate().get_extension::<SubjectAltName>() {
        Ok(listed) => listed.is_some_and(|(_, names)| names.0.iter().any(is_host)),
        Err(_) => true,
    }
}

fn constrains_names(authority: &Certificate) -> bool {
    !matches!(authority.tbs_certificate().get_extension::<NameConstraints>(), Ok(None))
}

/// A `*` stands for the first label, if at least two follow.
fn is_name_for(pattern: &str, host: &str) -> bool {
    match (pattern.strip_prefix("*."), host.split_once('.')) {
        (Some(domain), Some((_, rest))) => {
            domain.contains('.') && domain.eq_ignore_ascii_case(rest)
        }
        _ => pattern.eq_ignore_ascii_case(host),
    }
}

impl Authorities {
    fn issuers_of(&self, certificate: &Certificate) -> Vec<Certificate> {
        let issuer = certificate.tbs_certificate().issuer();
        let all = self.certificates.iter().filter_map(|der| parse(der));
        all.filter(|authority| authority.tbs_certificate().subject() == issuer).collect()
    }

    /// An authority's limits are checked against listed names only, so a common name would evade them.
    fn any_constrains(
        &self,
        certificate: &Certificate,
        intermediates: &[CertificateDer<'_>],
    ) -> bool {
        let constrained = |certificate| self.issuers_of(certificate).iter().any(constrains_names);
        let Some(chain) = intermediates.iter().map(|der| parse(der)).collect::<Option<Vec<_>>>()
        else {
            return true;
        };
        constrained(certificate)
            || chain.iter().any(|link| constrains_names(link) || constrained(link))
    }
}

impl ServerVerifier {
    fn check_issuer(
        &self,
        authorities: &Authorities,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), Error> {
        match parse(der) {
            Some(certificate) if authorities.certificates.contains(der) => {
                check_dates(&certificate, now)
            }
            Some(certificate) if is_version_1(&certificate) => {
                let signed = certificate
                    .tbs_certificate()
                    .to_der()
                    .or(Err(CertificateError::BadEncoding))?;
                let kind = identifier(certificate.signature_algorithm());
                let is_signer = |authority: &Certificate| {
                    let key = authority.tbs_certificate().subject_public_key_info();
                    let algorithms = self
                        .algorithms
                        .all
                        .iter()
                        .filter(|known| *known.signature_alg_id() == kind);
                    is_signed_by(key, algorithms, &signed, certificate.signature().raw_bytes())
                };
                if !authorities.issuers_of(&certificate).iter().any(is_signer) {
                    return Err(CertificateError::UnknownIssuer.into());
                }
                check_dates(&certificate, now)
            }
            _ => verify_server_cert_signed_by_trust_anchor(
                &ParsedCertificate::try_from(der)?,
                &authorities.roots,
                intermediates,
                now,
                self.algorithms.all,
            ),
        }
    }
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        server_name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(authorities) = &self.authorities else {
            return Ok(ServerCertVerified::assertion());
        };
        self.check_issuer(authorities, der, intermediates, now)?;
        match parse(der).filter(|certificate| !lists_names(certificate)) {
            None => verify_server_name(&ParsedCertificate::try_from(der)?, server_name)?,
            Some(certificate) => {
                let name = common_name(&certificate).unwrap_or_default();
                if !matches!(server_name, ServerName::DnsName(host) if is_name_for(&name, host.as_ref()))
                    || authorities.any_constrains(&certificate, intermediates)
                {
                    let (expected, presented) =
                        (server_name.to_owned(), vec![format!("CN={name}")]);
                    return Err(
                        CertificateError::NotValidForNameContext { expected, presented }.into()
                    );
                }
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(certificate) = parse(der).filter(is_version_1) else {
            return rustls::crypto::verify_tls12_signature(message, der, signed, &self.algorithms);
        };
        let schemes = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let algorithms = schemes.flat_map(|(_, algorithms)| *algorithms);
        let key = certificate.tbs_certificate().subject_public_key_info();
        if !is_signed_by(key, algorithms, message, signed.signature()) {
            return Err(CertificateError::BadSignature.into());
        }
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        der: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(certificate) = parse(der).filter(is_version_1) else {
            return rustls::crypto::verify_tls13_signature(message, der, signed, &self.algorithms);
        };
        let key = certificate.tbs_certificate().subject_public_key_info().to_der();
        let key = key.or(Err(CertificateError::BadEncoding))?.into();
        rustls::crypto::verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_wildcard_covers_one_label() {
        assert!(super::is_name_for("*.store.example", "A.Store.example"));
        for (pattern, host) in
            [("*.store.example", "a.b.store.example"), ("*.example", "a.example"), ("", "a")]
        {
            assert!(!super::is_name_for(pattern, host), "{pattern} {host}");
        }
    }
}
