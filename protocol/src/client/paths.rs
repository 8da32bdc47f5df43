//! Where the daemon and its clients meet when nobody says.

use std::env;
use std::path::{Path, PathBuf};

use nix::unistd::{Uid, geteuid};

pub const CONTROL_VARIABLE: &str = "VDM_CONTROL";
const SYSTEM_RUNTIME_DIR: &str = "/run/vdmcache";
const CONTROL_SOCKET: &str = "control.sock";

/// The directory for this user's sockets.
pub fn default_runtime_dir() -> PathBuf {
    let absolute = |name| env::var_os(name).map(PathBuf::from).filter(|dir| dir.is_absolute());
    runtime_dir(geteuid(), absolute("XDG_RUNTIME_DIR"), absolute("HOME"))
}

/// Never under /tmp, where anyone could take the name first and stand in for the daemon.
fn runtime_dir(user: Uid, xdg_runtime_dir: Option<PathBuf>, home: Option<PathBuf>) -> PathBuf {
    match xdg_runtime_dir.or(home.map(|home| home.join(".local/state"))) {
        Some(dir) if !user.is_root() => dir.join("vdmcache"),
        _ => SYSTEM_RUNTIME_DIR.into(),
    }
}

/// Where this user's daemon listens by default.
pub fn default_control_path() -> PathBuf {
    default_runtime_dir().join(CONTROL_SOCKET)
}

/// The socket that a client uses: the one given, the one in `VDM_CONTROL`, that of the user's own
/// daemon if there is one, or else the system's.
pub fn find_control_path(given: Option<&Path>) -> PathBuf {
    let variable = || env::var_os(CONTROL_VARIABLE).filter(|path| !path.is_empty());
    given.map(Path::to_owned).or_else(|| variable().map(PathBuf::from)).unwrap_or_else(|| {
        let own = default_control_path();
        if own.exists() { own } else { Path::new(SYSTEM_RUNTIME_DIR).join(CONTROL_SOCKET) }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_user_has_a_directory() {
        let dir = |user, xdg: Option<&str>| {
            runtime_dir(Uid::from_raw(user), xdg.map(Into::into), Some("/home/a".into()))
        };
        assert_eq!(dir(0, Some("/run/user/0")), Path::new("/run/vdmcache"));
        assert_eq!(dir(7, Some("/run/user/7")), Path::new("/run/user/7/vdmcache"));
        assert_eq!(dir(7, None), Path::new("/home/a/.local/state/vdmcache"));
    }
}
