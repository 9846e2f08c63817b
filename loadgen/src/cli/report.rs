//! The `report` command.

use std::path::{Path, PathBuf};

use clap::Args;
use mcptt_metrics::{Rules, Search, Series, Stored, Trend, write_whole};

use super::folders::announce;
use super::{Exit, Outcome, print};

#[derive(Args)]
pub(super) struct Arguments {
    /// The folder of a run, a set, a sweep or a search; or a folder of nightly results, for their trend
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Where to write the page [default: DIR/report.html]
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// The largest change that a trend does not mark [default: 10%]
    #[arg(long, value_name = "SHARE", value_parser = super::compare::tolerance)]
    tolerance: Option<f64>,
    /// Print one JSON document, and nothing else, on standard output
    #[arg(long)]
    pub(super) json: bool,
}

/// A result in each form that the command can give.
struct Rendered {
    html: String,
    json: String,
    text: String,
}

fn render(folder: &Path, tolerance: Option<f64>) -> Result<Rendered, Box<dyn std::error::Error>> {
    if Stored::is_at(folder) {
        let run = Stored::open(folder)?;
        return Ok(Rendered { html: run.to_html()?, json: run.summary.to_json(), text: run.summary.to_string() });
    }
    if let Some(search) = Search::open(folder).transpose()? {
        return Ok(Rendered { html: search.to_html(), json: search.to_json(), text: search.to_string() });
    }
    if let Some(series) = Series::open(folder).transpose()? {
        return Ok(Rendered { html: series.to_html(), json: series.to_json(), text: series.to_string() });
    }
    let mut rules = Rules::default();
    rules.tolerance = tolerance.unwrap_or(rules.tolerance);
    let trend = Trend::open(folder, &rules)?;
    Ok(Rendered { html: trend.to_html(), json: trend.to_json(), text: trend.to_string() })
}

pub(super) fn report(arguments: &Arguments) -> Outcome {
    let rendered = render(&arguments.folder, arguments.tolerance)?;
    let file = arguments.html.clone().unwrap_or_else(|| arguments.folder.join("report.html"));
    write_whole(&file, &rendered.html).map_err(|error| format!("{error}; name another place with --html"))?;
    print(if arguments.json { &rendered.json } else { &rendered.text });
    announce(&file, arguments.json);
    Ok(Exit::Pass)
}
