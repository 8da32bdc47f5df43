//! `admvdisk export --vhost-user`. tests/guest has QEMU and a real guest.

mod broken;
mod clients;
mod machine;
mod restarts;

use std::path::PathBuf;

use crate::support::*;

/// A daemon whose volume `vm`, of 8 MiB, is exported at the socket that is returned.
fn exporting(site: &Site, arguments: &str) -> (Daemon, PathBuf) {
    site.sparse("bed", 8 * MIB);
    let daemon = Daemon::start(site, arguments);
    daemon.admin("create vm --bed bed --fed fed --fed-size 4M");
    daemon.admin("export vm --vhost-user vm.sock");
    (daemon, site.path("vm.sock").into())
}
