//! Medians, ratios and the rows of the tables.

/// One figure from each round of a run or, once runs are combined, from each run.
#[derive(Clone, Default)]
pub struct Series(pub Vec<f64>);

impl Series {
    pub fn median(&self) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
    }

    /// The median as the tables print it, with at least three significant digits.
    pub fn figure(&self) -> String {
        match self.median() {
            value @ 99.95.. => format!("{value:.0}"),
            value @ 9.995.. => format!("{value:.1}"),
            value @ 0.9995.. => format!("{value:.2}"),
            value @ 0.09995.. => format!("{value:.3}"),
            value => format!("{value:.4}"),
        }
    }

    /// The value of [`Series::figure`]. Whatever is derived from a figure starts from this, so that
    /// a reader who repeats the sum gets the same.
    pub fn printed(&self) -> f64 {
        self.figure().parse().expect("it is a formatted number")
    }
}

/// One measurement of ours, and what it is set against.
#[derive(Clone)]
pub struct Row {
    pub case: String,
    unit: &'static str,
    pub measured: Series,
    pub against: Vec<(String, Series)>,
}

impl Row {
    pub fn new(case: impl Into<String>, measured: &Series, unit: &'static str) -> Self {
        Self { case: case.into(), unit, measured: measured.clone(), against: Vec::new() }
    }

    pub fn against(mut self, name: impl Into<String>, figures: &Series) -> Self {
        self.against.push((name.into(), figures.clone()));
        self
    }
}

/// Makes one set of rows from a case's rows in each whole run. A label can depend on the run, as
/// nbdkit's best thread count does, so the labels are those of the run with our median figure.
pub fn combine(runs: &[Vec<Row>]) -> Vec<Row> {
    let mut combined = Vec::new();
    for index in 0..runs.first().map_or(0, Vec::len) {
        let mut rows: Vec<&Row> = runs.iter().map(|run| &run[index]).collect();
        rows.sort_by(|a, b| a.measured.median().total_cmp(&b.measured.median()));
        let mut row = rows[rows.len() / 2].clone();
        row.measured = Series(rows.iter().map(|row| row.measured.median()).collect());
        for (peer, (_, figures)) in row.against.iter_mut().enumerate() {
            *figures = Series(rows.iter().map(|row| row.against[peer].1.median()).collect());
        }
        combined.push(row);
    }
    combined
}

/// The table of every case but the real programs, as Markdown.
pub fn table(rows: &[Row]) -> String {
    let mut text = "| Case | Measured | Against | Its figure | Ratio |\n".to_owned();
    text += "| --- | --: | --- | --: | --: |\n";
    for Row { case, unit, measured, against } in rows {
        let ours = measured.figure();
        if against.is_empty() {
            text += &format!("| {case} | {ours} {unit} |  |  |  |\n");
        }
        for (index, (name, figures)) in against.iter().enumerate() {
            let case = if index == 0 { case } else { "the same" };
            let (theirs, ratio) = (figures.figure(), measured.printed() / figures.printed());
            text +=
                &format!("| {case} | {ours} {unit} | {name} | {theirs} {unit} | {ratio:.2} |\n");
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(ours: &[f64], peer: &str, theirs: &[f64]) -> Vec<Row> {
        vec![Row::new("reads", &Series(ours.into()), "/s").against(peer, &Series(theirs.into()))]
    }

    #[test]
    fn a_row_has_the_medians_of_whole_runs_and_their_quotient() {
        let runs = [
            run(&[900.0, 1000.0, 5000.0], "best", &[250.0; 3]),
            run(&[300.0; 3], "worst", &[100.0; 3]),
            run(&[1.0, 600.0, 700.0], "middle", &[600.0; 3]),
        ];
        let table = table(&combine(&runs));
        assert_eq!(table.lines().last(), Some("| reads | 600 /s | middle | 250 /s | 2.40 |"));
    }

    #[test]
    fn the_ratio_follows_from_the_rounded_figures() {
        let table = table(&run(&[100.4], "peer", &[1.004]));
        assert_eq!(table.lines().last(), Some("| reads | 100 /s | peer | 1.00 /s | 100.00 |"));
    }
}
