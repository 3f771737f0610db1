//! Line, bar and box plots, drawn as inline SVG.

use std::error::Error;

use plotters::coord::ranged1d::Ranged;
use plotters::element::DashedPathElement;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::axis::{Axis, Scale};
use super::{ReportError, Spread, escape, number};

/// Okabe and Ito's colours for colour-blind readers, with three darker ones for their yellow.
const PALETTE: [RGBColor; 10] = [
    RGBColor(0x00, 0x72, 0xb2),
    RGBColor(0xd5, 0x5e, 0x00),
    RGBColor(0x00, 0x9e, 0x73),
    RGBColor(0xcc, 0x79, 0xa7),
    RGBColor(0xe6, 0x9f, 0x00),
    RGBColor(0x56, 0xb4, 0xe9),
    RGBColor(0x6a, 0x3d, 0x9a),
    RGBColor(0x8c, 0x6d, 0x31),
    RGBColor(0x22, 0x22, 0x22),
    RGBColor(0x99, 0x99, 0x99),
];
const INK: RGBColor = RGBColor(0x4b, 0x55, 0x63);
const GRID: RGBColor = RGBColor(0xe5, 0xe7, 0xeb);
/// A line with more points than this is drawn without dots, which would hide it.
const MAX_DOTS: usize = 20;

type Chart<'a, 'svg> = ChartContext<'a, SVGBackend<'svg>, Cartesian2d<Scale, Scale>>;
type Drawn = Result<(), Box<dyn Error>>;

/// One entry of a plot's legend, and its data. One with no name is left out of the legend.
#[derive(Clone, Debug)]
pub struct Series {
    name: String,
    points: Vec<(f64, f64)>,
    spreads: Vec<Spread>,
    colour: Option<usize>,
    dashed: bool,
}

impl Series {
    /// A line through these `(x, y)` points. It breaks at a point that its axes cannot show.
    pub fn new(name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let points = points.into_iter().collect();
        Self { name: name.into(), points, spreads: vec![], colour: None, dashed: false }
    }

    /// One bar for each category of a [`Plot::bars`].
    pub fn values(name: impl Into<String>, values: impl IntoIterator<Item = f64>) -> Self {
        Self::new(name, values.into_iter().enumerate().map(|(index, value)| (index as f64, value)))
    }

    /// One box for each category of a [`Plot::bars`]: the quartiles, whiskers at the 1st and 99th
    /// percentiles, and a dot at the mean.
    pub fn spreads(name: impl Into<String>, spreads: impl IntoIterator<Item = Spread>) -> Self {
        Self { spreads: spreads.into_iter().collect(), ..Self::new(name, []) }
    }

    /// Takes the palette's colour of this index, so that one thing looks the same in every plot.
    #[must_use]
    pub fn colour(self, index: usize) -> Self {
        Self { colour: Some(index), ..self }
    }

    /// Draws the line dashed, as suits a bound or a reference.
    #[must_use]
    pub fn dashed(self) -> Self {
        Self { dashed: true, ..self }
    }
}

/// A titled plot with a legend.
#[derive(Clone, Debug)]
pub struct Plot {
    title: String,
    note: String,
    x: Axis,
    y: Axis,
    categories: Option<Vec<String>>,
    series: Vec<Series>,
    markers: Vec<(f64, String)>,
    levels: Vec<(f64, String)>,
    wide: bool,
}

impl Plot {
    /// A plot of lines.
    pub fn lines(title: impl Into<String>, x: Axis, y: Axis) -> Self {
        let (series, markers, levels) = (vec![], vec![], vec![]);
        let (title, note) = (title.into(), String::new());
        Self { title, note, x, y, categories: None, series, markers, levels, wide: false }
    }

    /// A plot of bars or boxes, grouped by category.
    pub fn bars(
        title: impl Into<String>,
        categories: impl IntoIterator<Item = impl Into<String>>,
        y: Axis,
    ) -> Self {
        let categories = Some(categories.into_iter().map(Into::into).collect());
        Self { categories, ..Self::lines(title, Axis::linear(""), y) }
    }

