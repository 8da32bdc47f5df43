//! A file system in memory for seeded simulations. Operations complete in any order, and a power
//! cut keeps any subset of the unsynced sectors and directory changes.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use vdm_io::sim::Sim;

use super::{File, FileSystem, FsFuture, Mode, Stamp, draft_name};
use crate::error::{ImageError, Result};

const SECTOR_BYTES: usize = 512;

enum Change {
    /// The whole sectors that a write touched, as they were after it.
    Sectors {
        offset: usize,
        bytes: Vec<u8>,
    },
    Length(usize),
}

#[derive(Default)]
struct Inode {
    number: u64,
    current: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<(u64, Change)>,
    /// Counts changes.
    version: u64,
    readers: u32,
    has_writer: bool,
}

type Node = Rc<RefCell<Inode>>;
type Directory = BTreeMap<PathBuf, Node>;

/// Names that change together: a rename has two.
type Rename = Vec<(PathBuf, Option<Node>)>;

struct Machine {
    sim: Rc<Sim>,
    current: RefCell<Directory>,
    durable: RefCell<Directory>,
    unsynced: RefCell<Vec<Rename>>,
    inodes_made: Cell<u64>,
    /// The chance of a failure, and the count of operations at which it starts to apply.
    failures: Cell<(f64, u64)>,
}

#[derive(Clone)]
pub struct SimFileSystem(Rc<Machine>);

struct SimFile {
    fs: SimFileSystem,
    path: PathBuf,
    node: Node,
    mode: Cell<Mode>,
    is_open: Cell<bool>,
}

fn put(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    set_length(file, file.len().max(offset + bytes.len()));
    file[offset..][..bytes.len()].copy_from_slice(bytes);
}

/// As `resize`, which is slow without optimisation.
fn set_length(file: &mut Vec<u8>, bytes: usize) {
    file.truncate(bytes);
    file.extend_from_slice(&vec![0; bytes - file.len()]);
}

fn rename(directory: &mut Directory, change: &Rename) {
    for (path, node) in change {
        match node {
            Some(node) => directory.insert(path.clone(), node.clone()),
            None => directory.remove(path),
        };
    }
}

fn error(path: &Path, action: &'static str, kind: ErrorKind) -> ImageError {
    ImageError::io(path, action, kind.into())
}

impl Inode {
    /// Ends the doubt about the changes up to `version`, keeping the parts that `keep` picks.
    fn resolve(&mut self, version: u64, mut keep: impl FnMut() -> bool) {
        let count = self.unsynced.partition_point(|(made, _)| *made <= version);
        for (_, change) in self.unsynced.drain(..count) {
            match change {
                Change::Length(bytes) if keep() => set_length(&mut self.durable, bytes),
                Change::Length(_) => {}
                Change::Sectors { offset, bytes } => {
                    let sectors = (offset..).step_by(SECTOR_BYTES).zip(bytes.chunks(SECTOR_BYTES));
                    for (offset, sector) in sectors.filter(|_| keep()) {
                        put(&mut self.durable, offset, sector);
                    }
                }
            }
        }
    }

    fn note(&mut self, change: Change) {
        self.version += 1;
        self.unsynced.push((self.version, change));
    }

    fn lock(&mut self, path: &Path, mode: Mode) -> Result<()> {
        if self.has_writer || (mode == Mode::Write && self.readers > 0) {
            return Err(ImageError::Busy { path: path.into() });
        }
        self.has_writer = mode == Mode::Write;
        self.readers += u32::from(mode == Mode::Read);
        Ok(())
    }

    fn unlock(&mut self, mode: Mode) {
        self.has_writer &= mode != Mode::Write;
        self.readers = self.readers.saturating_sub(u32::from(mode == Mode::Read));
    }
}

impl SimFileSystem {
    pub fn new(sim: &Rc<Sim>) -> Rc<Self> {
        let (current, durable, unsynced, inodes_made, failures) = Default::default();
        let sim = sim.clone();
        Rc::new(Self(Rc::new(Machine { sim, current, durable, unsynced, inodes_made, failures })))
    }

    /// Creates or replaces a file, durably and at once.
    pub fn put(&self, path: impl Into<PathBuf>, bytes: Vec<u8>) {
        let node = self.new_node();
        node.borrow_mut().durable.clone_from(&bytes);
        node.borrow_mut().current = bytes;
        let change = vec![(path.into(), Some(node))];
        rename(&mut self.0.current.borrow_mut(), &change);
        rename(&mut self.0.durable.borrow_mut(), &change);
    }

