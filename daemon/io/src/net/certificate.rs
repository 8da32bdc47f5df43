//! The names by which a verified X.509 certificate can be allowed in.

use ring::digest::{SHA256, digest};
use x509_cert::attr::AttributeTypeAndValue;
use x509_cert::certificate::{CertificateInner, Raw, Version};
use x509_cert::der::oid::db::rfc4519::{C, CN, L, O, OU, ST};
use x509_cert::der::{Decode, Tag, Tagged};

/// Read leniently, since it is for the verifier to refuse a certificate.
pub(super) type Certificate = CertificateInner<Raw>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerCertificate {
    /// Such as `O=Example,CN=alice`, in the certificate's order, with no control characters.
    pub subject: String,
    /// `None` unless the subject has exactly one, in plain text.
    pub common_name: Option<String>,
    /// The SHA-256 of the whole certificate, in lower-case hexadecimal.
    pub fingerprint: String,
}

impl PeerCertificate {
    pub(super) fn of(der: &[u8]) -> Self {
        let certificate = parse(der);
        let attributes =
            certificate.iter().flat_map(|whole| whole.tbs_certificate().subject().iter());
        Self {
            subject: attributes.map(describe).collect::<Vec<_>>().join(","),
            common_name: certificate.as_ref().and_then(common_name),
            fingerprint: hex(digest(&SHA256, der).as_ref()),
        }
    }
}

pub(super) fn parse(der: &[u8]) -> Option<Certificate> {
    Certificate::from_der(der).ok()
}

/// Such a certificate has no extensions, and rustls does not read it.
pub(super) fn is_version_1(certificate: &Certificate) -> bool {
    let signed = certificate.tbs_certificate();
    signed.version() == Version::V1 && signed.extensions().is_none()
}

pub(super) fn common_name(certificate: &Certificate) -> Option<String> {
    let subject = certificate.tbs_certificate().subject();
    match subject.iter().filter(|attribute| attribute.oid == CN).collect::<Vec<_>>()[..] {
        [only] => text(only).map(String::from),
        _ => None,
    }
}

fn text(attribute: &AttributeTypeAndValue) -> Option<&str> {
    let is_text =
        matches!(attribute.value.tag(), Tag::Utf8String | Tag::PrintableString | Tag::Ia5String);
    str::from_utf8(attribute.value.value())
        .ok()
        .filter(|text| is_text && !text.contains(char::is_control))
}

/// Escaped, so that one attribute's value cannot pass for two attributes.
fn describe(attribute: &AttributeTypeAndValue) -> String {
    let labels = [(CN, "CN"), (C, "C"), (L, "L"), (ST, "ST"), (O, "O"), (OU, "OU")];
    let label = match labels.iter().find(|(oid, _)| *oid == attribute.oid) {
        Some(&(_, label)) => label.into(),
        None => hex(attribute.oid.as_bytes()),
    };
    let value = match text(attribute) {
        Some(text) => text.replace('\\', "\\\\").replace(',', "\\,").replace('#', "\\#"),
        None => format!("#{}", hex(attribute.value.value())),
    };
    format!("{label}={value}")
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
