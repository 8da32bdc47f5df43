//! What a block is worth reading ahead, between 0 and 1: a logistic regression that learns as it goes.
//!
//! A block is described by a few cues, and each value of each cue has a weight. A step of gradient
//! descent would move those weights by the outcome less the prediction. The step is taken in two
//! parts, so that nothing need happen when a probe lapses.

const CUES: usize = 7;
const VALUES: usize = 512;
/// With nothing learned, a block is worth 0.03.
const BIAS: f32 = -3.5;
/// A weight's steps shrink with the root of its tries, but never so far that it cannot follow a change.
const STEP_FIRST: f32 = 0.5;
const STEP_MIN: f32 = 0.01;
const PRIOR_TRIES: f32 = 4.0;

/// A value for each cue.
#[derive(Clone, Copy, Default)]
pub struct Cues([u16; CUES]);

impl Cues {
    pub fn new(values: [u64; CUES]) -> Self {
        Self(values.map(|value| (value % VALUES as u64) as u16))
    }

    fn places(self) -> impl Iterator<Item = usize> {
        (0..CUES).map(move |cue| cue * VALUES + usize::from(self.0[cue]))
    }
}

#[derive(Clone, Copy, Default)]
struct Weight {
    value: f32,
    tries: u16,
}

impl Weight {
    fn shift(&mut self, error: f32) {
        let step = STEP_FIRST / (f32::from(self.tries) + PRIOR_TRIES).sqrt();
        self.value += error * step.max(STEP_MIN);
    }
}

/// Its table is made at the first try.
#[derive(Default)]
pub struct Worths(Vec<Weight>);

impl Worths {
    pub fn of(&self, cues: Cues) -> f32 {
        let weights = cues.places().filter_map(|place| self.0.get(place));
        let sum: f32 = weights.map(|weight| weight.value).sum();
        1.0 / (1.0 + (-BIAS - sum).exp())
    }

    /// Learns that such a block was worth nothing, until a win says otherwise.
    pub fn note_try(&mut self, cues: Cues) {
        self.0.resize(CUES * VALUES, Weight::default());
        let predicted = self.of(cues);
        for place in cues.places() {
            let weight = &mut self.0[place];
            weight.tries = weight.tries.saturating_add(1);
            weight.shift(-predicted);
        }
    }

    /// A block that was tried has turned out to be worth this much.
    pub fn note_win(&mut self, cues: Cues, worth: f32) {
        for place in cues.places() {
            self.0[place].shift(worth);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn worths_settle_at_the_mean_outcome_and_follow_a_change() {
        let mut worths = Worths::default();
        let kinds = [0, 1].map(|kind| Cues::new([kind, 0, 0, 0, 0, 0, 0]));
        for periods in [[2, 50], [50, 2]] {
            for round in 0..20_000 {
                for (cues, period) in kinds.into_iter().zip(periods) {
                    worths.note_try(cues);
                    if round % period == 0 {
                        worths.note_win(cues, 1.0);
                    }
                }
            }
            for (cues, period) in kinds.into_iter().zip(periods) {
                let worth = worths.of(cues);
                assert!((worth - 1.0 / period as f32).abs() < 0.02, "{worth} for 1 in {period}");
            }
        }
    }
}