    /// What a read of the whole file would return now.
    pub fn get(&self, path: impl AsRef<Path>) -> Option<Vec<u8>> {
        Some(self.node(path.as_ref()).ok()?.borrow().current.clone())
    }

    pub fn names(&self) -> Vec<PathBuf> {
        self.0.current.borrow().keys().cloned().collect()
    }

    /// After `ios` more operations, each write and each sync of a file fails with this probability.
    pub fn fail_writes(&self, chance: f64, ios: u64) {
        self.0.failures.set((chance, self.0.sim.ios() + ios));
    }

    /// The process is gone but the power stayed on. Its files must not be used again.
    pub fn release_locks(&self) {
        for node in self.0.current.borrow().values() {
            let mut inode = node.borrow_mut();
            (inode.readers, inode.has_writer) = (0, false);
        }
    }

    pub fn cut_power(&self) {
        let sim = &self.0.sim;
        let odds = || [0.0, 0.1, 0.5, 0.9, 1.0][sim.below(5) as usize];
        let mut durable = self.0.durable.borrow_mut();
        for change in self.0.unsynced.take().iter().filter(|_| sim.chance(0.5)) {
            rename(&mut durable, change);
        }
        for node in durable.values() {
            let (inode, odds) = (&mut *node.borrow_mut(), odds());
            inode.resolve(u64::MAX, || sim.chance(odds));
            inode.current.clone_from(&inode.durable);
        }
        self.0.current.replace(durable.clone());
        self.release_locks();
    }

    fn new_node(&self) -> Node {
        let number = self.0.inodes_made.replace(self.0.inodes_made.get() + 1);
        Rc::new(Inode { number, ..Inode::default() }.into())
    }

    fn node(&self, path: &Path) -> Result<Node> {
        let node = self.0.current.borrow().get(path).cloned();
        node.ok_or_else(|| error(path, "open", ErrorKind::NotFound))
    }

    async fn pause(&self) {
        let sim = &self.0.sim;
        sim.count_io();
        let micros = if sim.chance(0.05) { sim.below(20_000) } else { sim.below(200) };
        sim.runtime().sleep(Duration::from_micros(1 + micros)).await;
    }

    fn change(&self, change: Rename) {
        rename(&mut self.0.current.borrow_mut(), &change);
        self.0.unsynced.borrow_mut().push(change);
    }

    async fn sync_names(&self) -> Result<()> {
        self.pause().await;
        for change in self.0.unsynced.take() {
            rename(&mut self.0.durable.borrow_mut(), &change);
        }
        Ok(())
    }

    fn check_unused(&self, path: &Path) -> Result<()> {
        if self.node(path).is_ok() { Err(ImageError::Exists { path: path.into() }) } else { Ok(()) }
    }

    fn attach(&self, path: &Path, node: Node, mode: Mode) -> Result<Rc<dyn File>> {
        node.borrow_mut().lock(path, mode)?;
        let (fs, path) = (self.clone(), path.into());
        Ok(Rc::new(SimFile { fs, path, node, mode: mode.into(), is_open: true.into() }))
    }
}

impl FileSystem for SimFileSystem {
    fn exists<'a>(&'a self, path: &'a Path) -> FsFuture<'a, bool> {
        Box::pin(async move { Ok(self.node(path).is_ok()) })
    }

    fn follow<'a>(&'a self, path: &'a Path) -> FsFuture<'a, PathBuf> {
        Box::pin(async move { Ok(path.into()) })
    }

    fn open<'a>(&'a self, path: &'a Path, mode: Mode) -> FsFuture<'a, Rc<dyn File>> {
        Box::pin(async move { self.attach(path, self.node(path)?, mode) })
    }

    fn draft<'a>(&'a self, path: &'a Path, _: Option<&'a Path>) -> FsFuture<'a, Rc<dyn File>> {
        Box::pin(async move {
            self.pause().await;
            let node = self.new_node();
            self.change(vec![(draft_name(path), Some(node.clone()))]);
            self.attach(path, node, Mode::Write)
        })
    }

    fn publish<'a>(&'a self, path: &'a Path, replace: bool) -> FsFuture<'a, ()> {
        Box::pin(async move {
            self.pause().await;
            if !replace {
                self.check_unused(path)?;
            }
            let draft = draft_name(path);
            self.change(vec![(path.into(), Some(self.node(&draft)?)), (draft, None)]);
            self.sync_names().await
        })
    }

    fn link<'a>(&'a self, path: &'a Path, new: &'a Path) -> FsFuture<'a, ()> {
        Box::pin(async move {
            self.check_unused(new)?;
            self.change(vec![(new.into(), Some(self.node(path)?))]);
            self.sync_names().await
        })
    }

    fn remove<'a>(&'a self, path: &'a Path) -> FsFuture<'a, ()> {
        Box::pin(async move {
            self.pause().await;
            if self.node(path).is_err() {
                return Ok(());
            }
            self.change(vec![(path.into(), None)]);
            self.sync_names().await
        })
    }

    fn sync_directory<'a>(&'a self, _: &'a Path) -> FsFuture<'a, ()> {
        Box::pin(self.sync_names())
    }
}

