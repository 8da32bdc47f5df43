//! The operations that only show things.

use serde::Serialize;
use vdm_protocol::attributes::{CacheState, Child, ChildStatus, ChildType, Progress};
use vdm_protocol::client::{Client, ClientError};
use vdm_protocol::control::{Pins, Statistic, StatsFlags, VhostUserExport};
use vdm_protocol::name::VolumeName;
use vdm_protocol::text::escape;

use super::live::describe_pins;
use super::policy;
use crate::error::Error;
use crate::output::Output;
use crate::report;
use crate::show::{count, percent, share, size, word};
use crate::snapshot::{Snapshot, hit_percentage, unless_gone};
use crate::table::{Table, row};

#[derive(Serialize)]
struct Listing {
    #[serde(flatten)]
    snapshot: Snapshot,
    children: Vec<Child>,
    progress: Option<Progress>,
    pins: Pins,
}

impl Listing {
    fn take(client: &mut Client, name: &VolumeName) -> Result<Self, ClientError> {
        Ok(Self {
            snapshot: Snapshot::take(client, name, StatsFlags::Return)?,
            children: client.children(name)?,
            progress: client.progress(name)?,
            pins: match client.pins(name) {
                // An older daemon, which is still running after an upgrade.
                Err(error) if error.errno() == Some(nix::libc::ENOTTY) => Pins::default(),
                pins => pins?,
            },
        })
    }

    fn activity(&self) -> Option<String> {
        self.progress.as_ref().map(|Progress { activity, done_bytes, total_bytes }| {
            format!(
                "{}, {} of {} done",
                escape(activity),
                share(*done_bytes, *total_bytes),
                size(*total_bytes)
            )
        })
    }

    fn pins(&self) -> Option<String> {
        (self.pins.pinned_bytes > 0).then(|| describe_pins(&self.pins))
    }

    /// What an administrator should know that the overview's columns do not show.
    fn notes(&self) -> Vec<String> {
        let mut notes = Vec::new();
        let reason = &self.snapshot.attributes.state_reason;
        if !reason.is_empty() {
            notes.push(escape(reason).into_owned());
        }
        for child in &self.children {
            if child.status != ChildStatus::Present {
                let (status, device) = (word(child.status), escape(&child.device));
                notes.push(format!("{} {status}: {device}", role(child)));
            }
        }
        notes.extend(self.pins());
        notes.extend(self.activity());
        notes
    }
}

fn role(child: &Child) -> &'static str {
    match (child.child_type, &child.copy_of) {
        (ChildType::Bed, None) => "BED",
        (ChildType::Bed, Some(_)) => "BED copy",
        (ChildType::Fed, None) => "FED",
        (ChildType::Fed, Some(_)) => "FED mirror",
    }
}

pub fn all_volumes(client: &mut Client, output: &mut Output) -> Result<(), Error> {
    let mut listings = Vec::new();
    for name in client.list()? {
        let taken = Listing::take(client, &name);
        listings.extend(unless_gone(client, &name, taken)?);
    }
    if listings.is_empty() {
        return output.report(
            &listings,
            "There are no volumes. Make one with `admvdisk create NAME --bed DEV`.",
        );
    }
    let mut table =
        Table::new(["NAME", "STATE", ">SIZE", "MODE", ">CACHE", ">DIRTY", ">READ HITS", "BED"]);
    let mut notes = String::new();
    for listing @ Listing { snapshot, children, .. } in &listings {
        let (attributes, counters) = (&snapshot.attributes, &snapshot.attributes.counters);
        let bed = children.iter().find(|child| child.child_type == ChildType::Bed);
        row!(
            table,
            attributes.name,
            word(attributes.state),
            size(attributes.size_bytes),
            snapshot.mode(),
            size(snapshot.fed_bytes()),
            snapshot.dirty(),
            percent(hit_percentage(counters.read_hit_count, counters.read_miss_count)),
            bed.map_or("-", |bed| &bed.device),
        );
        for note in listing.notes() {
            notes += &format!("\n{}: {note}", attributes.name);
        }
    }
    output.report(&listings, format!("{table}{notes}"))
}

