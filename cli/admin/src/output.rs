//! The one way to stdout and stderr, so that nothing reaches a terminal unescaped.

use std::fmt::Display;
use std::io::{self, Write};

use serde::Serialize;
use serde_json::json;
use vdm_protocol::text::{escape, is_unsafe};

use crate::error::Error;
use crate::terminal;

pub struct Output<'a> {
    stdout: &'a mut dyn Write,
    pub json: bool,
    printed: bool,
    closed: bool,
}

impl<'a> Output<'a> {
    pub fn new(stdout: &'a mut dyn Write, json: bool) -> Self {
        Self { stdout, json, printed: false, closed: false }
    }

    /// The reader has gone, as `head` does. That is no failure, but a repeating report should end.
    pub fn is_closed(&self) -> bool {
        self.closed
    }

    /// Prints `value` under `--json`, and `text` otherwise.
    pub fn report(&mut self, value: &impl Serialize, text: impl Display) -> Result<(), Error> {
        if self.json {
            self.write_json(serde_json::to_string_pretty(value))
        } else {
            self.text(text)
        }
    }

    pub fn json_line(&mut self, value: &impl Serialize) -> Result<(), Error> {
        self.write_json(serde_json::to_string(value))
    }

    pub fn text(&mut self, text: impl Display) -> Result<(), Error> {
        let text = text.to_string();
        let wrapped = |line| terminal::wrap(&escape(line), terminal::width()) + "\n";
        let lines: String = text.lines().map(wrapped).collect();
        self.write(&lines)
    }

    fn write_json(&mut self, json: serde_json::Result<String>) -> Result<(), Error> {
        let mut safe = String::new();
        for c in json.map_err(|error| Error::Output(error.into()))?.chars() {
            // serde_json has escaped those below the space, but not the rest.
            if c > ' ' && is_unsafe(c) {
                safe += &format!("\\u{:04x}", u32::from(c));
            } else {
                safe.push(c);
            }
        }
        self.write(&(safe + "\n"))
    }

    fn write(&mut self, text: &str) -> Result<(), Error> {
        self.printed = true;
        match self.stdout.write_all(text.as_bytes()).and_then(|()| self.stdout.flush()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => self.closed = true,
            result => result.map_err(Error::Output)?,
        }
        Ok(())
    }

    /// Reports a failure, and gives the exit status.
    pub fn finish(&mut self, program: &str, result: Result<(), Error>) -> u8 {
        let Err(error) = result else { return 0 };
        let message = error.to_string();
        let line = format!("{program}: {}", escape(&message));
        let _ =
            writeln!(io::stderr(), "{}", terminal::wrap(&line, terminal::width_of(io::stderr())));
        if self.json && !self.printed {
            let _ = self.json_line(&json!({ "error": message, "errno": error.errno() }));
        }
        error.exit_status()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_is_harmless_on_a_terminal_and_keeps_its_value() {
        let hostile = "a\x1b[2J\u{9b}\x7f\u{202e}\n";
        let mut stdout = Vec::new();
        Output::new(&mut stdout, true).report(&hostile, "").unwrap();
        let printed = String::from_utf8(stdout).unwrap();
        assert!(!printed.trim_end().contains(is_unsafe), "{printed:?}");
        assert_eq!(serde_json::from_str::<String>(&printed).unwrap(), hostile);
    }

    #[test]
    fn a_closed_pipe_is_no_failure_but_a_full_disk_is() {
        let (_, mut pipe) = io::pipe().unwrap();
        let mut output = Output::new(&mut pipe, false);
        assert!(output.text("x").is_ok() && output.is_closed());
        let mut full: &mut [u8] = &mut [];
        assert!(matches!(Output::new(&mut full, false).text("x"), Err(Error::Output(_))));
    }
}
