//! The `report` command.

use std::path::PathBuf;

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

pub(super) fn report(arguments: &Arguments) -> Outcome {
    let folder = &arguments.folder;
    let (page, document, text) = if Stored::is_at(folder) {
        let run = Stored::open(folder)?;
        (run.to_html()?, run.summary.to_json(), run.summary.to_string())
    } else if let Some(search) = Search::open(folder).transpose()? {
        (search.to_html(), search.to_json(), search.to_string())
    } else if let Some(series) = Series::open(folder).transpose()? {
        (series.to_html(), series.to_json(), series.to_string())
    } else {
        let mut rules = Rules::default();
        rules.tolerance = arguments.tolerance.unwrap_or(rules.tolerance);
        let trend = Trend::open(folder, &rules)?;
        (trend.to_html(), trend.to_json(), trend.to_string())
    };
    let file = arguments.html.clone().unwrap_or_else(|| folder.join("report.html"));
    write_whole(&file, &page).map_err(|error| format!("{error}; name another place with --html"))?;
    print(if arguments.json { &document } else { &text });
    announce(&file, arguments.json);
    Ok(Exit::Pass)
}
