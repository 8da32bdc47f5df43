//! Small volumes of every kind, in a simulated file system.

use std::rc::Rc;

use vdm_dasd::fs::SimFileSystem;
use vdm_dasd::tools::{self, Host, Target};
use vdm_dasd::{ByteOrder, DasdDevice, Format, ImageError, Method, Options};
use vdm_io::sim::Sim;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Volume {
    /// 270 tracks of 4096 bytes, so two lookup tables, in the tracks view.
    Small,
    /// Ten such tracks.
    Tiny,
    /// A 3390 in the Linux disk layout, in the blocks view.
    Linux,
    /// The same in the tracks view, under a header that names the Linux null format.
    LinuxTracks,
    Fba,
}

#[derive(Clone)]
pub struct Machine {
    pub sim: Rc<Sim>,
    pub fs: Rc<SimFileSystem>,
    pub volume: Volume,
    pub options: Options,
}

/// A slot with keyless records of these contents after record 0.
pub fn slot(volume: Volume, track: usize, records: &[Vec<u8>]) -> Vec<u8> {
    let address = [0, (track / volume.heads()) as u8, 0, (track % volume.heads()) as u8];
    let mut bytes = [&[0][..], &address].concat();
    for (number, data) in [vec![0; 8]].iter().chain(records).enumerate() {
        let length = (data.len() as u16).to_be_bytes();
        bytes.extend_from_slice(&[&address[..], &[number as u8, 0], &length, data].concat());
    }
    bytes.extend([0xff; 8]);
    bytes.extend_from_slice(&vec![0; volume.track_bytes() - bytes.len()]);
    bytes
}

impl Volume {
    fn heads(self) -> usize {
        if matches!(self, Self::Small | Self::Tiny) { 10 } else { 15 }
    }

    pub fn track_bytes(self) -> usize {
        if matches!(self, Self::Small | Self::Tiny) { 4096 } else { 56832 }
    }

    pub fn is_flat(self) -> bool {
        matches!(self, Self::Small | Self::Tiny | Self::LinuxTracks)
    }

    fn plain(self) -> Vec<u8> {
        let (code, tracks, records) = match self {
            Self::Fba => {
                return [&[0; 512][..], &[0xe5, 0xd6, 0xd3, 0xf1], &vec![0; 700_412]].concat();
            }
            Self::Tiny => (0x11, 10, vec![]),
            Self::Small => (0x11, 270, vec![]),
            Self::Linux | Self::LinuxTracks => (0x90, 15, vec![vec![0; 4096]; 12]),
        };
        let sizes = [self.heads(), self.track_bytes()].map(|size| (size as u32).to_le_bytes());
        let header = [&b"CKD_P370"[..], &sizes.concat(), &[code], &[0; 495]].concat();
        let slots = (0..tracks).map(|track| slot(self, track, &records));
        [header].into_iter().chain(slots).collect::<Vec<_>>().concat()
    }
}

impl Machine {
    /// The seed picks the format, the compression, the byte order and the tuning.
    pub fn new(seed: u64, volume: Volume) -> Self {
        let sim = Sim::new(seed);
        let pick = |choices: &[u32]| choices[sim.below(choices.len() as u64) as usize];
        let text = format!(
            "base?sf=shadow_*&view={}&cache={}&l2cache={}&dfwq={}&ra={}&wt={}",
            if volume.is_flat() { "tracks" } else { "blocks" },
            pick(&[1, 4, 128]),
            pick(&[1, 8]),
            pick(&[1, 4, 64]),
            pick(&[0, 2]),
            pick(&[0, 5]),
        );
        let (fs, options) = (SimFileSystem::new(&sim), text.parse().unwrap());
        let machine = Self { sim: sim.clone(), fs: fs.clone(), volume, options };
        let formats = match volume {
            Volume::Fba => [Format::Fba, Format::Cfba, Format::Cfba, Format::Cfba64],
            Volume::LinuxTracks => [Format::Cckd; 4],
            _ => [Format::Ckd, Format::Cckd, Format::Cckd, Format::Cckd64],
        };
        let target = Target {
            path: "base".into(),
            format: formats[seed as usize % 4],
            method: if sim.chance(0.5) { Method::None } else { Method::Zlib },
            level: Some(1),
            order: if sim.chance(0.5) { ByteOrder::Little } else { ByteOrder::Big },
            part_bytes_max: None,
        };
        fs.put("plain", volume.plain());
        let host = machine.host();
        let convert =
            async move { tools::convert(&host, Options::new("plain"), &target, &|_, _| ()).await };
        sim.run(convert).unwrap().unwrap();
        fs.put("plain", Vec::new());
        if volume == Volume::LinuxTracks {
            // No lookup table, and the Linux null format, as from `dasdinit -linux`.
            let mut base = fs.get("base").unwrap();
            (base[556], base[515]) = (2, base[515] | 0x80);
            base[1024..1028].fill(0);
            fs.put("base", base);
        }
        machine
    }

    pub fn host(&self) -> Host {
        Host { runtime: self.sim.runtime(), fs: self.fs.clone() }
    }

    pub async fn open(&self) -> Result<Rc<DasdDevice>, ImageError> {
        DasdDevice::open(self.sim.runtime(), self.fs.clone(), self.options.clone(), false).await
    }

    /// Moves the random numbers on. Otherwise every stop of one seed would lose the same subset.
    pub fn shuffle(&self, steps: u64) {
        for _ in 0..steps {
            self.sim.below(2);
        }
    }

    pub fn noise(&self, bytes: usize) -> Vec<u8> {
        let mut data = vec![0; bytes];
        fastrand::Rng::with_seed(self.sim.below(u64::MAX)).fill(&mut data);
        data
    }

    /// Random bytes, zeroes, or something between.
    pub fn data(&self, bytes: usize) -> Vec<u8> {
        match self.sim.below(4) {
            0 => vec![0; bytes],
            1 => self.noise(500).repeat(bytes.div_ceil(500))[..bytes].to_vec(),
            _ => self.noise(bytes),
        }
    }
}
