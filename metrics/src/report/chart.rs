//! A chart, and its layout in percent of the plot. Labels are HTML and only lines are SVG, so text keeps its size on
//! any screen.

use std::collections::BTreeMap;

use super::axis::{Axis, Label, Scale};
use crate::Percentiles;
use crate::recorder::shows_percentile;
use crate::summary::Curve;

const COLOURS: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Style {
    Line,
    /// A line with a dot at each point.
    Marked,
    Dots,
    /// Red dots, for what failed.
    Failures,
}

#[derive(Clone, Copy)]
pub(super) struct Point {
    pub(super) x: f64,
    /// A missing value breaks the line.
    pub(super) y: Option<f64>,
}

struct Trace {
    name: String,
    style: Style,
    points: Vec<Point>,
}

/// A shaded stretch along x. One with no width is a line.
struct Band {
    from: f64,
    to: f64,
    label: String,
    tone: &'static str,
}

/// A dashed line across the chart.
struct Limit {
    value: f64,
    label: String,
}

pub(super) struct Chart {
    title: String,
    x: Axis,
    y: Axis,
    traces: Vec<Trace>,
    bands: Vec<Band>,
    limits: Vec<Limit>,
}

pub(super) struct Drawn {
    pub(super) title: String,
    pub(super) x_title: String,
    pub(super) y_title: String,
    pub(super) x_ticks: Vec<Label>,
    pub(super) y_ticks: Vec<Label>,
    pub(super) traces: Vec<DrawnTrace>,
    pub(super) bands: Vec<DrawnBand>,
    pub(super) limits: Vec<Label>,
    /// JSON for the page's script: for each place along x, its label and each trace's class, name and value.
    pub(super) hover: String,
}

/// What the pointer shows at one place along x.
struct Tooltip {
    heading: Label,
    /// Each trace's class, name and value.
    rows: Vec<[String; 3]>,
}

pub(super) struct DrawnTrace {
    pub(super) name: String,
    pub(super) class: String,
    pub(super) line: String,
    pub(super) dots: String,
}

pub(super) struct DrawnBand {
    pub(super) left: f64,
    pub(super) width: f64,
    pub(super) label: String,
    pub(super) tone: &'static str,
}

impl Chart {
    pub(super) fn new(title: &str, x: Axis, y: Axis) -> Self {
        Self { title: title.to_owned(), x, y, traces: Vec::new(), bands: Vec::new(), limits: Vec::new() }
    }

    pub(super) fn of_times(title: &str, x: Axis) -> Self {
        Self::new(title, x, Axis::of_times())
    }

    /// For times against percentiles. See `curve`.
    pub(super) fn of_curves(title: &str) -> Self {
        Self::of_times(title, Axis::new("percentile, log tail", "count", Scale::Tail))
    }

    pub(super) fn curve(&mut self, name: &str, curve: &Curve) {
        let mut points = Vec::new();
        for (percentile, &time) in curve {
            if let Ok(x) = percentile.parse() {
                points.push(Point { x, y: Some(time) });
            }
        }
        // The least value is often a stray that would stretch the axis by decades.
        if points.len() > 1 {
            points.remove(0);
        }
        self.trace(name, Style::Line, points);
    }

    /// Adds the p50, p95 and p99 of a histogram at each x, where it has the samples to show them.
    pub(super) fn percentiles(&mut self, histograms: &[(f64, Percentiles)]) {
        let mut add = |name: &str, percentile: f64, time_of: fn(&Percentiles) -> Option<f64>| {
            let mut points = Vec::new();
            for (x, figures) in histograms {
                let y = if shows_percentile(figures.count, percentile) { time_of(figures) } else { None };
                points.push(Point { x: *x, y });
            }
            self.trace(name, Style::Marked, points);
        };
        add("p50", 50.0, |figures| figures.p50_us);
        add("p95", 95.0, |figures| figures.p95_us);
        add("p99", 99.0, |figures| figures.p99_us);
    }

    /// One with no value is left out.
    pub(super) fn trace(&mut self, name: &str, style: Style, mut points: Vec<Point>) {
        points.retain(|point| self.x.holds(point.x));
        if points.iter().any(|point| point.y.is_some()) {
            self.traces.push(Trace { name: name.to_owned(), style, points });
        }
    }

