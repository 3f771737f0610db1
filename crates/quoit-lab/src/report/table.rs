//! Tables, for the page and as CSV.

use super::{escape, number};

/// One value in a table.
#[derive(Clone, Debug, PartialEq)]
pub enum Cell {
    /// Stays text, also in a spreadsheet.
    Text(String),
    /// Rounded on the page, and to six decimals in CSV. One that is not finite is left out.
    Number(f64),
    /// Exact everywhere.
    Count(u64),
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
        let class = |column: usize| {
            let is_text = self.rows.iter().all(|row| matches!(row[column], Cell::Text(_)));
            if is_text { " class=\"text\"" } else { "" }
        };
        let classes: Vec<&str> = (0..self.columns.len()).map(class).collect();
        let mut html = String::from("<div class=\"table\"><table><thead><tr>");
        for (name, class) in self.columns.iter().zip(&classes) {
            html += &format!("<th{class}>{}</th>", escape(name));
        }
        html += "</tr></thead><tbody>\n";
        for row in &self.rows {
            html += "<tr>";
            for (cell, class) in row.iter().zip(&classes) {
                let text = match cell {
                    Cell::Text(text) => escape(text),
                    Cell::Number(value) => number(*value),
                    Cell::Count(count) => number(*count as f64),
                };
                html += &format!("<td{class}>{text}</td>");
            }
            html += "</tr>\n";
        }
        html + "</tbody></table></div>"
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
