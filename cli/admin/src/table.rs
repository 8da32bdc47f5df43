//! Aligned columns.

use std::fmt;
use std::ops::Range;

use vdm_protocol::text::escape;

use crate::terminal;

const GAP: &str = "  ";

/// Each column is as wide as its widest cell.
pub struct Table {
    right_aligned: Vec<bool>,
    has_headings: bool,
    rows: Vec<Vec<String>>,
}

/// Adds a row of anything printable.
macro_rules! row {
    ($table:expr, $($cell:expr),+ $(,)?) => { $table.push([$($cell.to_string()),+]) };
}
pub(crate) use row;

impl Table {
    /// A `>` before a heading aligns its column to the right. Blank headings take no line.
    pub fn new<'a>(headings: impl IntoIterator<Item = &'a str>) -> Self {
        let (right_aligned, headings): (_, Vec<_>) = headings
            .into_iter()
            .map(|heading| (heading.starts_with('>'), heading.trim_start_matches('>').to_owned()))
            .unzip();
        let has_headings = !headings.iter().all(String::is_empty);
        Self {
            right_aligned,
            has_headings,
            rows: if has_headings { vec![headings] } else { vec![] },
        }
    }

    pub fn push(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().map(|cell| escape(&cell).into_owned()).collect());
    }

    /// Whether it can be shown in one piece.
    pub fn fits(&self) -> bool {
        let widths = self.widths();
        widths.iter().sum::<usize>() + GAP.len() * widths.len().saturating_sub(1) <= room()
    }

    fn widths(&self) -> Vec<usize> {
        let mut widths = vec![0; self.right_aligned.len()];
        for row in &self.rows {
            for (width, cell) in widths.iter_mut().zip(row) {
                *width = cell.chars().count().max(*width);
            }
        }
        widths
    }

    /// Writes the first column and `columns`. A name that is wider than its column gets a line to
    /// itself.
    fn write_part(
        &self,
        f: &mut fmt::Formatter<'_>,
        widths: &[usize],
        columns: Range<usize>,
    ) -> fmt::Result {
        for row in &self.rows {
            let mut line = String::new();
            for column in [0].into_iter().chain(columns.clone()) {
                let Some(mut cell) = row.get(column).map(String::as_str) else { break };
                if cell.chars().count() > widths[column] {
                    writeln!(f, "{cell}")?;
                    cell = "";
                }
                // A format width would panic past 65,535, and a cell can be any text.
                let padding = " ".repeat(widths[column] - cell.chars().count());
                line.extend(if self.right_aligned[column] {
                    [&padding, cell, GAP]
                } else {
                    [cell, &padding, GAP]
                });
            }
            writeln!(f, "{}", line.trim_end())?;
        }
        Ok(())
    }
}

/// Reports indent their tables.
fn room() -> usize {
    terminal::width().saturating_sub(GAP.len())
}

/// A table that is too wide for the terminal goes on below, with its first column repeated.
impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut widths = self.widths();
        if self.fits() || !self.has_headings {
            return self.write_part(f, &widths, 1..widths.len());
        }
        let names = self.rows.iter().map(|row| row[0].chars().count());
        widths[0] = names.filter(|&width| width <= room() / 3).max().unwrap_or(0);
        let (mut first, mut used) = (1, widths[0]);
        for (column, width) in widths.iter().enumerate().skip(1) {
            if column > first && used + GAP.len() + width > room() {
                self.write_part(f, &widths, first..column)?;
                writeln!(f)?;
                (first, used) = (column, widths[0]);
            }
            used += GAP.len() + width;
        }
        self.write_part(f, &widths, first..widths.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_after_escaping() {
        let mut table = Table::new(["NAME", ">N", "NOTE"]);
        row!(table, "a\nbcd", 1234, "");
        row!(table, "é", 5, "x");
        assert_eq!(table.to_string(), "NAME       N  NOTE\na\\nbcd  1234\né          5  x\n");
    }

    #[test]
    fn a_narrow_terminal_gets_every_cell_whole() {
        let mut table = Table::new(["NAME", ">FIRST", ">SECOND", "THIRD"]);
        row!(table, "/a/very/long/path", "12.5 MiB", 2, "three");
        row!(table, "db", 4, 5, "six");
        terminal::set_width(26);
        let parts = [
            "NAME     FIRST  SECOND\n/a/very/long/path\n      12.5 MiB       2\ndb           4       5\n",
            "NAME  THIRD\n/a/very/long/path\n      three\ndb    six\n",
        ];
        assert_eq!(table.to_string(), parts.join("\n"));
    }
}