impl SimFile {
    async fn begin(&self) -> Result<()> {
        self.fs.pause().await;
        if self.is_open.get() { Ok(()) } else { Err(ImageError::Closed) }
    }

    fn fails(&self) -> bool {
        let (sim, (chance, from_io)) = (&self.fs.0.sim, self.fs.0.failures.get());
        sim.ios() >= from_io && sim.chance(chance)
    }

    async fn flush(&self) -> Result<()> {
        let version = self.node.borrow().version;
        self.begin().await?;
        // As on Linux, a failed sync forgets what it could not write, and reads still show it.
        let fails = self.fails();
        self.node.borrow_mut().resolve(version, || !fails || self.fs.0.sim.chance(0.5));
        if fails { Err(error(&self.path, "sync", ErrorKind::Other)) } else { Ok(()) }
    }
}

impl File for SimFile {
    fn path(&self) -> &Path {
        &self.path
    }

    fn mode(&self) -> Mode {
        self.mode.get()
    }

    fn set_mode(&self, mode: Mode) -> FsFuture<'_, ()> {
        Box::pin(async move {
            let mut inode = self.node.borrow_mut();
            inode.unlock(self.mode());
            let outcome = inode.lock(&self.path, mode);
            outcome.or_else(|error| inode.lock(&self.path, self.mode()).and(Err(error)))?;
            self.mode.set(mode);
            Ok(())
        })
    }

    fn length(&self) -> FsFuture<'_, u64> {
        Box::pin(async { Ok(self.node.borrow().current.len() as u64) })
    }

    fn set_length(&self, bytes: u64) -> FsFuture<'_, ()> {
        Box::pin(async move {
            assert_eq!(self.mode(), Mode::Write);
            self.begin().await?;
            let mut inode = self.node.borrow_mut();
            set_length(&mut inode.current, bytes as usize);
            inode.note(Change::Length(bytes as usize));
            Ok(())
        })
    }

    fn read(&self, offset: u64, bytes: usize) -> FsFuture<'_, Vec<u8>> {
        Box::pin(async move {
            self.begin().await?;
            let inode = self.node.borrow();
            let data = inode.current.get(offset as usize..).and_then(|rest| rest.get(..bytes));
            data.map(<[u8]>::to_vec)
                .ok_or_else(|| error(&self.path, "read", ErrorKind::UnexpectedEof))
        })
    }

    fn write(&self, offset: u64, mut data: Vec<u8>) -> FsFuture<'_, ()> {
        Box::pin(async move {
            assert_eq!(self.mode(), Mode::Write);
            self.begin().await?;
            let (offset, fails) = (offset as usize, self.fails());
            if fails {
                let stop = offset + self.fs.0.sim.below(data.len() as u64) as usize;
                data.truncate((stop - stop % SECTOR_BYTES).saturating_sub(offset));
            }
            {
                let inode = &mut *self.node.borrow_mut();
                put(&mut inode.current, offset, &data);
                let start = offset - offset % SECTOR_BYTES;
                let end = (offset + data.len()).next_multiple_of(SECTOR_BYTES);
                let bytes = inode.current[start..end.min(inode.current.len())].to_vec();
                inode.note(Change::Sectors { offset: start, bytes });
            }
            // So that a cut can fall between a write's effect and its completion.
            self.fs.pause().await;
            if fails { Err(error(&self.path, "write", ErrorKind::StorageFull)) } else { Ok(()) }
        })
    }

    fn sync(&self) -> FsFuture<'_, ()> {
        Box::pin(self.flush())
    }

    fn stamp(&self) -> FsFuture<'_, Stamp> {
        Box::pin(async {
            self.flush().await?;
            let inode = self.node.borrow();
            let change = [inode.current.len() as u64, inode.version];
            Ok(Stamp { identity: [inode.number, 0], change })
        })
    }

    fn close(&self) {
        if self.is_open.replace(false) {
            self.node.borrow_mut().unlock(self.mode());
        }
    }
}

impl Drop for SimFile {
    fn drop(&mut self) {
        self.close();
    }
}
