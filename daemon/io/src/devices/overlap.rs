//! Whether two descriptions lead to some of the same bytes. These calls block.

use std::net::{IpAddr, ToSocketAddrs};
use std::path::Path;

use super::file::{Status, mapped_layers};
use super::{DeviceSpec, NbdAddress};

impl DeviceSpec {
    /// Whether the system shows that a write to one of the two could change the other. Neither is
    /// opened, since a server may take only one connection in its life.
    pub fn overlaps(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::File(one) | Self::Pmem(one), Self::File(other) | Self::Pmem(other)) => {
                let others = mapped_layers(other);
                is_same_place(one, other)
                    || mapped_layers(one)
                        .iter()
                        .any(|one| others.iter().any(|other| one.overlaps(other)))
            }
            (Self::Nbd(one), Self::Nbd(other)) => {
                one.export == other.export && one.address.leads_to(&other.address)
            }
            (Self::Rbd(one), Self::Rbd(other)) => one.is_same_image(other),
            // Hercules images may share a base file, and lock what they change.
            _ => self == other,
        }
    }
}

impl NbdAddress {
    /// Whether both are ways to reach one listening socket.
    pub fn leads_to(&self, other: &Self) -> bool {
        match (self, other) {
            _ if self == other => true,
            (Self::Unix(one), Self::Unix(other)) => is_same_place(one, other),
            (Self::Tcp { host, port }, Self::Tcp { host: other_host, port: other_port })
                if port == other_port =>
            {
                let others = addresses(other_host);
                addresses(host).iter().any(|address| others.contains(address))
            }
            _ => false,
        }
    }
}

fn addresses(host: &str) -> Vec<IpAddr> {
    let found = (host, 0).to_socket_addrs().into_iter().flatten();
    found.map(|address| address.ip().to_canonical()).collect()
}

/// Whether both paths lead to one file, or will once it has been made.
fn is_same_place(one: &Path, other: &Path) -> bool {
    match (Status::at(one), Status::at(other)) {
        (Ok(one), Ok(other)) => one.inode == other.inode,
        _ => destination(one).is_some_and(|place| Some(place) == destination(other)),
    }
}

/// The directory and name at which a missing file would be made.
fn destination(path: &Path) -> Option<((u64, u64), std::ffi::OsString)> {
    const LINKS_MAX: usize = 40;
    let mut path = path.to_owned();
    for _ in 0..LINKS_MAX {
        let Ok(target) = path.read_link() else { break };
        path = path.parent()?.join(target);
    }
    Some((Status::at(path.parent()?).ok()?.inode, path.file_name()?.to_owned()))
}
