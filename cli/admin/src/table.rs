//! Aligned columns.

use std::fmt;

use vdm_protocol::text::escape;

/// Each column is as wide as its widest cell.
pub struct Table {
    right_aligned: Vec<bool>,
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
        let rows = if headings.iter().all(String::is_empty) { vec![] } else { vec![headings] };
        Self { right_aligned, rows }
    }

    pub fn push(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().map(|cell| escape(&cell).into_owned()).collect());
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut widths = vec![0; self.right_aligned.len()];
        for row in &self.rows {
            for (width, cell) in widths.iter_mut().zip(row) {
                *width = cell.chars().count().max(*width);
            }
        }
        for row in &self.rows {
            let mut line = String::new();
            for ((cell, &width), &right_aligned) in row.iter().zip(&widths).zip(&self.right_aligned)
            {
                // A format width would panic past 65,535, and a cell can be any text.
                let padding = " ".repeat(width - cell.chars().count());
                line.extend(if right_aligned {
                    [&padding, cell, "  "]
                } else {
                    [cell, &padding, "  "]
                });
            }
            writeln!(f, "{}", line.trim_end())?;
        }
        Ok(())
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
}
