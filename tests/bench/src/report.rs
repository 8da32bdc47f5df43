//! Medians, ratios and the rows of the table.

use std::fmt;

pub const HEADER: &str = "| Case | Measured | Against | Its figure | Ratio | Reach | Aim | Met |\n\
                          | --- | --: | --- | --: | --: | --: | --: | --- |";

/// One figure from each round.
#[derive(Clone, Default)]
pub struct Series(pub Vec<f64>);

impl Series {
    pub fn median(&self) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
    }

    /// Divides round by round, which cancels noise that lasts longer than a round.
    fn median_ratio(&self, other: &Self) -> f64 {
        Self(self.0.iter().zip(&other.0).map(|(ours, theirs)| ours / theirs).collect()).median()
    }
}

#[derive(Clone, Copy)]
pub enum Bound {
    None,
    AtLeast(f64),
    AtMost(f64),
}

impl Bound {
    fn met_by(self, value: f64) -> Option<bool> {
        match self {
            Self::None => None,
            Self::AtLeast(bound) => Some(value >= bound),
            Self::AtMost(bound) => Some(value <= bound),
        }
    }
}

impl fmt::Display for Bound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::None => Ok(()),
            Self::AtLeast(bound) => write!(f, "≥ {bound}"),
            Self::AtMost(bound) => write!(f, "≤ {bound}"),
        }
    }
}

/// One line of the table.
pub struct Row {
    case: String,
    unit: &'static str,
    measured: Series,
    against: Option<(String, Series)>,
    reach: Bound,
    aim: Bound,
}

impl Row {
    pub fn new(case: impl Into<String>, measured: &Series, unit: &'static str) -> Self {
        let (case, measured) = (case.into(), measured.clone());
        Self { case, unit, measured, against: None, reach: Bound::None, aim: Bound::None }
    }

    pub fn against(self, name: impl Into<String>, figures: &Series) -> Self {
        Self { against: Some((name.into(), figures.clone())), ..self }
    }

    /// The goals bound the ratio if the row has one, and the figure itself otherwise.
    pub fn goals(self, reach: Bound, aim: Bound) -> Self {
        Self { reach, aim, ..self }
    }

    fn figure(&self, series: &Series) -> String {
        let value = series.median();
        format!("{value:.*} {}", if value < 100.0 { 2 } else { 0 }, self.unit)
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "| {} | {} | ", self.case, self.figure(&self.measured))?;
        let judged = match &self.against {
            Some((name, figures)) => {
                let ratio = self.measured.median_ratio(figures);
                write!(f, "{name} | {} | {ratio:.2}", self.figure(figures))?;
                ratio
            }
            None => {
                write!(f, " |  | ")?;
                self.measured.median()
            }
        };
        let met = match (self.reach.met_by(judged), self.aim.met_by(judged)) {
            (_, Some(true)) => "aim",
            (Some(true), _) => "reach",
            (None, None) => "",
            _ => "no",
        };
        write!(f, " | {} | {} | {met} |", self.reach, self.aim)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ratio_is_the_median_of_the_rounds_and_not_of_the_medians() {
        let row = Row::new("reads", &Series(vec![300.0, 600.0, 1000.0]), "/s")
            .against("peer", &Series(vec![100.0, 600.0, 250.0]))
            .goals(Bound::AtLeast(2.5), Bound::AtLeast(4.0));
        assert_eq!(
            row.to_string(),
            "| reads | 600 /s | peer | 250 /s | 3.00 | ≥ 2.5 | ≥ 4 | reach |"
        );
    }

    #[test]
    fn a_figure_above_its_bound_is_not_met() {
        let row = Row::new("RAM", &Series(vec![41.0]), "bytes");
        let row = row.goals(Bound::AtMost(40.0), Bound::AtMost(32.0));
        assert!(row.to_string().ends_with("| no |"));
    }
}
