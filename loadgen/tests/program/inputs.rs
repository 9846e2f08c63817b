use crate::*;

#[test]
fn every_built_in_profile_is_listed_printed_and_valid() {
    let bench = Bench::new();
    let listing = bench.call("profiles").stdout;
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/profiles")).unwrap();
    assert_eq!(
        listing.lines().count(),
        files.filter(|file| file.as_ref().unwrap().path().extension().unwrap() == "toml").count()
    );
    for name in listing.lines().map(|line| line.split(' ').next().unwrap()) {
        std::fs::write(bench.path("copy.toml"), bench.call(&format!("profiles {name}")).stdout).unwrap();
        let checked = bench.call(&format!("check {name}"));
        assert!(
            checked.code == 0 && !checked.stdout.contains("UEs at once"),
            "{name}: {}{}",
            checked.stdout,
            checked.stderr
        );
        assert_eq!(bench.call("check copy.toml").stdout, checked.stdout);
        std::fs::write(bench.path("resolved.toml"), &checked.stdout).unwrap();
        assert_eq!(bench.call("check resolved.toml").stdout, checked.stdout);
    }
    bench.call("profiles mixd").is_refusal("did you mean mixed?");
}

#[test]
fn check_gives_the_resolved_profile_and_the_load() {
    let checked = Bench::new()
        .call("check mixed --json --set timers.TFB2=2s --set timers.t2=5s --set private_calls.rate=1k")
        .json();
    let (timers, load) = (&checked["profile"]["timers"], &checked["load"]);
    assert_eq!([&timers["tbb"], &timers["t2_caller"], &timers["t2_callee"], &timers["tz"]], ["2s", "5s", "5s", "1s"]);
    assert_eq!([&load["private_calls"], &load["concurrent_calls"], &load["sap_packets"]], [10_000, 2000, 80_000]);
    assert!(load["warnings"].to_string().contains("but ues.count is 2,000"));
}

#[test]
fn a_bad_profile_is_refused_with_its_line_key_and_cause_before_anything_is_made() {
    let bench = Bench::new();
    for (text, cause) in [
        (
            "[private_calls]\nrat = 5",
            "p.toml, line 2: private_calls.rat: unknown key; did you mean private_calls.rate?",
        ),
        ("[privat_calls]", "line 1: privat_calls: unknown section; did you mean private_calls?"),
        ("[private_calls]\nhold = 'soon'", "line 2: private_calls.hold: \"soon\" is not a duration"),
        ("[private_calls]\narrivals = 'ramp'", "private_calls.end_rate: it is needed with"),
        ("[private_calls]\nreject = 0.1", "line 2: private_calls.reject: it is a share of the manual calls"),
        ("[private_calls]\nmanual = 1\nreject = 0.6\ncancel = 0.6", "add up to more than 100%"),
        ("[sap_flood]\nstart = '20s'", "line 2: sap_flood.start: it must come before stop"),
        ("[sap_flood]\n[voice]\nbitrate = 12", "AMR-WB has these rates"),
        ("[sap_flood]\n[timers]\ntbb = 0", "timers.tbb: 0 is not between 1ms"),
        ("[sap_flood]\n[relay]\ncontrol = '127.0.0.1:1'", "only with relay.mode = \"external\""),
        ("[sap_flood]\n[ues]\nfirst_address = '127.255.255.0'", "is not a range of unicast addresses"),
        ("[ues]\ncount = 10\n[broadcast_calls]", "line 2: ues.count: the workloads need at least 200 UEs"),
        ("workers = 4\n[ues]\ncount = 200\n[broadcast_calls]", "one of the 4 workers, which takes at least 238 UEs"),
        ("duration = '1s'", "there is no workload"),
    ] {
        std::fs::write(bench.path("p.toml"), text).unwrap();
        bench.call("run p.toml").is_refusal(cause);
    }
    bench
        .call("check sap-flood --set sap_flood.target=192.0.2.1")
        .is_refusal("UEs at 127.1.0.1 cannot reach 192.0.2.1");
    bench.call("run mixed --set duration").is_refusal("--set duration: expected KEY=VALUE");
    bench.call("run mixed --backend epoll").is_refusal("expected auto, uring, mio or xdp");
    let absent = bench.call("run mixed.toml --json");
    absent.is_refusal("no such file or built-in profile; did you mean mixed?");
    assert!(absent.json()["error"].is_string() && !bench.path("results").exists());
}

