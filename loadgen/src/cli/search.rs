//! The `search` command.

use std::path::PathBuf;

use clap::Args;
use mcptt_metrics::Limit;
use mcptt_settings::{normal_key, parse};

use super::folders::{Destination, announce};
use super::watch::{self, Watcher};
use super::{Exit, Outcome, ProfileArguments, print, say};
use crate::campaign::search::{Options, Searcher};
use crate::campaign::{Follower, Hosts};

#[derive(Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    pub(super) profile: ProfileArguments,
    /// The key of the load, such as private_calls.rate, streams, group_calls.members or sap_flood.rate
    #[arg(long, value_name = "KEY")]
    vary: String,
    /// The first value to try [default: the profile's]
    #[arg(long, value_name = "VALUE", value_parser = above_zero)]
    from: Option<f64>,
    /// The lowest value to try [default: a 64th of the first]
    #[arg(long, value_name = "VALUE", value_parser = above_zero)]
    min: Option<f64>,
    /// The highest value to try [default: 1,024 times the first]
    #[arg(long, value_name = "VALUE", value_parser = above_zero)]
    max: Option<f64>,
    /// How far apart the highest passing value and the lowest failing one may be at the end
    #[arg(long, value_name = "SHARE", default_value = "5%", value_parser = precision)]
    precision: f64,
    /// The length of a short trial. A long one takes the profile's duration
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = |text: &str| parse::duration_in("100ms", "1d")(text))]
    short: u64,
    /// The pause after a trial that did not pass, for the target to recover
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = |text: &str| parse::duration_in("0", "1h")(text))]
    rest: u64,
    /// The search ends unfinished after this many trials
    #[arg(long, value_name = "N", default_value = "80", value_parser = clap::value_parser!(u16).range(1..=999))]
    max_trials: u16,
    /// The result folder, which must be absent or empty [default: results/PROFILE-search-TIME]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    #[command(flatten)]
    watch: watch::Arguments,
}

fn above_zero(text: &str) -> Result<f64, String> {
    let value = if text.ends_with('%') { parse::share(text)? } else { parse::number(text)? };
    if value > 0.0 { Ok(value) } else { Err("it must be above zero".to_owned()) }
}

fn precision(text: &str) -> Result<f64, String> {
    let share = parse::share(text)?;
    if share >= 0.001 { Ok(share) } else { Err("the finest is 0.1%".to_owned()) }
}

impl Arguments {
    fn options(&self) -> Options {
        let sets_ue_count =
            |assignment: &String| assignment.split('=').next().map(normal_key).as_deref() == Some("ues.count");
        Options {
            key: normal_key(&self.vary),
            from: self.from,
            min: self.min,
            max: self.max,
            precision: self.precision,
            short: self.short,
            rest: self.rest,
            max_trials: self.max_trials.into(),
            keeps_ue_count: self.profile.set.iter().any(sets_ue_count),
        }
    }
}

pub(super) fn search(arguments: &Arguments, hosts: &mut Hosts) -> Outcome {
    let searcher = Searcher::new(arguments.profile.settings()?, arguments.options(), hosts)?;
    let mut watcher = Watcher::new(&arguments.watch, false)?;
    let folder = Destination::empty(arguments.out.as_deref(), &format!("{}-search", searcher.profile_name()?))?;
    let (mut result, ending) = searcher.run(&folder.path, &mut watcher);
    let mut has_broken_off = false;
    if let Err(error) = ending {
        if result.trials.is_empty() {
            return Err(error);
        }
        result.reasons.push(format!("the search stopped: {error}"));
        has_broken_off = true;
    }
    if let Err(error) = result.save(&folder.path) {
        say(&format!("error: {error}"));
        has_broken_off = true;
    }
    print(&if arguments.profile.json { result.to_json() } else { result.to_string() });
    announce(&folder.path, arguments.profile.json);
    Ok(if watcher.was_interrupted() {
        Exit::Interrupted
    } else if has_broken_off {
        Exit::BadInput
    } else if result.partial || matches!(result.limit, None | Some(Limit::Generator)) {
        Exit::Invalid
    } else if result.lower.is_none() {
        Exit::Fail
    } else {
        Exit::Pass
    })
}
