//! Where the daemon keeps its state and sockets when nobody says.

use std::env;
use std::path::{self, PathBuf};

use nix::unistd::geteuid;
use vdm_protocol::client::default_runtime_dir;

#[derive(Debug, PartialEq, Eq)]
pub struct Paths {
    /// Absolute.
    pub state_dir: PathBuf,
    /// Holds the sockets that have no path of their own.
    pub socket_dir: PathBuf,
}

impl Paths {
    /// A daemon with a state directory of its own keeps its sockets there, away from the usual one's.
    pub fn new(state_dir: Option<PathBuf>) -> Self {
        let default = default_state_dir();
        let given = state_dir.map(|dir| path::absolute(&dir).unwrap_or(dir));
        match given.filter(|dir| *dir != default) {
            Some(dir) => Self { state_dir: dir.clone(), socket_dir: dir },
            None => Self { state_dir: default, socket_dir: default_runtime_dir() },
        }
    }
}

fn default_state_dir() -> PathBuf {
    let absolute = |name| env::var_os(name).map(PathBuf::from).filter(|dir| dir.is_absolute());
    let own = absolute("XDG_STATE_HOME").or_else(|| Some(absolute("HOME")?.join(".local/state")));
    own.filter(|_| !geteuid().is_root()).unwrap_or("/var/lib".into()).join("vdmcache")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_default_state_directory_goes_with_the_default_sockets() {
        assert_eq!(Paths::new(None).socket_dir, default_runtime_dir());
        assert_eq!(Paths::new(Some(default_state_dir())), Paths::new(None));
        let own = Paths::new(Some("own".into()));
        assert_eq!(own.socket_dir, env::current_dir().unwrap().join("own"));
    }
}
