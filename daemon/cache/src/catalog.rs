//! What the engine keeps in the state directory: volumes, links and policy.

use serde::{Deserialize, Serialize};

use vdm_protocol::control::ByteRange;
use vdm_protocol::name::VolumeName;
use vdm_protocol::policy::{Policy, RunType};

use crate::format::{DirectoryEntry, Geometry, Intents, Probe, Witness};
use crate::units::{Uid, mix};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Catalog {
    pub volumes: Vec<VolumeRecord>,
    pub feds: Vec<FedRecord>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeRecord {
    pub id: Uid,
    pub name: VolumeName,
    pub bed: String,
    pub size_bytes: u64,
    /// Fixed at creation, so that clients see the same disk whatever is linked to it.
    pub sector_bytes: u32,
    pub read_only: bool,
    pub cached: bool,
    pub policy: Policy,
    /// With `stripe_bytes`, their ids and weights decide which FED caches which block.
    pub links: Vec<LinkRecord>,
    pub stripe_bytes: u64,
    pub dual: Option<DualRecord>,
    /// The record comes from a backup or was rebuilt, and the volume has not started since.
    #[serde(default)]
    pub restored: bool,
    /// Ranges that are kept in the cache.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pins: Vec<ByteRange>,
    /// Blocks were being moved, so a FED may hold clean ones whose home it is not. This is the digest
    /// of the links under which those can be told from the rest.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub strays_under: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub journal: Option<JournalRecord>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JournalRecord {
    pub device: String,
    pub id: Uid,
    /// The journal's header has this serial or a later one, unless it is an earlier copy.
    pub serial: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkRecord {
    /// Names this link's place in the FED's directory. A later link never finds its buffers.
    pub id: Uid,
    pub fed: Uid,
    pub weight_bytes: u64,
    /// The volume went on without the FED, so whatever the FED holds for it is out of date.
    pub dropped_out: bool,
    /// The FED has committed this generation or a later one, unless it is an earlier copy.
    #[serde(default)]
    pub generation: u64,
    /// Likewise this step. Only [`Catalog::take_up_steps`] sets it.
    #[serde(default)]
    pub step: u64,
    /// The FED holds nothing that the BED lacks. Cleared durably before a buffer can turn dirty.
    #[serde(default)]
    pub drained: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FedRecord {
    pub id: Uid,
    /// One device, or the two of a mirror.
    pub halves: Vec<CopyRecord>,
    pub size_bytes: u64,
    pub block_bytes: u32,
    pub volatile: bool,
    pub runtype: RunType,
    /// Links whose buffers were given up and may still be on the device.
    pub discarded: Vec<Uid>,
    /// A mirror half with a lower commit number was left behind by the other.
    #[serde(default)]
    pub commit_min: u64,
    /// It has replaced a mirrored FED, and has yet to get that one's other half.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owed_mirror: Option<OwedMirror>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OwedMirror {
    pub device: String,
    /// The FED that it was a half of.
    pub former: Uid,
}

/// One device of a mirror or of a dual-logged BED.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CopyRecord {
    pub device: String,
    /// It has every flushed write. Cleared durably before a flush is answered without it.
    pub whole: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DualRecord {
    pub copies: [CopyRecord; 2],
    /// Keeps a copy from being made over some other disk that has taken its path.
    pub identities: [Option<u64>; 2],
    /// Regions where a crash may have left the copies different.
    pub unsettled: Vec<u32>,
    /// Each whole copy's change stamp, while no region is unsettled.
    #[serde(default)]
    pub stamps: [Option<StampRecord>; 2],
    /// What whole copies hold at some places that were written lately.
    #[serde(default)]
    pub probes: Vec<Probe>,
    /// The last synced write before a crash. Only [`Catalog::take_up_writes`] sets it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_write: Option<Probe>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StampRecord {
    pub change_stamp: u64,
    /// Growing a file changes its stamp too.
    pub size_bytes: u64,
}

/// A link's FED has committed this step in this generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StepNote {
    pub link: Uid,
    pub generation: u64,
    pub step: u64,
}

/// Both copies of a dual-logged volume have synced a write that ends with these bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WriteNote {
    pub volume: Uid,
    pub probe: Probe,
}

/// Tells one set of links from another, in whatever order they come.
pub(crate) fn links_digest(links: impl Iterator<Item = Uid>) -> u64 {
    links.fold(0, |sum, link| sum.wrapping_add(mix(link.0)))
}

impl LinkRecord {
    pub(crate) fn new(id: Uid, fed: Uid, weight_bytes: u64) -> Self {
        Self { id, fed, weight_bytes, dropped_out: false, generation: 0, step: 0, drained: false }
    }

    /// Whether the FED is an earlier copy.
    pub(crate) fn is_ahead_of(&self, directory: &DirectoryEntry) -> bool {
        self.generation > directory.generation || self.step > directory.step
    }

    /// Whether this record is an earlier copy.
    pub(crate) fn is_behind(&self, directory: &DirectoryEntry) -> bool {
        self.generation < directory.saved_generation
    }
}

impl FedRecord {
    pub(crate) fn new(id: Uid, device: &str, geometry: &Geometry, volatile: bool) -> Self {
        Self {
            id,
            halves: vec![CopyRecord { device: device.to_owned(), whole: true }],
            size_bytes: geometry.size_bytes,
            block_bytes: geometry.block_bytes,
            volatile,
            runtype: RunType::Real,
            discarded: Vec::new(),
            commit_min: 0,
            owed_mirror: None,
        }
    }

    pub fn name(&self) -> &str {
        self.halves.first().map_or("", |half| &half.device)
    }

    pub fn has_half(&self, device: &str) -> bool {
        self.halves.iter().any(|half| half.device == device)
    }
}

impl VolumeRecord {
    pub(crate) fn link_to(&self, fed: Uid) -> Option<&LinkRecord> {
        self.links.iter().find(|link| link.fed == fed)
    }

    /// Whether all that `link` has dirty is known, given what its FED says if that is open.
    pub(crate) fn knows_dirty(&self, link: &LinkRecord, fed: Option<&DirectoryEntry>) -> bool {
        match fed {
            Some(directory) if link.is_behind(directory) => false,
            Some(directory) if !link.dropped_out && !link.is_ahead_of(directory) => true,
            _ => !self.restored && (link.dropped_out || link.drained),
        }
    }

    pub(crate) fn may_hold_dirty(&self) -> bool {
        !self.read_only && self.policy.cache_writes && !self.policy.write_through
    }

    pub(crate) fn links_digest(&self) -> u64 {
        links_digest(self.links.iter().map(|link| link.id))
    }

    /// What a FED is told of the volume. It vouches for nothing about the BED.
    pub(crate) fn directory_entry(&self, link: Uid, intent_region_bytes: u64) -> DirectoryEntry {
        let known = self.links.iter().find(|known| known.id == link);
        let generation = known.map_or(0, |known| known.generation);
        DirectoryEntry {
            link,
            generation,
            saved_generation: generation,
            step: known.map_or(0, |known| known.step),
            read_only: self.read_only,
            volume: self.id,
            name: self.name.to_string(),
            bed: self.bed.clone(),
            bed_bytes: self.size_bytes,
            links: self.links.len() as u16,
            links_digest: self.links_digest(),
            dual: self.dual.is_some(),
            journal: self.journal_name(),
            stripe_shift: self.stripe_bytes.ilog2() as u16,
            witness: Witness::default(),
            intents: Intents::none(intent_region_bytes),
        }
    }

    /// What a FED is told of the journal.
    pub(crate) fn journal_name(&self) -> Option<(Uid, String)> {
        self.journal.as_ref().map(|journal| (journal.id, journal.device.clone()))
    }

    pub(crate) fn beds(&self) -> Vec<&str> {
        match &self.dual {
            Some(dual) => dual.copies.iter().map(|copy| copy.device.as_str()).collect(),
            None => vec![&self.bed],
        }
    }
}

impl Catalog {
    pub fn merge(&mut self, other: Self) {
        self.volumes.extend(other.volumes);
        self.feds.extend(other.feds);
    }

    /// Adds what the last run noted since it saved this catalog.
    pub fn take_up_steps(&mut self, notes: &[StepNote]) {
        for link in self.volumes.iter_mut().flat_map(|volume| &mut volume.links) {
            for note in notes {
                if note.link == link.id && note.generation == link.generation {
                    link.step = link.step.max(note.step);
                }
            }
        }
    }

    /// Like [`Catalog::take_up_steps`], but a volume's last note must be of its last synced write.
    /// An earlier one would speak for an earlier copy, so none may be given after a power cut.
    pub fn take_up_writes(&mut self, notes: &[WriteNote]) {
        for note in notes {
            let volume = self.volumes.iter_mut().find(|volume| volume.id == note.volume);
            if let Some(dual) = volume.and_then(|volume| volume.dual.as_mut()) {
                dual.last_write = Some(note.probe);
            }
        }
    }

    /// Splits into the sets of volumes and FEDs that links join.
    pub fn into_groups(mut self) -> Vec<Self> {
        std::iter::from_fn(|| Some(self.take_group(self.volumes.first()?.id))).collect()
    }

    /// Every BED, FED, mirror half, dual copy and journal.
    pub fn devices(&self) -> impl Iterator<Item = &str> {
        let halves = self.feds.iter().flat_map(|fed| &fed.halves);
        let journals =
            self.volumes.iter().filter_map(|volume| Some(&*volume.journal.as_ref()?.device));
        self.volumes
            .iter()
            .flat_map(VolumeRecord::beds)
            .chain(halves.map(|half| &*half.device))
            .chain(journals)
    }

    /// Removes and returns a volume with all that links join it to.
    pub(crate) fn take_group(&mut self, volume: Uid) -> Self {
        let mut group = Self::default();
        while let Some(index) = self.volumes.iter().position(|other| {
            other.id == volume || group.feds.iter().any(|fed| other.link_to(fed.id).is_some())
        }) {
            let joined = self.volumes.remove(index);
            group.feds.extend(self.feds.extract_if(.., |fed| joined.link_to(fed.id).is_some()));
            group.volumes.push(joined);
        }
        group
    }

    /// What `device` is used for, in words.
    pub(crate) fn role_of(&self, device: &str) -> Option<String> {
        let volume = self.volumes.iter().find(|volume| volume.beds().contains(&device));
        let role = volume.map(|volume| format!("the BED of {}", volume.name));
        let has_it = |it: &&VolumeRecord| it.journal.as_ref().is_some_and(|it| it.device == device);
        let journaled = self.volumes.iter().find(has_it);
        let role = role.or(journaled.map(|volume| format!("the journal of {}", volume.name)));
        role.or_else(|| self.fed_on(device).map(|_| "a FED".to_owned()))
    }

    pub(crate) fn fed_on(&self, device: &str) -> Option<&FedRecord> {
        self.feds.iter().find(|fed| fed.has_half(device))
    }

    pub(crate) fn fed(&self, id: Uid) -> Option<&FedRecord> {
        self.feds.iter().find(|fed| fed.id == id)
    }

    /// Does nothing if the FED is there already.
    pub(crate) fn add_fed(&mut self, record: FedRecord) {
        if self.fed(record.id).is_none() {
            self.feds.push(record);
        }
    }

    pub(crate) fn edit_fed(&mut self, id: Uid, edit: impl FnOnce(&mut FedRecord)) {
        if let Some(fed) = self.feds.iter_mut().find(|fed| fed.id == id) {
            edit(fed);
        }
    }

    pub(crate) fn set_dropped_out(&mut self, link: Uid, dropped_out: bool) {
        let links = self.volumes.iter_mut().flat_map(|volume| &mut volume.links);
        for link in links.filter(|other| other.id == link) {
            link.dropped_out = dropped_out;
        }
    }

    pub(crate) fn volume(&self, id: Uid) -> Option<&VolumeRecord> {
        self.volumes.iter().find(|volume| volume.id == id)
    }

    pub(crate) fn edit_volume(&mut self, id: Uid, edit: impl FnOnce(&mut VolumeRecord)) {
        if let Some(volume) = self.volumes.iter_mut().find(|volume| volume.id == id) {
            edit(volume);
        }
    }
}
