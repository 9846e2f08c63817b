//! The manual names everything that a user can set or read.

use crate::*;

#[track_caller]
fn has_all<'a>(pages: &str, names: impl Iterator<Item = &'a String>) {
    let read = |page| std::fs::read_to_string(format!("{}/../docs/{page}.md", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let text: String = pages.split(' ').map(read).collect();
    let is_named = |name: &str| {
        [format!("`{name}`"), format!(".{name}`"), format!("`{name}.NAME`")].iter().any(|form| text.contains(form))
    };
    let missing: Vec<_> = names.filter(|name| !is_named(name)).collect();
    assert!(missing.is_empty(), "the manual lacks {missing:?} in: {pages}");
}

fn keys(object: &Value) -> impl Iterator<Item = &String> {
    let object = object.as_object().unwrap_or_else(|| panic!("{object} is no object"));
    assert!(!object.is_empty());
    object.keys()
}

#[test]
fn every_profile_key_is_in_the_manual() {
    for (name, _) in mcptt_loadgen::BUILT_IN {
        let profile = &Bench::new().call(&format!("check {name} --json")).json()["profile"];
        has_all("profiles", keys(profile).filter(|key| !profile[key].is_object()));
        for section in keys(profile).filter(|section| profile[section].is_object() && *section != "thresholds") {
            let pages = match section.as_str() {
                "sip" | "server" | "tls" | "sign_ins" => "on-network sign-in",
                _ => "profiles",
            };
            has_all(pages, keys(&profile[section]));
        }
    }
}

#[test]
fn every_figure_and_field_is_in_the_manual() {
    let summary = Bench::new().pass("sap-flood --set duration=10ms --unset thresholds");
    has_all("figures", ["histograms", "counters", "ratios"].into_iter().flat_map(|field| keys(&summary[field])));
    has_all("relay", keys(&summary["relay_counters"]));
    has_all("results", keys(&summary).chain(keys(&summary["host"])).chain(keys(&summary["histograms"]["call_setup"])));
}
