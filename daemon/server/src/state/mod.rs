//! What the daemon remembers: each thread's catalog, saved together as one file.
//!
//! It is also the one record of which thread has which volume and device.

mod file;
mod steps;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex, MutexGuard};

use file::{FileId, PLAIN_VERSION, StateDir, VERSION};
pub use file::{StateError, create_durably};
use serde::{Deserialize, Serialize};
pub use steps::Note;
use vdm_cache::{Catalog, Uid};
use vdm_protocol::name::VolumeName;

/// A data thread's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ThreadIndex(pub usize);

/// A vhost-user socket.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ExportRecord {
    pub volume: Uid,
    pub socket: PathBuf,
}

#[derive(Serialize, Deserialize)]
struct Contents {
    service_generation: u64,
    /// The last run ended with every answered write durable.
    stopped_cleanly: bool,
    /// The file that this was written to.
    #[serde(default)]
    file: Option<FileId>,
    catalog: Catalog,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    vhost_user: Vec<ExportRecord>,
}

#[derive(Default)]
struct Parts {
    by_thread: BTreeMap<ThreadIndex, Catalog>,
    /// Volumes that for a moment no thread may have. The file must keep them all the same.
    in_transit: Catalog,
    exports: Vec<ExportRecord>,
    stopped_cleanly: bool,
}

pub struct Store {
    /// Held while the file is written.
    dir: Mutex<StateDir>,
    /// Never held during I/O.
    parts: Mutex<Parts>,
    service_generation: u64,
    steps: Option<Sender<Note>>,
}

impl Store {
    /// Everything in the file starts out in transit. `random` becomes the service generation
    /// unless the last run stopped cleanly: a counter could repeat after the directory was lost.
    pub fn open(path: &Path, random: u64) -> Result<Arc<Self>, StateError> {
        let dir = StateDir::open(path)?;
        let mut contents: Option<Contents> = dir.load()?;
        if let Some(contents) = &mut contents
            && contents.file.zip(dir.file_id()).is_some_and(|(then, now)| then != now)
        {
            tracing::warn!("the state file was restored or copied, and may be out of date");
            contents.stopped_cleanly = false;
            for volume in &mut contents.catalog.volumes {
                volume.restored = true;
            }
        } else if let Some(contents) = &mut contents {
            let (steps, writes) = steps::read(path)?;
            contents.catalog.take_up_steps(&steps);
            contents.catalog.take_up_writes(&writes);
        }
        let kept = contents.as_ref().filter(|contents| contents.stopped_cleanly);
        // Small enough to survive JSON readers and Prometheus, which hold numbers as doubles.
        let service_generation = kept.map_or(random >> 12, |kept| kept.service_generation);
        let (in_transit, exports) =
            contents.map(|contents| (contents.catalog, contents.vhost_user)).unwrap_or_default();
        let parts = Mutex::new(Parts { in_transit, exports, ..Parts::default() });
        let mut store = Self { dir: Mutex::new(dir), parts, service_generation, steps: None };
        // The file must stop saying "clean" before the first write is answered.
        store.write()?;
        match steps::start(path) {
            Ok(steps) => store.steps = Some(steps),
            Err(error) => tracing::warn!("cannot keep the file steps in {path:?}: {error}"),
        }
        Ok(Arc::new(store))
    }

    pub fn service_generation(&self) -> u64 {
        self.service_generation
    }

    pub fn note(&self, note: Note) {
        if let Some(steps) = &self.steps {
            steps.send(note).expect("the thread outlives its sender");
        }
    }

    /// Replaces one thread's part durably, and returns the old one. It blocks, and must not
    /// overlap another change to that part.
    pub fn save(&self, thread: ThreadIndex, catalog: Catalog) -> Result<Catalog, StateError> {
        let old = self.parts().by_thread.insert(thread, catalog).unwrap_or_default();
        if let Err(error) = self.write() {
            // The engine takes a failed change back, so another thread's save must not store it.
            self.place(thread, old);
            return Err(error);
        }
        Ok(old)
    }

    /// Those of volumes that have been removed are left out.
    pub fn exports(&self) -> Vec<ExportRecord> {
        let volumes = self.catalog().volumes;
        let mut exports = self.parts().exports.clone();
        exports.retain(|export| volumes.iter().any(|volume| volume.id == export.volume));
        exports
    }

    /// It blocks, and must not overlap another call.
    pub fn save_exports(&self, exports: Vec<ExportRecord>) -> Result<(), StateError> {
        let old = std::mem::replace(&mut self.parts().exports, exports);
        let written = self.write();
        if written.is_err() {
            self.parts().exports = old;
        }
        written
    }

