//! What an operation says that it did, and what it destroyed.

use serde::Serialize;
use vdm_protocol::control::{ByteRange, Loss};
use vdm_protocol::text::escape;

use crate::error::Error;
use crate::output::Output;
use crate::show::size;

#[derive(Serialize)]
pub struct Outcome {
    pub message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub loss: Option<Loss>,
}

impl Outcome {
    pub fn new(message: String) -> Self {
        Self { message, loss: None }
    }

    pub fn noting(self, condition: bool, note: &str) -> Self {
        if condition { Self { message: format!("{} {note}", self.message), ..self } } else { self }
    }

    pub fn losing(self, loss: Loss, was_allowed: bool) -> Self {
        let places: Vec<_> = (loss.ranges.iter())
            .map(|ByteRange { offset_bytes, length_bytes }| {
                format!("{offset_bytes}+{length_bytes}")
            })
            .collect();
        let note = match loss.dirty_bytes {
            Some(0) => "No data was lost.".to_owned(),
            Some(bytes) => format!("LOST: {} of writes that had not reached the BED.", size(bytes)),
            None => {
                "LOST: any writes that had not reached the BED; how many is unknown.".to_owned()
            }
        };
        let lost = loss.dirty_bytes != Some(0);
        Self { loss: Some(loss), ..self }
            .noting(lost || was_allowed, &note)
            .noting(!places.is_empty(), &format!("The first lost bytes are {}.", places.join(", ")))
            .noting(lost, "Check the file system before you use it.")
    }

    pub fn print(self, output: &mut Output) -> Result<(), Error> {
        output.report(&self, escape(&self.message))
    }
}
