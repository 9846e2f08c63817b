//! Runs the lines in `commands/`.
//!
//! `0 run $ COMMAND` says that the command ends with 0, and prints a JSON document whose fields are promised under the
//! name `run`. A line without a name prints no such document.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::common::second_of_progress;
use crate::promises::Promises;
use crate::*;

fn script(name: &str) -> String {
    read(&tests_folder().join("compatibility/commands").join(name)).replace("\\\n", "")
}

fn follow(name: &str) {
    let bench = Bench::new();
    let mut promises = Promises::default();
    for line in script(&format!("{name}.txt")).lines() {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let (expected, command) = line.split_once(" $ ").unwrap();
        let (codes, document) = expected.split_once(' ').unwrap_or((expected, ""));
        let codes: Vec<i32> = codes.split('|').map(|code| code.parse().unwrap()).collect();
        let stdout = bench.run(command, &codes);
        match document {
            "" => {}
            "files" | "columns" => {
                for name in stdout.split([',', '\n']).filter(|name| !name.is_empty()) {
                    promises.add(command, name);
                }
            }
            _ => fields::add(&mut promises, document, &serde_json::from_str(&stdout).expect(command)),
        }
    }
    promises.keep(name);
}

#[test]
fn runs_and_captures() {
    follow("runs");
}

#[test]
fn shards_and_their_merge() {
    follow("shards");
}

#[test]
fn sweeps_sets_and_searches() {
    follow("series");
}

#[test]
fn comparisons_reports_and_trends() {
    follow("reports");
}

#[test]
fn checks_manuals_and_errors() {
    follow("tools");
}

/// The first word of each line under a heading of `--help`. Of `-h, --help` it gives both.
fn listed_under(help: &str, heading: &str) -> Vec<String> {
    let mut names = Vec::new();
    let lines = help.lines().skip_while(|line| *line != heading).skip(1);
    for line in lines.take_while(|line| !line.is_empty()) {
        let is_continued = line.starts_with("        ");
        if !is_continued {
            let entry = line.trim_start().split("  ").next().unwrap();
            names.extend(entry.split(", ").map(|name| name.split(' ').next().unwrap().to_owned()));
        }
    }
    names
}

#[test]
fn every_released_subcommand_and_flag_is_offered_and_is_used_by_these_tests() {
    let bench = Bench::new();
    let mut promises = Promises::default();
    for subcommand in listed_under(&bench.run("mcptt-loadgen -h", &[0]), "Commands:") {
        promises.add("mcptt-loadgen", &subcommand);
        if subcommand == "help" {
            continue;
        }
        let command = format!("mcptt-loadgen {subcommand}");
        bench.run(&format!("{command} --help"), &[0]);
        for flag in listed_under(&bench.run(&format!("{command} -h"), &[0]), "Options:") {
            promises.add(&command, &flag);
        }
    }
    let released = promises.keep("flags");

    let names = names_in(&tests_folder().join("compatibility/commands"));
    let scripts: String = names.iter().map(|name| script(name)).collect();
    for (command, word) in released.iter().filter(|(_, word)| !matches!(*word, "-h" | "--help")) {
        let is_used = scripts.lines().any(|line| line.contains(command) && line.split(' ').any(|own| own == word));
        assert!(is_used, "no line in commands/ uses {word} of {command}");
    }
}

#[test]
fn an_interrupted_run_ends_with_130() {
    let bench = Bench::new();
    let mut command = bench.shell("exec mcptt-loadgen run private-calls --set duration=1min --set drain=0 --workers 1");
    let mut child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
    let has_started = lines.any(|line| second_of_progress(&line.unwrap()).is_some());
    bench.run(&format!("kill -INT {}", child.id()), &[0]);
    assert_eq!(child.wait().unwrap().code(), Some(130));
    assert!(has_started);
}
