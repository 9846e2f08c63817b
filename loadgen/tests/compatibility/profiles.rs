//! Profiles of the release: `written/` as people wrote them, and `stored/` as its results hold them.

use std::collections::BTreeSet;

use mcptt_settings::{Settings, normal_key};

use crate::common::side_by_side;
use crate::promises::Promises;
use crate::*;

const SHORT: &str = "--set duration=200ms --set drain=0 --set voice.loss_timeout=100ms --workers 1";
/// So short a run may have any verdict. It must not be refused.
const ANY_VERDICT: [i32; 3] = [0, 1, 3];

fn profile_names(bench: &Bench) -> Vec<String> {
    let listing = bench.run("mcptt-loadgen profiles", &[0]);
    listing.lines().map(|line| line.split(' ').next().unwrap().to_owned()).collect()
}

/// The profile's own relay is not there, so it gets one of ours.
fn own_relay(profile: &str) -> &'static str {
    if profile.contains("\nmode = \"external\"") { "--set relay.control=$RELAY_A" } else { "" }
}

/// Writes the built-in profiles, and a result's profile for each of those and for each that was written by hand.
fn record(bench: &Bench) {
    for name in profile_names(bench) {
        let text = bench.run(&format!("mcptt-loadgen profiles {name}"), &[0]);
        std::fs::write(release_folder().join(format!("written/{name}.toml")), text).unwrap();
    }
    for name in names_in(&release_folder().join("written")) {
        let written = release_folder().join("written").join(&name);
        let relay = own_relay(&read(&written));
        bench.run(&format!("mcptt-loadgen run '{}' {SHORT} {relay} --out {name}", written.display()), &ANY_VERDICT);
        std::fs::copy(bench.path(&name).join("profile.toml"), release_folder().join("stored").join(&name)).unwrap();
    }
}

#[track_caller]
fn assert_has_all(now: &Value, stored: &Value, path: &str) {
    let Value::Object(fields) = stored else { return assert_eq!(now, stored, "{path}") };
    for (name, field) in fields {
        assert_has_all(&now[name], field, &format!("{path}.{name}"));
    }
}

#[test]
fn every_released_profile_means_the_same_and_runs() {
    let bench = Bench::new();
    if recorded_programs().is_some() {
        record(&bench);
    }
    let names = names_in(&release_folder().join("written"));
    assert_eq!(names, names_in(&release_folder().join("stored")));
    assert!(names.len() >= 15);
    side_by_side(names, |name| {
        let written = release_folder().join("written").join(&name);
        let stored = release_folder().join("stored").join(&name);
        let text = read(&stored);
        let expected = serde_json::to_value(text.parse::<toml::Table>().unwrap()).unwrap();

        let checked = bench.json(&format!("mcptt-loadgen check '{}' --json", stored.display()));
        assert_has_all(&checked["profile"], &expected, &format!("stored/{name}"));

        let relay = match own_relay(&text) {
            "" => String::new(),
            _ => format!("--set relay.control={}", expected["relay"]["control"]),
        };
        let checked = bench.json(&format!("mcptt-loadgen check '{}' {SHORT} {relay} --json", written.display()));
        assert_has_all(&checked["profile"], &expected, &format!("written/{name}"));

        let run = format!("mcptt-loadgen run '{}' {} --out again-{name}", stored.display(), own_relay(&text));
        bench.run(&run, &ANY_VERDICT);
    });
}

#[test]
fn every_built_in_profile_keeps_its_name() {
    let bench = Bench::new();
    let mut promises = Promises::default();
    for name in profile_names(&bench) {
        bench.run(&format!("mcptt-loadgen check {name}"), &[0]);
        promises.add("profiles", &name);
    }
    promises.keep("profiles");
}

fn add_keys(promises: &mut Promises, prefix: &str, schema: &Value) {
    for (name, property) in schema["properties"].as_object().unwrap() {
        let key = format!("{prefix}{name}");
        if property["properties"].is_object() {
            add_keys(promises, &format!("{key}."), property);
            continue;
        }
        promises.add(&format!("keys [{}]", prefix.trim_end_matches('.')), name);
        for choice in property["enum"].as_array().into_iter().flatten() {
            promises.add(&format!("values of {key}"), choice.as_str().unwrap());
        }
    }
}

/// The schema is made from the code that reads profiles, so it has exactly the keys and choices that are taken.
#[test]
fn every_released_key_and_choice_is_known_and_is_set_in_a_profile() {
    let mut promises = Promises::default();
    add_keys(&mut promises, "", &Bench::new().json("mcptt-loadgen schema"));
    let released = promises.keep("keys");
    if recorded_programs().is_some() {
        return;
    }
    let mut used = BTreeSet::from(["thresholds".to_owned()]);
    for folder in ["written", "stored"] {
        for name in names_in(&release_folder().join(folder)) {
            let settings = Settings::load(&release_folder().join(folder).join(name)).unwrap();
            used.extend(settings.values().into_keys().map(str::to_owned));
        }
    }
    for (subject, name) in released.iter() {
        let Some(section) = subject.strip_prefix("keys [") else { continue };
        let key = normal_key(format!("{}.{name}", section.trim_end_matches(']')).trim_start_matches('.'));
        assert!(used.contains(&key), "no profile sets {key}");
    }
}
