//! Tables, for the page and as CSV.

use std::fmt;

use super::{escape, number};

/// One value in a table.
#[derive(Clone, Debug, PartialEq)]
pub enum Cell {
    /// Stays text, also in a spreadsheet.
    Text(String),
    /// Rounded on the page, and to six decimals in CSV. One that is not finite is left out.
    Number(f64),
    /// Never rounded in CSV.
    Count(u64),
}

impl fmt::Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => f.write_str(text),
            Self::Number(value) => f.write_str(&number(*value)),
            Self::Count(count) => f.write_str(&number(*count as f64)),
        }
    }
}

impl From<&str> for Cell {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl From<String> for Cell {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl From<f64> for Cell {
    fn from(value: f64) -> Self {
        Self::Number(value)
    }
}

impl From<u64> for Cell {
    fn from(count: u64) -> Self {
        Self::Count(count)
    }
}

impl From<u32> for Cell {
    fn from(count: u32) -> Self {
        Self::Count(count.into())
    }
}

impl From<usize> for Cell {
    fn from(count: usize) -> Self {
        Self::Count(count as u64)
    }
}

impl<T: Into<Cell>> From<Option<T>> for Cell {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Number(f64::NAN), Into::into)
    }
}

/// Named columns and rows of cells.
#[derive(Clone, Debug)]
pub struct Table {
    columns: Vec<String>,
    rows: Vec<Vec<Cell>>,
}

impl Table {
    /// A table with no rows yet.
    pub fn new(columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { columns: columns.into_iter().map(Into::into).collect(), rows: vec![] }
    }

    /// Adds a row.
    ///
    /// # Panics
    /// Unless there is one cell for each column.
    pub fn row(&mut self, cells: impl IntoIterator<Item = Cell>) -> &mut Self {
        let cells: Vec<Cell> = cells.into_iter().collect();
        assert_eq!(cells.len(), self.columns.len(), "a row has one cell for each column");
        self.rows.push(cells);
        self
    }

    fn is_text(&self, column: usize) -> bool {
        self.rows.iter().all(|row| matches!(row[column], Cell::Text(_)))
    }

    pub(super) fn to_csv(&self) -> String {
        let header: Vec<String> = self.columns.iter().map(|name| csv_text(name)).collect();
        let mut csv = header.join(",") + "\n";
        for row in &self.rows {
            let fields = row.iter().map(|cell| match cell {
                Cell::Text(text) => csv_text(text),
                Cell::Number(value) if value.is_finite() => {
                    ((value * 1e6).round() / 1e6).to_string()
                }
                Cell::Number(_) => String::new(),
                Cell::Count(count) => count.to_string(),
            });
            csv += &(fields.collect::<Vec<_>>().join(",") + "\n");
        }
        csv
    }

    pub(super) fn to_html(&self) -> String {
        let class = |column| if self.is_text(column) { " class=\"text\"" } else { "" };
        let classes: Vec<&str> = (0..self.columns.len()).map(class).collect();
        let mut html = String::from("<div class=\"table\"><table><thead><tr>");
        for (name, class) in self.columns.iter().zip(&classes) {
            html += &format!("<th{class}>{}</th>", escape(name));
        }
        html += "</tr></thead><tbody>\n";
        for row in &self.rows {
            html += "<tr>";
            for (cell, class) in row.iter().zip(&classes) {
                html += &format!("<td{class}>{}</td>", escape(&cell.to_string()));
            }
            html += "</tr>\n";
        }
        html + "</tbody></table></div>"
    }
}

/// Aligned columns, for a terminal.
impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines = vec![self.columns.clone()];
        lines.extend(self.rows.iter().map(|row| row.iter().map(Cell::to_string).collect()));
        for text in lines.iter_mut().flatten() {
            *text = text.replace(char::is_control, " ");
        }
        for line in &lines {
            let padded = line.iter().enumerate().map(|(column, text)| {
                let widths = lines.iter().map(|line| line[column].chars().count());
                let width = widths.max().unwrap_or(0);
                if self.is_text(column) {
                    format!("{text:<width$}")
                } else {
                    format!("{text:>width$}")
                }
            });
            writeln!(f, "{}", padded.collect::<Vec<_>>().join("  ").trim_end())?;
        }
        Ok(())
    }
}

/// Quotes as RFC 4180 asks. Text that a spreadsheet would run as a formula gets an apostrophe.
fn csv_text(text: &str) -> String {
    let guard = if text.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    if text.contains([',', ';', '"', '\t', '\r', '\n']) {
        format!("\"{guard}{}\"", text.replace('"', "\"\""))
    } else {
        format!("{guard}{text}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_terminal_gets_aligned_columns_and_no_control_characters() {
        let mut table = Table::new(["name", "n"]);
        table.row(["a\x1b[0mb".into(), 1234.5678.into()]);
        assert_eq!(table.to_string(), "name        n\na [0mb  1,235\n");
    }

    #[test]
    fn csv_keeps_text_as_text_and_numbers_as_numbers() {
        let mut table = Table::new(["name", "value"]);
        table.row(["=1+1".into(), (-0.123_456_78).into()]);
        table.row(["a,\"b\"\nc".into(), u64::MAX.into()]);
        table.row(["\t@x".into(), None::<f64>.into()]);
        let expected = "name,value\n'=1+1,-0.123457\n\
                        \"a,\"\"b\"\"\nc\",18446744073709551615\n\"'\t@x\",\n";
        assert_eq!(table.to_csv(), expected);
    }
}
