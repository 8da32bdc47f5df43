//! Tagged fields, so that a directory page can gain one without a new format.
//!
//! A field is a 16-bit tag, a 16-bit length and that many bytes. A tag of zero ends the list.

use super::FormatError;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag(u16);

impl Tag {
    const REQUIRED: u16 = 1 << 15;

    /// A program that does not know this field may go on, and drops it.
    pub const fn optional(number: u16) -> Self {
        Self(number)
    }

    /// A program that does not know this field must refuse the FED.
    pub const fn required(number: u16) -> Self {
        Self(number | Self::REQUIRED)
    }
}

pub const FIELD_HEADER_BYTES: usize = 4;

pub struct FieldWriter<'a>(pub &'a mut [u8]);

impl FieldWriter<'_> {
    /// How long the next value may be.
    pub fn room(&self) -> usize {
        self.0.len().saturating_sub(FIELD_HEADER_BYTES)
    }

    /// An empty value is left out. Each field has a limit that its owner keeps, so the value fits.
    pub fn put(&mut self, tag: Tag, value: &[u8]) {
        if value.is_empty() {
            return;
        }
        let field = self.0.split_off_mut(..FIELD_HEADER_BYTES + value.len()).expect("it fits");
        field[..2].copy_from_slice(&tag.0.to_le_bytes());
        field[2..4].copy_from_slice(&(value.len() as u16).to_le_bytes());
        field[4..].copy_from_slice(value);
    }
}

/// The fields that have not been taken yet.
pub struct Fields<'a>(Vec<(Tag, &'a [u8])>);

impl<'a> Fields<'a> {
    pub fn parse(mut bytes: &'a [u8]) -> Option<Self> {
        let mut fields = Vec::new();
        while let Some(&[tag0, tag1, length0, length1]) = bytes.split_off(..FIELD_HEADER_BYTES) {
            let tag = u16::from_le_bytes([tag0, tag1]);
            if tag == 0 {
                break;
            }
            let length = usize::from(u16::from_le_bytes([length0, length1]));
            fields.push((Tag(tag), bytes.split_off(..length)?));
        }
        Some(Self(fields))
    }

    /// Empty if the field is absent.
    pub fn take(&mut self, tag: Tag) -> &'a [u8] {
        let index = self.0.iter().position(|field| field.0 == tag);
        index.map_or(&[], |index| self.0.remove(index).1)
    }

    /// Refuses a required field that nobody took.
    pub fn finish(self) -> Result<(), FormatError> {
        match self.0.iter().find(|(tag, _)| tag.0 & Tag::REQUIRED != 0) {
            Some((tag, _)) => Err(FormatError::UnknownFeature(tag.0.into())),
            None => Ok(()),
        }
    }
}
