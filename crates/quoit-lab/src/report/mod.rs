//! What an experiment leaves behind: `report.html`, CSV series and `summary.json`.
//!
//! The page is one file with its style and plots inline, and has no script. Everything passed in
//! is text, never markup.
//!
//! ```
//! use quoit_lab::report::{Axis, Plot, Report, Series, Table};
//!
//! let errors = [(0.0, 40.0), (5.0, 3.0), (10.0, 0.0)];
//! let mut table = Table::new(["time_s", "ring_error"]);
//! for (time, error) in errors {
//!     table.row([time.into(), error.into()]);
//! }
//! let mut report = Report::new("Forming a ring", "40 nodes, seed 1");
//! report.figures([("time to form", "10 s")]).heading("Ring error").plot(
//!     Plot::lines("Wrong neighbours", Axis::linear("seconds"), Axis::linear("nodes"))
//!         .series(Series::new("ring error", errors))
//!         .marker(10.0, "formed"),
//! );
//! report.csv("ring-error.csv", &table);
//! let files = report.finish(&serde_json::json!({ "form_s": 10 }))?;
//! assert_eq!(files.len(), 3);
//! # Ok::<(), quoit_lab::report::ReportError>(())
//! ```

mod axis;
mod plot;
mod spread;
mod table;

use serde::Serialize;

pub use axis::Axis;
pub use plot::{Plot, Series};
pub use spread::Spread;
pub use table::{Cell, Table};

/// The name of the page.
pub const PAGE_FILE: &str = "report.html";
/// The name of the results for programs.
pub const SUMMARY_FILE: &str = "summary.json";

/// A file for the caller to write.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct File {
    /// Its name, with no directory.
    pub name: String,
    /// Its text.
    pub contents: String,
}

/// Why a report could not be made.
#[derive(Debug, thiserror::Error)]
pub enum ReportError {
    /// The plotting library refused.
    #[error("cannot draw the plot {title:?}: {cause}")]
    Plot {
        /// Which plot.
        title: String,
        /// What the library said.
        cause: String,
    },
    /// The summary has no JSON form.
    #[error("cannot write the summary as JSON: {0}")]
    Summary(#[from] serde_json::Error),
}

/// A page under construction, and the data files beside it.
#[derive(Debug)]
pub struct Report {
    title: String,
    subtitle: String,
    blocks: Vec<Block>,
    data: Vec<File>,
}

#[derive(Debug)]
enum Block {
    Html(String),
    Plots(Vec<Plot>),
}

impl Report {
    /// An empty page. The subtitle is the place for the settings that repeat the run.
    pub fn new(title: impl Into<String>, subtitle: impl Into<String>) -> Self {
        Self { title: title.into(), subtitle: subtitle.into(), blocks: vec![], data: vec![] }
    }

    /// Starts a section.
    pub fn heading(&mut self, text: impl AsRef<str>) -> &mut Self {
        self.html(format!("<h2>{}</h2>", escape(text.as_ref())))
    }

    /// Adds a paragraph.
    pub fn paragraph(&mut self, text: impl AsRef<str>) -> &mut Self {
        self.html(format!("<p>{}</p>", escape(text.as_ref())))
    }

    /// Adds a row of headline figures, each a label and a value.
    pub fn figures<Label: AsRef<str>, Value: AsRef<str>>(
        &mut self,
        figures: impl IntoIterator<Item = (Label, Value)>,
    ) -> &mut Self {
        let mut html = String::from("<dl class=\"figures\">");
        for (label, value) in figures {
            let (label, value) = (escape(label.as_ref()), escape(value.as_ref()));
            html += &format!("<div><dt>{label}</dt><dd>{value}</dd></div>");
        }
        self.html(html + "</dl>")
    }

    /// Shows a table on the page.
    pub fn table(&mut self, table: &Table) -> &mut Self {
        self.html(table.to_html())
    }

    /// Shows a plot. Plots added one after another stand side by side.
    pub fn plot(&mut self, plot: Plot) -> &mut Self {
        match self.blocks.last_mut() {
            Some(Block::Plots(plots)) => plots.push(plot),
            _ => self.blocks.push(Block::Plots(vec![plot])),
        }
        self
    }

    /// Adds a table as a CSV file of this name.
    pub fn csv(&mut self, name: impl Into<String>, table: &Table) -> &mut Self {
        self.data.push(File { name: name.into(), contents: table.to_csv() });
        self
    }

