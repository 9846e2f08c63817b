//! What the printed results say, where a reader needs more than the figures.

use crate::Counter::*;
use crate::*;

/// As release 4910660 stored it.
fn stolen(percent: &str) -> String {
    format!("the hypervisor took {percent} of this host's CPU time away, so times include waits for a core")
}

fn with_notes(notes: &[&str]) -> Recipe {
    let mut recipe = Recipe::default();
    recipe.run.notes = notes.iter().map(|&note| note.to_owned()).collect();
    recipe
}

fn summary_of(profile: &str, counts: &[(Counter, u64)]) -> Summary {
    let mut recorder = Recorder::default();
    for &(counter, count) in counts {
        recorder.count(counter, count);
    }
    let mut totals = Totals::default();
    totals.add(Interval::new(0, SECOND, Phase::Measure), &recorder);
    let criteria = Criteria::read(&mut Settings::parse("test", profile).unwrap());
    Summary::new(Run::default(), &totals, &criteria, Vec::new())
}

/// Each line, with one blank between its words.
fn lines(text: &str) -> Vec<String> {
    text.lines().map(|line| Vec::from_iter(line.split_whitespace()).join(" ")).collect()
}

#[test]
fn a_counter_is_explained_where_it_is_shown() {
    let counts = [(CallsPlanned, 9), (CallsEstablished, 9)];
    assert!(!summary_of("", &counts).to_string().contains(" = "));
    let text = summary_of("", &[(CallsFailedNoFreeUe, 3), (CallsEstablishedByMedia, 2)]).to_string();
    for words in [
        "failed: no free UE 3, established by media 2",
        "(failed: no free UE = the generator had no two idle UEs",
        "(established by media = voice reached the callee before",
    ] {
        assert!(text.contains(words), "{words} is not in {text}");
    }
}

#[test]
fn the_relays_memory_is_not_rounded_down() {
    let mut process = RelayProcess::default();
    process.peak_memory_bytes = 6_975_488;
    let mut summary = summary_of("", &[]);
    summary.run.relay_process = Some(process);
    assert!(summary.to_string().contains("peak memory 6.65 MiB"), "{summary}");
}

#[test]
fn a_set_shows_each_thresholds_figure_once_and_explains_its_mark() {
    let profile = "[thresholds]\ncalls_established = '>= 5'\nrtp_misrouted = 0";
    let run =
        |calls| summary_of(profile, &[(CallsPlanned, calls), (CallsEstablished, calls), (RtpMisrouted, calls / 9)]);
    let mut series = Series::new(2);
    series.add(&[], run(9));
    series.add(&[], run(4));
    let table = [
        "run verdict calls_established rtp_misrouted",
        "001 fail 9 ! 1",
        "002 fail ! 4 ! no samples",
        "(! marks a value that missed its threshold)",
    ];
    assert_eq!(lines(&series.to_string())[..4], table);
    assert!(series.to_html().contains("! marks a value"));

    let mut passing = Series::new(1);
    passing.add(&[], summary_of("thresholds.calls_failed = 0", &[(CallsPlanned, 1), (CallsEstablished, 1)]));
    assert_eq!(lines(&passing.to_string()), ["run verdict calls_established calls_failed", "001 pass 1 0"]);
}

#[test]
fn sets_and_comparisons_say_that_a_hypervisor_took_cpu_time() {
    assert_eq!(Steal::note(0.031), stolen("3.1%"));
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    let mut random = Rng::with_seed(1);
    let mut series = Series::new(3);
    let of_a_shard = format!("shard 1 on b: {}", stolen("12.5%"));
    for (name, note) in [("set/1", stolen("3.1%")), ("set/2", of_a_shard), ("set/3", "its own".to_owned())] {
        series.add(&[], with_notes(&["in common", &note]).write(&path(name), &mut random));
    }
    let of_set =
        "the hypervisor took up to 12.5% of the CPU time away in 2 of 3 runs, so their times include waits for a core";
    let notes = [
        "note: in common".to_owned(),
        format!("note: {of_set}"),
        "note: some runs have notes of their own, which are in report.html".to_owned(),
    ];
    assert_eq!(lines(&series.to_string())[4..], notes);

    let notes = |new: &str| Comparison::new(&path("set"), &path(new), &Rules::default()).unwrap().notes;
    assert_eq!(notes("set/1"), [format!("base: {of_set}"), format!("new: {}", stolen("3.1%"))]);
    assert_eq!(notes("set/3"), [format!("base: {of_set}")]);
}

#[test]
fn a_search_says_which_load_to_plan_with_and_why() {
    let trial = |value: f64, calls: u64, outcome: Outcome| {
        let summary = summary_of("thresholds.calls_planned = 5", &[(CallsPlanned, calls)]);
        Trial::new(value, "001".to_owned(), &summary, outcome, Vec::new())
    };
    let mut search = Search::new("streams");
    search.partial = false;
    search.lower = Some(100.0);
    search.upper = Some(200.0);
    search.planning = Some(70.0);
    search.limit = Some(Limit::Target);
    search.trials = vec![trial(100.0, 1, Outcome::Pass), trial(200.0, 9, Outcome::Fail), trial(70.0, 1, Outcome::Pass)];
    let ending = [
        "(! marks a value that missed its threshold)",
        "",
        "capacity: streams passes at 100 and fails at 200",
        "planning: load the target with at most 70, which is 70% of the highest load that passed",
        "TS 22.179 sets its latency limits for nodes that run at no more than 70% of their capacity",
    ];
    assert_eq!(lines(&search.to_string())[4..], ending);

    search.limit = Some(Limit::Generator);
    search.trials = vec![trial(100.0, 1, Outcome::Pass), trial(200.0, 1, Outcome::Generator)];
    for text in [search.to_string(), search.to_html()] {
        assert!(!text.contains("! marks"), "{text}");
        for words in ["at most 70,", "on the safe side", "no trial has confirmed that 70 passes", "generator = the"] {
            assert!(text.contains(words), "{words} is not in {text}");
        }
    }
}
