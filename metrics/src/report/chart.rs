//! A chart, and its layout in percent of the plot. Labels are HTML and only lines are SVG, so text keeps its size on
//! any screen.

use std::collections::BTreeMap;

use super::axis::{Axis, Scale};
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

struct Trace {
    name: String,
    style: Style,
    /// A missing value breaks the line.
    points: Vec<(f64, Option<f64>)>,
}

pub(super) struct Chart {
    title: String,
    x: Axis,
    y: Axis,
    traces: Vec<Trace>,
    /// From, to, the label and the tone. One with no width is a line.
    bands: Vec<(f64, f64, String, &'static str)>,
    limits: Vec<(f64, String)>,
}

pub(super) struct Drawn {
    pub(super) title: String,
    pub(super) x_title: String,
    pub(super) y_title: String,
    pub(super) x_ticks: Vec<(f64, String)>,
    pub(super) y_ticks: Vec<(f64, String)>,
    pub(super) traces: Vec<DrawnTrace>,
    pub(super) bands: Vec<DrawnBand>,
    pub(super) limits: Vec<(f64, String)>,
    /// JSON for the page's script: for each place along x, its label and each trace's class, name and value.
    pub(super) hover: String,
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
        Self::new(title, x, Axis::new("time, log scale", "us", Scale::Log))
    }

    pub(super) fn of_curves<'a>(title: &str, curves: impl IntoIterator<Item = (&'a str, &'a Curve)>) -> Self {
        let mut chart = Self::of_times(title, Axis::new("percentile, log tail", "count", Scale::Tail));
        for (name, curve) in curves {
            // The least value is often a stray that would stretch the axis by decades.
            let points = curve.iter().filter_map(|(at, &time)| Some((at.parse().ok()?, Some(time))));
            chart.trace(name, Style::Line, points.skip(usize::from(curve.len() > 1)));
        }
        chart
    }

    /// One with no value is left out.
    pub(super) fn trace(&mut self, name: &str, style: Style, points: impl IntoIterator<Item = (f64, Option<f64>)>) {
        let points: Vec<_> = points.into_iter().filter(|&(x, _)| self.x.holds(x)).collect();
        if points.iter().any(|(_, y)| y.is_some()) {
            self.traces.push(Trace { name: name.to_owned(), style, points });
        }
    }

    pub(super) fn band(&mut self, from: f64, to: f64, label: &str, tone: &'static str) {
        self.bands.push((from, to, label.to_owned(), tone));
    }

    /// A dashed line across the chart.
    pub(super) fn limit(&mut self, value: f64, label: String) {
        self.limits.push((value, label));
    }

    /// `None` if there is nothing in it.
    pub(super) fn draw(mut self) -> Option<Drawn> {
        let points = || self.traces.iter().flat_map(|trace| &trace.points);
        points().next()?;
        self.x.fit(points().map(|(x, _)| *x).chain(self.bands.iter().map(|band| band.1)), false);
        self.y.fit(points().filter_map(|(_, y)| *y).chain(self.limits.iter().map(|limit| limit.0)), true);
        let class = |index: usize| match self.traces[index].style {
            Style::Failures => "failures".to_owned(),
            _ => format!("c{}", index % COLOURS),
        };
        let mut hover = BTreeMap::new();
        for (index, trace) in self.traces.iter().enumerate() {
            for (x, y) in trace.points.iter().filter_map(|&(x, y)| Some((x, y?))) {
                let place = self.x.place(x);
                let (.., rows) = hover.entry((place * 100.0) as u32).or_insert((place, self.x.show(x), Vec::new()));
                rows.push([class(index), trace.name.clone(), self.y.show(y)]);
            }
        }
        let band = |(from, to, label, tone): &(f64, f64, String, &'static str)| {
            let left = self.x.place(*from);
            let right = self.x.place(*to);
            DrawnBand { left, width: ((right - left) * 100.0).round() / 100.0, label: label.clone(), tone }
        };
        Some(Drawn {
            traces: self.traces.iter().enumerate().map(|(index, trace)| self.draw_trace(trace, class(index))).collect(),
            bands: self.bands.iter().map(band).collect(),
            limits: self.limits.iter().map(|(value, label)| (self.y.place(*value), label.clone())).collect(),
            hover: serde_json::to_string(&Vec::from_iter(hover.into_values())).expect("it has no maps"),
            x_ticks: self.x.ticks(),
            y_ticks: self.y.ticks(),
            title: self.title,
            x_title: self.x.title,
            y_title: self.y.title,
        })
    }

    fn draw_trace(&self, trace: &Trace, class: String) -> DrawnTrace {
        let mut line = String::new();
        let mut dots = String::new();
        for stretch in trace.points.split(|(_, y)| y.is_none()) {
            for (index, &(x, y)) in stretch.iter().enumerate() {
                let at = format!("{} {:.2}", self.x.place(x), 100.0 - self.y.place(y.unwrap_or_default()));
                if matches!(trace.style, Style::Line | Style::Marked) {
                    line += &format!("{}{at}", if index == 0 { 'M' } else { 'L' });
                }
                // A stroke of no length with round ends stays a circle however the plot is stretched.
                if trace.style != Style::Line || stretch.len() == 1 {
                    dots += &format!("M{at}h0");
                }
            }
        }
        DrawnTrace { name: trace.name.clone(), class, line, dots }
    }
}
