//! Leaves a supervisor running for a volume that has just been connected.

use std::io::{self, BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use vdm_protocol::name::VolumeName;

const SYSTEM_CONTROL: &str = "/run/vdmcache/control.sock";

/// `template` names the packaged unit, such as `vdmcache-attach`.
pub fn supervisor(template: &str, name: &VolumeName, control: &Path) -> io::Result<()> {
    if start_unit(&format!("{template}@{name}.service"), control) { Ok(()) } else { spawn(name) }
}

/// The packaged unit outlives the login session, and is stopped before the daemon at shutdown.
fn start_unit(unit: &str, control: &Path) -> bool {
    let systemctl = |args: &[&str]| {
        let mut command = Command::new("systemctl");
        command.args(args).stdout(Stdio::null()).stderr(Stdio::null());
        command.status().is_ok_and(|status| status.success())
    };
    // The unit would start a second daemon beside one that was started by hand.
    control == Path::new(SYSTEM_CONTROL)
        && systemctl(&["is-active", "vdmcached.service"])
        && systemctl(&["start", unit])
}

fn spawn(name: &VolumeName) -> io::Result<()> {
    let mut child = Command::new(std::env::current_exe()?)
        .args(["attach", name.as_str(), "--foreground"])
        // It must hold no terminal, pipe or mount, and be out of reach of the terminal's signals.
        .current_dir("/")
        .process_group(0)
        .env_remove("NOTIFY_SOCKET")
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()?;
    // It prints its one line when it is on watch.
    let mut stdout = BufReader::new(child.stdout.take().expect("it is piped"));
    if stdout.read_line(&mut String::new())? == 0 {
        return Err(io::Error::other(format!("it ended with {}", child.wait()?)));
    }
    Ok(())
}
