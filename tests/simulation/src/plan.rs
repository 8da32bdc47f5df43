//! What one seed is to be put through.

/// What goes wrong in a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hazard {
    /// Power cuts and kills. No request or operation may fail.
    PowerCuts,
    /// Those, and devices that fail, stall, fill up or go missing.
    Errors,
    /// FEDs that flip bits and misplace writes, with orderly restarts.
    FedCorruption,
    /// BEDs that do the same, with power cuts and kills.
    BedCorruption,
}

#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub seed: u64,
    pub hazard: Hazard,
    pub boots: u32,
    /// The I/O of the second boot at which to cut the power, instead of a random one.
    pub second_cut: Option<u64>,
    /// Volumes are given journals, and keep their FEDs.
    pub journals: bool,
}

impl Plan {
    pub fn new(seed: u64) -> Self {
        let hazard = [
            Hazard::PowerCuts,
            Hazard::Errors,
            Hazard::PowerCuts,
            Hazard::Errors,
            Hazard::FedCorruption,
            Hazard::BedCorruption,
        ][(seed % 6) as usize];
        // Boots that are never cut short run several times as long.
        let boots = if hazard == Hazard::FedCorruption { 4 } else { 24 };
        Self { seed, hazard, boots, second_cut: None, journals: false }
    }
}