    /// `report.html`, `summary.json`, then the CSV files.
    pub fn finish(self, summary: &impl Serialize) -> Result<Vec<File>, ReportError> {
        let summary = serde_json::to_string_pretty(summary)? + "\n";
        let mut files = vec![
            File { name: PAGE_FILE.into(), contents: self.page()? },
            File { name: SUMMARY_FILE.into(), contents: summary },
        ];
        files.extend(self.data);
        Ok(files)
    }

    fn html(&mut self, html: String) -> &mut Self {
        self.blocks.push(Block::Html(html));
        self
    }

    fn page(&self) -> Result<String, ReportError> {
        let (title, subtitle) = (escape(&self.title), escape(&self.subtitle));
        let style = include_str!("style.css");
        let mut page = format!(
            "<!doctype html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>{title}</title>\n<style>\n{style}</style>\n</head>\n<body>\n\
             <header><h1>{title}</h1><p>{subtitle}</p></header>\n<main>\n"
        );
        for block in &self.blocks {
            match block {
                Block::Html(html) => page += html,
                Block::Plots(plots) => {
                    page += "<div class=\"plots\">";
                    for plot in plots {
                        page += &plot.to_html()?;
                    }
                    page += "</div>";
                }
            }
            page.push('\n');
        }
        page += "</main>\n<footer>The data behind this page: summary.json";
        for file in &self.data {
            page += &format!(", {}", escape(&file.name));
        }
        Ok(page + "</footer>\n</body>\n</html>\n")
    }
}

/// A number for people: three significant digits below 100, then whole with thousands marked.
pub fn number(value: f64) -> String {
    if !value.is_finite() {
        return "–".into();
    }
    if value.abs() < 99.95 && value.fract() != 0.0 {
        let decimals = (2.0 - value.abs().log10().floor()).min(6.0) as usize;
        return format!("{value:.decimals$}");
    }
    let digits = format!("{:.0}", value.abs());
    let mut text = String::from(if value < 0.0 { "-" } else { "" });
    for (index, digit) in digits.char_indices() {
        if index > 0 && (digits.len() - index) % 3 == 0 {
            text.push(',');
        }
        text.push(digit);
    }
    text
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_three_digits_and_mark_thousands() {
        let values = [0.0, 0.012_34, 5.678, 12.0, 56.78, 99.99, -1234.5678, 7e4, f64::NAN];
        let texts = ["0", "0.0123", "5.68", "12", "56.8", "100", "-1,235", "70,000", "–"];
        assert_eq!(values.map(number), texts);
    }

    #[test]
    fn text_never_becomes_markup() {
        let text = "</title><script>&";
        let axis = || Axis::linear(text);
        let mut table = Table::new([text]);
        table.row([text.into()]);
        let mut report = Report::new(text, text);
        report.heading(text).paragraph(text).figures([(text, text)]).table(&table);
        report.csv(text, &table).plot(
            Plot::lines(text, axis(), axis())
                .series(Series::new(text, [(0.0, 1.0), (1.0, 2.0)]))
                .marker(0.5, text)
                .level(1.0, text)
                .note(text),
        );
        report.plot(Plot::bars(text, [text], axis()).series(Series::values(text, [1.0])));
        let page = &report.finish(&()).unwrap()[0].contents;
        assert!(!page.contains("<script>"));
        assert!(page.contains("&lt;/title&gt;&lt;script&gt;&amp;"));
        assert_eq!(page.matches("<svg").count(), 2);
    }

    #[test]
    fn plots_of_nothing_and_of_non_numbers_still_draw() {
        let odd = [(0.0, 0.0), (-1.0, f64::NAN), (f64::INFINITY, 1.0), (3.0, 3.0)];
        let mut report = Report::new("odd", "");
        for axis in [Axis::linear("v"), Axis::log("v"), Axis::doubling("v")] {
            let empty = Plot::lines("empty", axis.clone(), axis.clone());
            report.plot(empty.clone()).plot(empty.series(Series::new("odd", odd)));
            report.plot(Plot::bars("none", [""; 0], axis.clone()));
            let spreads = Series::spreads("none", [Spread::of([])]);
            report.plot(Plot::bars("box", ["a"], axis).series(spreads));
        }
        let page = &report.finish(&()).unwrap()[0].contents;
        assert_eq!(page.matches("<svg").count(), 12);
        assert!(!page.contains("NaN") && !page.contains("2147483"));
    }
}
