//! The names by which a verified X.509 certificate can be allowed in.

use ring::digest::{SHA256, digest};

const VERSION_TAG: u8 = 0xa0;
/// UTF8String, PrintableString and IA5String.
const TEXT_TAGS: [u8; 3] = [0x0c, 0x13, 0x16];
const COMMON_NAME: &str = "CN";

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
        let attributes = subject_attributes(der).unwrap_or_default();
        let parts: Vec<_> = attributes.iter().map(Attribute::to_text).collect();
        let mut names = attributes.iter().filter(|attribute| attribute.label == COMMON_NAME);
        Self {
            subject: parts.join(","),
            common_name: names.next().filter(|_| names.next().is_none()).and_then(Attribute::text),
            fingerprint: hex(digest(&SHA256, der).as_ref()),
        }
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

struct Attribute<'a> {
    label: String,
    value: Element<'a>,
}

impl Attribute<'_> {
    fn text(&self) -> Option<String> {
        let text = str::from_utf8(self.value.body).ok()?;
        (TEXT_TAGS.contains(&self.value.tag) && !text.contains(char::is_control))
            .then(|| text.to_owned())
    }

    /// Escaped, so that one attribute's value cannot pass for two attributes.
    fn to_text(&self) -> String {
        let value = match self.text() {
            Some(text) => text.replace('\\', "\\\\").replace(',', "\\,").replace('#', "\\#"),
            None => format!("#{}", hex(self.value.body)),
        };
        format!("{}={value}", self.label)
    }
}

struct Element<'a> {
    tag: u8,
    body: &'a [u8],
}

/// The DER elements that follow one another in `bytes`, up to the first malformed one.
fn elements(mut bytes: &[u8]) -> impl Iterator<Item = Element<'_>> {
    std::iter::from_fn(move || {
        let (&[tag, first], rest) = bytes.split_first_chunk()?;
        let (length, rest) = match first {
            0..=0x7f => (usize::from(first), rest),
            0x81..=0x83 => {
                let (digits, rest) = rest.split_at_checked(usize::from(first - 0x80))?;
                (digits.iter().fold(0, |sum, &digit| sum << 8 | usize::from(digit)), rest)
            }
            _ => return None,
        };
        let body;
        (body, bytes) = rest.split_at_checked(length)?;
        Some(Element { tag, body })
    })
}

fn subject_attributes(der: &[u8]) -> Option<Vec<Attribute<'_>>> {
    let signed = elements(elements(der).next()?.body).next()?;
    // The serial number, the algorithm, the issuer and the validity come before the subject.
    let subject = elements(signed.body).skip_while(|field| field.tag == VERSION_TAG).nth(4)?;
    let pairs = elements(subject.body).flat_map(|set| elements(set.body));
    pairs
        .map(|pair| {
            let mut parts = elements(pair.body);
            Some(Attribute { label: label(parts.next()?.body), value: parts.next()? })
        })
        .collect()
}

fn label(object_id: &[u8]) -> String {
    match object_id {
        [0x55, 4, 3] => COMMON_NAME.into(),
        [0x55, 4, 6] => "C".into(),
        [0x55, 4, 7] => "L".into(),
        [0x55, 4, 8] => "ST".into(),
        [0x55, 4, 10] => "O".into(),
        [0x55, 4, 11] => "OU".into(),
        other => hex(other),
    }
}