    /// Notes what a thread has now, when the file would not change.
    pub fn place(&self, thread: ThreadIndex, catalog: Catalog) {
        self.parts().by_thread.insert(thread, catalog);
    }

    pub fn set_in_transit(&self, catalog: Catalog) {
        self.parts().in_transit = catalog;
    }

    /// For a volume that no thread has yet, whose record has proved to be an earlier one.
    pub fn mark_restored(&self, id: Uid) {
        for volume in &mut self.parts().in_transit.volumes {
            volume.restored |= volume.id == id;
        }
    }

    /// Lets the next run keep the service generation.
    pub fn record_clean_stop(&self) -> Result<(), StateError> {
        self.parts().stopped_cleanly = true;
        self.write()
    }

    /// Every volume and FED, each once.
    pub fn catalog(&self) -> Catalog {
        let parts = self.parts();
        let mut all = Catalog::default();
        for part in parts.by_thread.values() {
            all.merge(part.clone());
        }
        let mut unplaced = parts.in_transit.clone();
        unplaced.volumes.retain(|volume| !has_volume(&all, &volume.name));
        unplaced.feds.retain(|fed| !all.feds.iter().any(|placed| placed.id == fed.id));
        all.merge(unplaced);
        all
    }

    /// The volumes and FEDs that links join to this volume.
    pub fn group_of(&self, name: &VolumeName) -> Catalog {
        let groups = self.catalog().into_groups();
        groups.into_iter().find(|group| has_volume(group, name)).unwrap_or_default()
    }

    pub fn thread_of_volume(&self, name: &VolumeName) -> Option<ThreadIndex> {
        self.find_thread(|part| has_volume(part, name))
    }

    pub fn thread_of_device(&self, device: &str) -> Option<ThreadIndex> {
        self.find_thread(|part| part.devices().any(|known| known == device))
    }

    pub fn thread_of_fed(&self, device: &str) -> Option<ThreadIndex> {
        self.find_thread(|part| part.feds.iter().any(|fed| fed.has_half(device)))
    }

    pub fn volume_count(&self, thread: ThreadIndex) -> usize {
        self.parts().by_thread.get(&thread).map_or(0, |part| part.volumes.len())
    }

    fn find_thread(&self, holds: impl Fn(&Catalog) -> bool) -> Option<ThreadIndex> {
        self.parts().by_thread.iter().find(|(_, part)| holds(part)).map(|(&thread, _)| thread)
    }

    fn write(&self) -> Result<(), StateError> {
        // Reading the parts under this lock keeps an older picture from replacing a newer one.
        let dir = self.dir.lock().expect("a panic ends the process");
        let stopped_cleanly = self.parts().stopped_cleanly;
        let service_generation = self.service_generation;
        let (catalog, vhost_user) = (self.catalog(), self.exports());
        let has_journal = catalog.volumes.iter().any(|volume| volume.journal.is_some());
        let version = if has_journal { VERSION } else { PLAIN_VERSION };
        dir.replace(|file| {
            (version, Contents { service_generation, stopped_cleanly, file, catalog, vhost_user })
        })
    }

    fn parts(&self) -> MutexGuard<'_, Parts> {
        self.parts.lock().expect("a panic ends the process")
    }
}

fn has_volume(catalog: &Catalog, name: &VolumeName) -> bool {
    catalog.volumes.iter().any(|volume| volume.name == *name)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_released_file_opens_whole_and_only_a_copy_that_is_put_back_counts_as_restored() {
        // A new directory each time: a child of another test may keep the last one locked.
        let open = |prepare: &dyn Fn(&Path)| {
            let temp = tempfile::tempdir().unwrap();
            prepare(&temp.path().join("state"));
            let catalog = Store::open(temp.path(), 0).unwrap().catalog();
            let restored: Vec<_> = catalog.volumes.iter().map(|volume| volume.restored).collect();
            (temp, restored, catalog)
        };
        let (first, restored, released) =
            open(&|file| fs::write(file, include_str!("released.state")).unwrap());
        assert_eq!((restored, released.devices().count()), (vec![false; 3], 7));
        let (second, _, moved) =
            open(&|file| fs::rename(first.path().join("state"), file).unwrap());
        assert_eq!(moved, released);

        let original = second.path().join("state");
        let has_birth_times = original.metadata().unwrap().created().is_ok();
        let (_, restored, _) = open(&|file| _ = fs::copy(&original, file).unwrap());
        assert_eq!(restored, [has_birth_times; 3]);
    }
}
