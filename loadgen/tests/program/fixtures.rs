//! What a release has stored, every later one opens whole. The folders under `fixtures` are never made again.

use std::path::Path;

use crate::*;

/// Later releases may add fields, and nothing else.
#[track_caller]
fn has_all(now: &Value, stored: &Value, path: &str) {
    match stored {
        Value::Object(fields) => {
            fields.iter().for_each(|(name, field)| has_all(&now[name], field, &format!("{path}.{name}")))
        }
        Value::Array(items) => {
            items.iter().enumerate().for_each(|(at, item)| has_all(&now[at], item, &format!("{path}[{at}]")))
        }
        _ => assert_eq!(now, stored, "{path}"),
    }
}

#[test]
fn results_of_format_version_1_open_whole() {
    let (bench, stored) = (Bench::new(), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1"));
    std::os::unix::fs::symlink(stored, bench.path("old")).unwrap();
    for (folder, document) in [("run", "summary"), ("shard", "summary"), ("search", "search"), ("set", "sweep")] {
        let now = bench.call(&format!("report old/{folder} --html {folder}.html --json")).json();
        has_all(&now, &serde_json::from_str(&bench.read(&format!("old/{folder}/{document}.json"))).unwrap(), folder);
    }
    assert_eq!(bench.call("compare old/run old/run").code, 0);
    let mut shard: Value = serde_json::from_str(&bench.read("old/shard/summary.json")).unwrap();
    // Equal histograms need not be equal text.
    for relay in shard["relays"].as_array_mut().unwrap() {
        relay.as_object_mut().unwrap().remove("encoded");
    }
    let merged = bench.call("merge old/shard --json").json();
    ["counters", "histograms", "relays"].into_iter().for_each(|field| has_all(&merged[field], &shard[field], field));
    let profile: toml::Table = bench.read("old/run/profile.toml").parse().unwrap();
    has_all(
        &bench.call("check old/run/profile.toml --json").json()["profile"],
        &serde_json::to_value(profile).unwrap(),
        "profile",
    );
}