    /// Says what the categories are.
    #[must_use]
    pub fn by(self, label: impl Into<String>) -> Self {
        Self { x: Axis::linear(label), ..self }
    }

    /// Adds data.
    #[must_use]
    pub fn series(mut self, series: Series) -> Self {
        self.series.push(series);
        self
    }

    /// Marks an event with a vertical line.
    #[must_use]
    pub fn marker(mut self, x: f64, label: impl Into<String>) -> Self {
        self.markers.push((x, label.into()));
        self
    }

    /// Marks a target with a horizontal line.
    #[must_use]
    pub fn level(mut self, y: f64, label: impl Into<String>) -> Self {
        self.levels.push((y, label.into()));
        self
    }

    /// Puts a sentence or two under the plot.
    #[must_use]
    pub fn note(self, note: impl Into<String>) -> Self {
        Self { note: note.into(), ..self }
    }

    /// Takes the page's whole width instead of half.
    #[must_use]
    pub fn wide(self) -> Self {
        Self { wide: true, ..self }
    }

    pub(super) fn to_html(&self) -> Result<String, ReportError> {
        let mut svg = String::new();
        self.draw(&mut svg).map_err(|cause| ReportError::Plot {
            title: self.title.clone(),
            cause: cause.to_string(),
        })?;
        let mut legend = String::new();
        for (series, RGBColor(red, green, blue)) in
            self.coloured().filter(|(series, _)| !series.name.is_empty())
        {
            let line = if series.dashed { "dashed" } else { "solid" };
            let swatch = format!("border-top:3px {line} #{red:02x}{green:02x}{blue:02x}");
            legend += &format!("<li><i style=\"{swatch}\"></i>{}</li>", escape(&series.name));
        }
        let class = if self.wide { " class=\"wide\"" } else { "" };
        let (title, note) = (escape(&self.title), escape(&self.note));
        Ok(format!(
            "<figure{class}><figcaption>{title}</figcaption>\n{svg}\
             <ul>{legend}</ul><p>{note}</p></figure>\n"
        ))
    }

    fn coloured(&self) -> impl DoubleEndedIterator<Item = (&Series, RGBColor)> + ExactSizeIterator {
        let colour =
            |index, series: &Series| PALETTE[series.colour.unwrap_or(index) % PALETTE.len()];
        self.series.iter().enumerate().map(move |(index, series)| (series, colour(index, series)))
    }

    fn scales(&self) -> (Scale, Scale) {
        let points = || self.series.iter().flat_map(|series| &series.points);
        let x = match &self.categories {
            Some(names) => Scale::categories(names),
            None => self.x.fit(points().map(|p| p.0).chain(self.markers.iter().map(|m| m.0))),
        };
        let spreads = self.series.iter().flat_map(|series| &series.spreads);
        let heights = (points().map(|point| point.1))
            .chain(spreads.flat_map(|spread| [spread.p1, spread.mean, spread.p99]))
            .chain(self.levels.iter().map(|level| level.0));
        (x, self.y.fit(heights))
    }

    fn draw(&self, svg: &mut String) -> Drawn {
        let size = if self.wide { (1100, 320) } else { (530, 320) };
        let area = SVGBackend::with_string(svg, size).into_drawing_area();
        let (x, y) = self.scales();
        let mut chart = ChartBuilder::on(&area)
            .margin_top(18)
            .margin_right(22)
            .x_label_area_size(if self.x.label.is_empty() { 26 } else { 44 })
            .y_label_area_size(68)
            .build_cartesian_2d(x, y)?;
        let mut mesh = chart.configure_mesh();
        mesh.bold_line_style(GRID).axis_style(INK.mix(0.5)).label_style(font());
        if self.categories.is_some() {
            mesh.disable_x_mesh();
        }
        mesh.x_desc(&self.x.label).y_desc(&self.y.label).draw()?;
        self.draw_guides(&mut chart)?;
        let slot = 0.8 / self.series.len() as f64;
        // Backwards, so that the first series lies on top.
        for (index, (series, colour)) in self.coloured().enumerate().rev() {
            if self.categories.is_some() {
                let offset = slot * (index as f64 + 0.5) - 0.4;
                self.draw_bars(&mut chart, series, colour, offset, slot * 0.45)?;
                self.draw_boxes(&mut chart, series, colour, offset, slot * 0.36)?;
            } else {
                self.draw_line(&mut chart, series, colour)?;
            }
        }
        Ok(area.present()?)
    }

