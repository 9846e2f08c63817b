use std::fs;

use crate::*;

#[test]
fn a_killed_run_has_the_figures_of_its_finished_intervals() {
    let folder = tempfile::tempdir().unwrap();
    let [whole, killed] = ["whole", "killed"].map(|name| folder.path().join(name));
    let summary = Recipe::default().write(&whole, &mut Rng::with_seed(1));
    Recipe::default().begin(&killed, &mut Rng::with_seed(1));
    let salvaged = Stored::open(&killed).unwrap().summary;
    assert!(salvaged.figures == summary.figures && salvaged.curves == summary.curves);
    assert!(
        salvaged.run.partial && salvaged.verdict == Verdict::Invalid && salvaged.reasons[0].ends_with("first 10 s")
    );

    let rows = fs::read(killed.join("intervals.csv")).unwrap();
    fs::write(killed.join("intervals.csv"), &rows[..rows.len() - 40]).unwrap();
    assert_eq!(Stored::open(&killed).unwrap().summary.histogram(Hist::CallSetup).count, 9000);
}

#[test]
fn a_damaged_folder_is_refused_by_file_and_never_panics() {
    let (folder, mut random) = (tempfile::tempdir().unwrap(), Rng::with_seed(1));
    let path = folder.path().join("run");
    Recipe { profile: "[thresholds]\nrtp_loss = 0", ..Recipe::default() }.write(&path, &mut random);
    let read = || -> Result<_, CompareError> {
        Ok((Stored::open(&path)?.to_html()?, Comparison::new(&path, &path, &Rules::default())?))
    };
    for name in ["summary.json", "intervals.csv", "histograms.hlog"] {
        let bytes = fs::read(path.join(name)).unwrap();
        fs::write(path.join(name), "\u{1}\n").unwrap();
        assert!(read().unwrap_err().to_string().contains(name));
        for _ in 0..40 {
            let mut changed = bytes.clone();
            changed[random.usize(..bytes.len())] = b"09e-.,\n\xff"[random.usize(..8)];
            fs::write(path.join(name), changed).unwrap();
            _ = read();
        }
        fs::write(path.join(name), bytes).unwrap();
    }
    let summary = fs::read_to_string(path.join("summary.json")).unwrap();
    fs::write(path.join("summary.json"), summary.replace("\"format_version\": 1", "\"format_version\": 2")).unwrap();
    assert!(read().unwrap_err().to_string().contains("format version 2"));
}

#[test]
fn junit_has_a_case_for_validity_and_for_each_threshold() {
    let folder = tempfile::tempdir().unwrap();
    let junit = |name: &str, faults: &[&str]| {
        let profile = "[thresholds]\nrtp_loss = '5%'\n'call_setup.p95' = '1us'";
        let faults = faults.iter().map(|&fault| fault.to_owned()).collect();
        Recipe { profile, faults, ..Recipe::default() }.write(&folder.path().join(name), &mut Rng::with_seed(1));
        fs::read_to_string(folder.path().join(name).join("junit.xml")).unwrap()
    };
    let (failed, invalid) = (junit("failed", &[]), junit("invalid", &["<late> & \u{0}"]));
    assert!(failed.contains(r#"tests="3""#) && failed.contains(r#"failures="1""#), "{failed}");
    assert!(failed.contains(r#"<failure message="call_setup.p95 is "#) && !failed.contains("<skipped"));
    assert!(
        invalid.contains(r#"<error message="&lt;late&gt; &amp; \u{0}""#) && invalid.matches("<skipped").count() == 2
    );
}

#[test]
fn a_long_run_has_a_small_report_that_keeps_its_spike() {
    let folder = tempfile::tempdir().unwrap();
    let (mut result, mut recorder) = (ResultFolder::create(folder.path(), "").unwrap(), Recorder::default());
    result.begin(SystemTime::now(), &Run::default()).unwrap();
    for second in 0..3000 {
        recorder.reset();
        recorder.record(Hist::FloorAccess, if second == 1234 { 700_000_000 } else { 1000 });
        result.append(Interval::new(second * SECOND, (second + 1) * SECOND, Phase::Measure), &recorder).unwrap();
    }
    let page = Stored::open(folder.path()).unwrap().to_html().unwrap();
    assert!(page.len() < 300_000 && page.contains("up to 8 intervals"));
    assert!(page.contains("&#34;p50&#34;,&#34;700 ms&#34;"));
}
