//! Any trace as plain CSV, for other tools to replay.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use vdm_protocol::trace::Op;

use crate::error::SimError;
use crate::input::Traces;
use crate::pool::{any_matches, check_patterns};

/// Several volumes get a fourth column, without which their offsets would be confused.
pub fn write_csv(
    traces: &mut Traces,
    exclude: &[String],
    path: &Path,
    standard_output: &mut dyn Write,
) -> Result<(), SimError> {
    // This finds the volumes, and any bad row before half a file has been written.
    traces.replay("reading", |_, _, _| Ok(()))?;
    check_patterns(exclude, &traces.volumes)?;
    let kept: Vec<_> = traces.volumes.iter().map(|v| !any_matches(exclude, &v.name)).collect();
    let several = kept.iter().filter(|&&kept| kept).count() > 1;

    let to_file = path != Path::new("-");
    let blame = |source: io::Error| {
        if to_file {
            SimError::Write { path: path.into(), source }
        } else {
            SimError::Output(source)
        }
    };
    let mut file = if to_file { Some(File::create(path).map_err(blame)?) } else { None };
    let mut output = BufWriter::new(match &mut file {
        Some(file) => file,
        None => standard_output,
    });
    writeln!(output, "offset,length,op{}", if several { ",volume" } else { "" }).map_err(blame)?;
    traces.replay("writing", |volumes, volume, record| {
        if kept.get(usize::from(volume)) != Some(&true) {
            return Ok(());
        }
        let op = match record.op {
            Op::Read => "read",
            Op::Write => "write",
            Op::Trim => "trim",
            Op::Zero => "zero",
            Op::Flush => "flush",
        };
        write!(output, "{},{},{op}", record.offset_bytes, record.length_bytes).map_err(blame)?;
        if several {
            let name = volumes[usize::from(volume)].name.replace('"', "\"\"");
            write!(output, ",\"{name}\"").map_err(blame)?;
        }
        writeln!(output).map_err(blame)
    })?;
    output.flush().map_err(blame)
}