#[test]
fn a_folder_that_is_used_or_cannot_be_made_is_refused() {
    let bench = Bench::new();
    std::fs::write(bench.path("keep"), "mine").unwrap();
    bench.call("run mixed --out .").is_refusal("is not empty");
    bench.call("run mixed --out keep/out").is_refusal("cannot write keep/out");
    assert_eq!(bench.read("keep"), "mine");
}

#[test]
fn a_port_in_use_is_named_and_the_folder_is_left_free() {
    let (bench, taken) = (Bench::new(), std::net::UdpSocket::bind("127.0.0.1:0").unwrap());
    let port = taken.local_addr().unwrap().port();
    bench
        .call(&format!("run mixed --out out --set ues.port={port}"))
        .is_refusal(&format!(":{port}: Address already in use"));
    assert!(!bench.path("out").exists());
}

const USERS: &str = "check on-network --set server.users=list";
const CALLEES: &str = "check ue-under-test --set private_calls.callees=list";
const PAIRS: &str = "check relay-under-test --set relay.pairs=list";

#[test]
fn every_kind_of_list_reads_past_other_columns_and_loses_no_row_to_a_quote() {
    let bench = Bench::new();
    for (check, header, first, second) in [
        (USERS, "MCPTT ID,call", "ue0@mcptt.test,t", "ue1@mcptt.test,f"),
        (CALLEES, "MCPTT ID,address", "a@example.org,127.0.0.2", "bob,127.0.0.3:8809"),
        (PAIRS, "relay,listener", "127.0.0.1:4000,127.0.0.1:5000", "4002,5002"),
    ] {
        let check_with = |first_rack: &str, second_rack: &str| {
            let text = format!("{header},rack\n{first},{first_rack}\n{second},{second_rack}\n");
            std::fs::write(bench.path("list"), text).unwrap();
            bench.call(check)
        };
        let checked = check_with("\"A,\nshelf 2\"", "19\"");
        assert_eq!(checked.code, 0, "{}", checked.stderr);
        check_with("\"A", "B").is_refusal("list, line 2: a quote (\") opens in this row and is not closed");
        check_with("\"A", "19\"")
            .is_refusal("list, line 2: a quote (\") makes one cell of the rows from here to line 3");
    }
}

#[test]
fn a_callee_is_the_same_with_and_without_sip() {
    let bench = Bench::new();
    std::fs::write(bench.path("list"), "user_id,address\nsip:a@x,127.0.0.2\na@x,127.0.0.3\n").unwrap();
    bench.call(CALLEES).is_refusal("line 3: the user ID is listed twice");
    std::fs::write(bench.path("list"), "user_id,IMSI\nsip:a@x,1\n").unwrap();
    bench.call(CALLEES).is_refusal("line 1: the column address is missing");
}

#[test]
fn a_very_wide_row_is_refused_within_a_memory_limit() {
    let bench = Bench::new();
    let mut text = b"user_id,address,relay,listener\n".to_vec();
    text.resize(100 << 20, b',');
    std::fs::write(bench.path("list"), text).unwrap();
    for check in [USERS, CALLEES, PAIRS] {
        let mut limited = Command::new("sh");
        limited.args(["-c", "ulimit -v 2000000 && exec \"$0\" \"$@\"", PROGRAM]);
        bench.spawn_as(limited, check).finish().is_refusal("line 2: the row is longer than the limit of 1 MiB");
    }
}
