//! The options that both programs take, and the parser of those that name a device.

use std::io::Write;
use std::path::PathBuf;

use clap::Args;
use vdm_io::{DeviceSpec, SpecError};
use vdm_protocol::client::{Client, ClientError, find_control_path};

use crate::error::Error;
use crate::output::Output;

#[derive(Args)]
pub struct CommonOptions {
    /// The daemon's control socket [default: $VDM_CONTROL, your own daemon's, or the system's]
    #[arg(long, global = true, value_name = "PATH", display_order = 100)]
    control: Option<PathBuf>,
    /// Print one JSON value
    #[arg(long, global = true, display_order = 101)]
    json: bool,
}

impl CommonOptions {
    pub fn control_path(&self) -> PathBuf {
        find_control_path(self.control.as_deref())
    }

    pub fn connect(&self) -> Result<Client, ClientError> {
        Client::connect(self.control_path())
    }

    /// Gives `work` the chosen kind of output, reports its failure, and gives the exit status.
    pub fn run(
        &self,
        program: &str,
        stdout: &mut dyn Write,
        work: impl FnOnce(&mut Output) -> Result<(), Error>,
    ) -> u8 {
        let mut output = Output::new(stdout, self.json);
        let result = work(&mut output);
        output.finish(program, result)
    }
}

/// The daemon has another working directory, so it gets the text with absolute paths.
pub fn device(text: &str) -> Result<String, SpecError> {
    Ok(text.parse::<DeviceSpec>()?.canonical())
}