    fn draw_guides(&self, chart: &mut Chart) -> Drawn {
        let coordinates = chart.as_coord_spec();
        let (x, y) = (coordinates.x_spec().range(), coordinates.y_spec().range());
        let markers = self.markers.iter().filter(|marker| self.x.shows(marker.0));
        let levels = self.levels.iter().filter(|level| self.y.shows(level.0));
        let guides = (markers
            .map(|(at, text)| ([(*at, y.start), (*at, y.end)], text, HPos::Center)))
        .chain(levels.map(|(at, text)| ([(x.start, *at), (x.end, *at)], text, HPos::Right)));
        for (ends, text, anchor) in guides {
            chart.draw_series([DashedPathElement::new(ends, 4, 4, INK)])?;
            chart.draw_series([label_above(text.clone(), ends[1], anchor)])?;
        }
        Ok(())
    }

    fn draw_line(&self, chart: &mut Chart, series: &Series, colour: RGBColor) -> Drawn {
        let stroke = colour.stroke_width(2);
        for run in series.points.split(|&(x, y)| !self.x.shows(x) || !self.y.shows(y)) {
            if series.dashed && run.len() > 1 {
                chart.draw_series([DashedPathElement::new(run.to_vec(), 6, 5, stroke)])?;
                continue;
            }
            chart.draw_series([PathElement::new(run, stroke)])?;
            if series.points.len() <= MAX_DOTS || run.len() == 1 {
                chart.draw_series(run.iter().map(|&at| Circle::new(at, 3, colour.filled())))?;
            }
        }
        Ok(())
    }

    fn draw_bars(
        &self,
        chart: &mut Chart,
        series: &Series,
        colour: RGBColor,
        offset: f64,
        half_width: f64,
    ) -> Drawn {
        let floor = chart.as_coord_spec().y_spec().range().start.max(0.0);
        for &(category, value) in series.points.iter().filter(|point| point.1.is_finite()) {
            let (x, top) = (category + offset, if self.y.shows(value) { value } else { floor });
            let corners = [(x - half_width, top), (x + half_width, floor)];
            chart.draw_series([Rectangle::new(corners, colour.filled())])?;
            chart.draw_series([label_above(number(value), (x, top), HPos::Center)])?;
        }
        Ok(())
    }

    fn draw_boxes(
        &self,
        chart: &mut Chart,
        series: &Series,
        colour: RGBColor,
        offset: f64,
        half_width: f64,
    ) -> Drawn {
        for (category, spread) in series.spreads.iter().enumerate() {
            if !self.y.shows(spread.p1) || !self.y.shows(spread.max) {
                continue;
            }
            let x = category as f64 + offset;
            let across = |y, half: f64| [(x - half, y), (x + half, y)];
            let corners = [(x - half_width, spread.p75), (x + half_width, spread.p25)];
            let styles = [colour.mix(0.25).filled(), colour.into()];
            chart.draw_series(styles.map(|style| Rectangle::new(corners, style)))?;
            let lines = [
                ([(x, spread.p1), (x, spread.p25)], 1),
                ([(x, spread.p75), (x, spread.p99)], 1),
                (across(spread.p1, half_width / 2.0), 1),
                (across(spread.p99, half_width / 2.0), 1),
                (across(spread.p50, half_width), 3),
            ];
            chart.draw_series(
                lines.map(|(ends, width)| PathElement::new(ends, colour.stroke_width(width))),
            )?;
            chart.draw_series([Circle::new((x, spread.mean), 3, INK.filled())])?;
        }
        Ok(())
    }
}

fn font() -> TextStyle<'static> {
    ("sans-serif", 15).into_font().color(&INK)
}

fn label_above(text: String, at: (f64, f64), anchor: HPos) -> Text<'static, (f64, f64), String> {
    Text::new(text, at, font().pos(Pos::new(anchor, VPos::Bottom)))
}
