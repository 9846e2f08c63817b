use mcptt_settings::{Settings, parse};

fn read(mut settings: Settings) -> Result<String, String> {
    settings.alias("timers.tfp1", "timers.t1");
    settings.get("seed", "1", parse::integer(0..=u64::MAX));
    settings.get("timers.t1", "40ms", parse::duration);
    settings.section("calls", |settings| settings.get("calls.rate", "100", parse::number));
    for key in settings.keys_in("limits") {
        settings.optional(&format!("limits.{key}"), parse::share);
    }
    settings.finish().map_err(|error| error.to_string())
}

fn read_text(text: &str) -> Result<String, String> {
    read(Settings::parse("p.toml", text).map_err(|error| error.to_string())?)
}

#[test]
fn the_resolved_text_has_every_default_and_reads_back_the_same() {
    let text = "seed = '18446744073709551615'\n[Timers]\nTFP1 = '1 s'\n[calls]\n[limits]\na.b = 0.5\n'c.d' = '1%'";
    let resolved = read_text(text).unwrap();
    let expected = "seed = \"18446744073709551615\"\n\n[timers]\nt1 = \"1 s\"\n\n[calls]\nrate = 100\n\n\
        [limits]\n\"a.b\" = 0.5\n\"c.d\" = \"1%\"\n";
    assert_eq!(resolved, expected);
    assert_eq!(read_text(&resolved).unwrap(), expected);
    assert!(!read_text("").unwrap().contains("calls"));
}

#[test]
fn overrides_win_turn_sections_on_and_take_them_away() {
    let mut settings = Settings::parse("p.toml", "[timers]\nt1 = '1s'\n[limits]\na = 1").unwrap();
    settings.set("timers.TFP1", "\"2s\"", "--set");
    settings.set("calls.rate", "10k", "--set");
    settings.unset("limits", "--unset");
    assert_eq!(read(settings).unwrap(), "seed = 1\n\n[timers]\nt1 = \"2s\"\n\n[calls]\nrate = \"10k\"\n");
}

#[test]
fn a_problem_has_its_line_key_cause_and_nearest_name() {
    for (text, error) in [
        ("\n[calls]\nrat = 5", "p.toml, line 3: calls.rat: unknown key; did you mean calls.rate?\n    3 | rat = 5"),
        ("[cals]\nrate = 5", "p.toml, line 1: cals: unknown section; did you mean calls?\n    1 | [cals]"),
        ("[calls]\nseed = 5", "line 2: calls.seed: unknown key; did you mean seed?"),
        ("[timers]\nt1 = 40", "line 2: timers.t1: 40 needs a unit, such as \"40s\" or \"40ms\""),
        ("[timers]\nt1 = 40ms", "needs quotes: t1 = \"40ms\""),
        ("[timers]\nt1 =\u{A0}“40ms”", "has a no-break space or a curly quote"),
        ("[timers]\nt1 = '1s'\ntfp1 = '2s'", "line 3: timers.t1: it is already set on line 2"),
        ("calls = 5", "calls: this is a section"),
        ("[seed]\nx = 1", "seed: expected a value, not a table"),
        ("[[calls]]\nrate = 1", "not a list of tables"),
        ("\"\\u001b[2J\" = 1", "\\u{1b}[2j: unknown key"),
    ] {
        let actual = read_text(text).unwrap_err();
        assert!(actual.contains(error), "{actual}");
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let text = "# für Tests\nseed = 7\n";
    let utf16 = |unit: fn(u16) -> [u8; 2], mark: &str| format!("{mark}{text}").encode_utf16().flat_map(unit).collect();
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("p.toml");
    for bytes in [
        format!("\u{FEFF}{text}").into_bytes(),
        text.replace('\n', "\r\n").into_bytes(),
        text.replace('\n', "\r").into_bytes(),
        text.chars().map(|character| character as u8).collect(),
        utf16(u16::to_le_bytes, "\u{FEFF}"),
        utf16(u16::to_be_bytes, "\u{FEFF}"),
        utf16(u16::to_le_bytes, ""),
    ] {
        std::fs::write(&path, bytes).unwrap();
        assert!(read(Settings::load(&path).unwrap()).unwrap().starts_with("seed = 7\n"));
    }
    std::fs::write(&path, b"seed = '\xfc'").unwrap();
    assert!(Settings::load(&path).unwrap_err().to_string().contains("line 1: seed: it is not UTF-8"));
    assert!(Settings::load("/dev/zero".as_ref()).unwrap_err().to_string().contains("limit of 1 MiB"));
}

#[test]
fn values_are_read_as_people_type_them() {
    for (text, millis) in
        [("40 ms", 40), ("1.5s", 1500), (".5 S", 500), ("2min", 120_000), ("1m 30s", 90_000), ("0", 0)]
    {
        assert_eq!(parse::duration(text), Ok(millis * 1_000_000), "{text}");
    }
    assert_eq!(parse::duration("50µs"), Ok(50_000));
    assert_eq!(
        ["1.1k", "2 M", "20_000", "1e3"].map(parse::integer(0..=u32::MAX)),
        [1100, 2_000_000, 20_000, 1000].map(Ok)
    );
    assert_eq!(["5%", "5 %", "0.05"].map(parse::share), [0.05; 3].map(Ok));
    let addresses = ["2223", "localhost:2223", "127.0.0.1", "127.0.0.1:2223"].map(parse::address(2223));
    assert!(addresses.iter().all(|address| *address == Ok(([127, 0, 0, 1], 2223).into())));
}

#[test]
fn nothing_doubtful_is_guessed() {
    for text in ["1,5s", "40", "-1s", "1 5s", "soon", "2years", "", "nan"] {
        assert!(parse::duration(text).is_err(), "{text}");
    }
    for text in ["1,000", "1 000", "5m", "-1", "inf", "nan", "1.5", "256", "1e300"] {
        assert!(parse::integer(0..=u8::MAX)(text).is_err(), "{text}");
    }
    assert!(parse::share("5").unwrap_err().contains("\"5%\""));
    assert!(parse::share("101%").is_err());
    assert!(parse::choice(&[("poisson", 1), ("ramp", 2)])("poison").unwrap_err().ends_with("did you mean poisson?"));
}
