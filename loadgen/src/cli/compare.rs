//! The `compare` command.

use std::path::PathBuf;

use clap::Args;
use mcptt_metrics::{Comparison, Rules, write_whole};
use mcptt_settings::parse;

use super::{Exit, Outcome, print};

#[derive(Args)]
pub(super) struct Arguments {
    /// A result folder, or a folder of repeated runs
    base: PathBuf,
    /// The result or set of runs that is judged against BASE
    new: PathBuf,
    /// The largest change that is no regression, unless it misses a threshold [default: 10%]
    #[arg(long, value_name = "SHARE", value_parser = tolerance)]
    tolerance: Option<f64>,
    /// Judge only the figures and thresholds whose names begin with one of these, as in --only call_setup,rtp_loss
    #[arg(long, value_name = "FIGURE", value_delimiter = ',')]
    only: Vec<String>,
    /// Leave a set's invalid and partial runs out, instead of refusing the set
    #[arg(long)]
    skip_invalid: bool,
    /// Print one JSON document, and nothing else, on standard output
    #[arg(long)]
    pub(super) json: bool,
    /// Print Markdown, for a pull request
    #[arg(long, conflicts_with = "json")]
    markdown: bool,
    /// Also write a report with charts
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

/// Unlike other shares, it may be above 100%.
pub(super) fn tolerance(text: &str) -> Result<f64, String> {
    match text.strip_suffix('%') {
        Some(percent) => Ok(parse::number(percent.trim_end())? / 100.0),
        None => parse::share(text),
    }
}

pub(super) fn compare(arguments: &Arguments) -> Outcome {
    let mut rules = Rules::default();
    rules.tolerance = arguments.tolerance.unwrap_or(rules.tolerance);
    rules.only = arguments.only.clone();
    rules.skip_invalid = arguments.skip_invalid;
    let comparison = Comparison::new(&arguments.base, &arguments.new, &rules)?;
    if let Some(file) = &arguments.html {
        write_whole(file, &comparison.to_html())?;
    }
    if arguments.json {
        print(&comparison.to_json());
    } else if arguments.markdown {
        print(&comparison.to_markdown());
    } else {
        print(&comparison.to_string());
    }
    Ok(if comparison.regression { Exit::Fail } else { Exit::Pass })
}