pub fn one_volume(
    client: &mut Client,
    output: &mut Output,
    name: &VolumeName,
) -> Result<(), Error> {
    let listing = Listing::take(client, name)?;
    let mut devices = Table::new(["ROLE", "STATUS", ">SIZE", "DEVICE"]);
    for child in &listing.children {
        let copy_of = child.copy_of.as_ref().map(|original| format!(" (of {original})"));
        let device = child.device.clone() + &copy_of.unwrap_or_default();
        let is_being_read = listing.snapshot.attributes.state == CacheState::Recovering
            && (child.child_type, child.status) == (ChildType::Fed, ChildStatus::Present);
        let status = if is_being_read { word(CacheState::Recovering) } else { word(child.status) };
        row!(devices, role(child), status, size(child.size_bytes), device);
    }
    let attributes = &listing.snapshot.attributes;
    let mut sections = vec![listing.activity().unwrap_or_default(), devices.to_string()];
    let exports = client.info()?.vhost_user.into_iter().filter(|export| export.volume == *name);
    let describe = |export: VhostUserExport| {
        format!("exported by vhost-user at {}{}\n", escape(&export.socket), trouble(&export))
    };
    sections.push(exports.map(describe).collect());
    sections.extend(listing.pins());
    if attributes.cached {
        sections.push(policy::listing(&attributes.policy));
    }
    sections.extend(report::statistics(&listing.snapshot));
    output.report(&listing, report::compose(&listing.snapshot, sections))
}

fn trouble(export: &VhostUserExport) -> &'static str {
    if export.listening { "" } else { "; not open, see the daemon's log" }
}

pub fn info(client: &mut Client, output: &mut Output) -> Result<(), Error> {
    let info = client.info()?;
    let mut table = Table::new(["", ""]);
    row!(table, "version", info.version);
    row!(table, "process", info.pid);
    row!(table, "I/O engine", info.io_engine);
    row!(table, "control", client.path().display());
    for listener in &info.listeners {
        row!(table, "NBD", listener);
    }
    for export in &info.vhost_user {
        let trouble = trouble(export);
        row!(table, "vhost-user", format!("{} ({}{trouble})", export.socket, export.volume));
    }
    output.report(&info, table)
}

pub fn shadows(client: &mut Client, output: &mut Output, name: &VolumeName) -> Result<(), Error> {
    let shadows = client.shadow_list(name)?;
    let mut labels = Vec::new();
    for statistic in shadows.files.iter().flat_map(|file| &file.statistics) {
        if !labels.contains(&label(statistic)) {
            labels.push(label(statistic));
        }
    }
    let mut files = Table::new(["FILE", "PATH"]);
    let mut headings = vec![String::new()];
    for (index, file) in shadows.files.iter().enumerate() {
        let kind = if index == 0 { "base".to_owned() } else { format!("shadow {index}") };
        headings.push(format!(">{}", kind.to_uppercase()));
        row!(files, kind, file.path);
    }
    let mut statistics = Table::new(headings.iter().map(String::as_str));
    for wanted in labels {
        let values = shadows.files.iter().map(|file| {
            let found = file.statistics.iter().find(|found| label(found) == wanted);
            found.map_or("-".to_owned(), value)
        });
        statistics.push([wanted.clone()].into_iter().chain(values));
    }
    let mut counters = Table::new(["IMAGE CACHE", ">"]);
    for counter in &shadows.counters {
        row!(counters, label(counter), value(counter));
    }
    output.report(&shadows, format!("{files}\n{statistics}\n{counters}").trim_end())
}

fn label(statistic: &Statistic) -> String {
    escape(statistic.name.trim_end_matches("_bytes")).replace('_', " ")
}

fn value(statistic: &Statistic) -> String {
    if statistic.name.ends_with("_bytes") { size(statistic.value) } else { count(statistic.value) }
}
