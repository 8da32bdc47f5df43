//! nbdkit as a BED that can be killed, stalled and made to fail.

use std::process::Command;

use super::{Process, Site, wait_until};

pub struct Nbdkit {
    pub process: Process,
    pub uri: String,
}

impl Nbdkit {
    /// Serves on the site's socket `name`. `arguments` are split at spaces.
    #[track_caller]
    pub fn start(site: &Site, name: &str, arguments: &str) -> Self {
        let socket = site.path(name);
        let _ = std::fs::remove_file(&socket);
        let pid_file = site.write(&format!("{name}.pid"), "");
        let mut command = Command::new("nbdkit");
        command.args(["--foreground", "--log=null", "--unix", &socket, "--pidfile", &pid_file]);
        let mut process =
            Process::spawn(command.args(arguments.split_whitespace()).current_dir(site.dir()));
        wait_until("nbdkit listens", || {
            assert_eq!(process.exited(), None, "nbdkit {arguments} exited");
            std::fs::metadata(&pid_file).is_ok_and(|file| file.len() > 0)
        });
        Self { process, uri: format!("nbd+unix:///?socket={socket}") }
    }
}