    pub(super) fn band(&mut self, from: f64, to: f64, label: &str, tone: &'static str) {
        self.bands.push(Band { from, to, label: label.to_owned(), tone });
    }

    pub(super) fn limit(&mut self, value: f64, label: String) {
        self.limits.push(Limit { value, label });
    }

    /// `None` if there is nothing in it.
    pub(super) fn draw(mut self) -> Option<Drawn> {
        if self.traces.is_empty() {
            return None;
        }
        self.fit_axes();
        let mut traces = Vec::new();
        for (index, trace) in self.traces.iter().enumerate() {
            traces.push(self.draw_trace(trace, trace.class(index)));
        }
        Some(Drawn {
            traces,
            bands: self.bands.iter().map(|band| self.draw_band(band)).collect(),
            limits: self.limits.iter().map(|limit| self.draw_limit(limit)).collect(),
            hover: self.hover_json(),
            x_ticks: self.x.ticks(),
            y_ticks: self.y.ticks(),
            title: self.title,
            x_title: self.x.title,
            y_title: self.y.title,
        })
    }

    fn fit_axes(&mut self) {
        let mut along_x: Vec<f64> = self.bands.iter().map(|band| band.to).collect();
        let mut along_y: Vec<f64> = self.limits.iter().map(|limit| limit.value).collect();
        for trace in &self.traces {
            for point in &trace.points {
                along_x.push(point.x);
                along_y.extend(point.y);
            }
        }
        self.x.fit(&along_x);
        self.y.fit_to_labels(&along_y);
    }

    fn draw_trace(&self, trace: &Trace, class: String) -> DrawnTrace {
        let has_line = matches!(trace.style, Style::Line | Style::Marked);
        let mut line = String::new();
        let mut dots = String::new();
        for unbroken in trace.points.split(|point| point.y.is_none()) {
            let has_dots = trace.style != Style::Line || unbroken.len() == 1;
            for (index, point) in unbroken.iter().enumerate() {
                let from_top = 100.0 - self.y.place(point.y.unwrap_or_default());
                let at = format!("{} {from_top:.2}", self.x.place(point.x));
                if has_line {
                    let command = if index == 0 { 'M' } else { 'L' };
                    line += &format!("{command}{at}");
                }
                if has_dots {
                    // A stroke of no length with round ends stays a circle however the plot is stretched.
                    dots += &format!("M{at}h0");
                }
            }
        }
        DrawnTrace { name: trace.name.clone(), class, line, dots }
    }

    fn draw_band(&self, band: &Band) -> DrawnBand {
        let left = self.x.place(band.from);
        let right = self.x.place(band.to);
        let width = ((right - left) * 100.0).round() / 100.0;
        DrawnBand { left, width, label: band.label.clone(), tone: band.tone }
    }

    fn draw_limit(&self, limit: &Limit) -> Label {
        Label { at: self.y.place(limit.value), text: limit.label.clone() }
    }

    fn hover_json(&self) -> String {
        // By hundredths of a percent along x.
        let mut tooltips: BTreeMap<u32, Tooltip> = BTreeMap::new();
        for (index, trace) in self.traces.iter().enumerate() {
            for point in &trace.points {
                let Some(y) = point.y else { continue };
                let heading = Label { at: self.x.place(point.x), text: self.x.show(point.x) };
                let key = (heading.at * 100.0) as u32;
                let tooltip = tooltips.entry(key).or_insert(Tooltip { heading, rows: Vec::new() });
                tooltip.rows.push([trace.class(index), trace.name.clone(), self.y.show(y)]);
            }
        }
        let mut arrays = Vec::new();
        for Tooltip { heading, rows } in tooltips.into_values() {
            arrays.push((heading.at, heading.text, rows));
        }
        serde_json::to_string(&arrays).expect("it has no maps")
    }
}

impl Trace {
    /// The CSS class that colours it, where it is the chart's trace number `index`.
    fn class(&self, index: usize) -> String {
        if self.style == Style::Failures { "failures".to_owned() } else { format!("c{}", index % COLOURS) }
    }
}
