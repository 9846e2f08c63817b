//! The `[timers]` section and the dialect, which configure the state machines.

use mcptt_calls::private::Dialect;
use mcptt_calls::{broadcast, floor, group, private};
use mcptt_netio::{MILLISECOND, Nanos, SECOND};
use mcptt_settings::{Settings, kind};

/// The published name of each timer and counter, and ours.
const PUBLISHED_NAMES: [(&str, &str); 13] = [
    ("tfp1", "t1"),
    ("tfp2", "t2_callee"),
    ("tfp9", "t2_caller"),
    ("tfp3", "t3"),
    ("tfp4", "t4"),
    ("tfp5", "t5"),
    ("tfp7", "tz"),
    ("tfb1", "tbz"),
    ("tfb2", "tbb"),
    ("tfb3", "tby"),
    ("cfp1", "setup_sends"),
    ("cfp3", "release_sends"),
    ("cfp4", "accept_sends"),
];

#[derive(Default)]
pub(super) struct Machines {
    pub(super) private: private::Config,
    pub(super) broadcast: broadcast::Config,
    pub(super) group: group::Config,
    pub(super) floor: floor::Config,
}

pub(super) fn read(settings: &mut Settings) -> Machines {
    for (published, ours) in PUBLISHED_NAMES {
        settings.alias(&format!("timers.{published}"), &format!("timers.{ours}"));
    }
    let mut machines = Machines::default();
    let dialects = [("published", Dialect::Published), ("draft", Dialect::Draft)];
    machines.private.dialect = settings.read("dialect", "published", kind::choice(&dialects));
    settings.shorthand("timers.t2", &["timers.t2_callee", "timers.t2_caller"]);
    read_timers(settings, &mut machines);
    read_counters(settings, &mut machines);
    machines.group.refresh = settings.read("timers.refresh", "10s", kind::duration_in("10ms", "65s"));
    machines
}

fn read_timers(settings: &mut Settings, machines: &mut Machines) {
    let Machines { private, broadcast, group, floor } = machines;
    let timers = [
        ("t1", &mut private.t1),
        ("t2_callee", &mut private.t2_callee),
        ("t2_caller", &mut private.t2_caller),
        ("t3", &mut private.t3),
        ("t4", &mut private.t4),
        ("t5", &mut private.t5),
        ("tz", &mut private.tz),
        ("tfp6", &mut private.tfp6),
        ("tfp8", &mut private.tfp8),
        ("tfg1", &mut group.tfg1),
        ("tfg3", &mut group.tfg3),
        ("tfg4", &mut group.tfg4),
        ("tfg5", &mut group.tfg5),
        ("tfg11", &mut group.tfg11),
        ("tfg12", &mut group.tfg12),
        ("tfe1", &mut group.tfe1),
        ("tfe2", &mut group.tfe2),
        ("tfg6", &mut group.max_duration),
        ("tfg13", &mut group.emergency_timeout),
        ("tfg14", &mut group.imminent_peril_timeout),
        ("tbb", &mut broadcast.tbb),
        ("tby", &mut broadcast.tby),
        ("tbz", &mut broadcast.tbz),
        ("t201", &mut floor.t201),
        ("t203", &mut floor.t203),
        ("t204", &mut floor.t204),
        ("t205", &mut floor.t205),
        ("t206", &mut floor.t206),
        ("t207", &mut floor.t207),
        ("t230", &mut floor.t230),
        ("t233", &mut floor.t233),
    ];
    for (name, timer) in timers {
        // These restart themselves with no limit on the count, so zero would be a busy loop.
        let least = if matches!(name, "tbb" | "tfg3" | "tfe2" | "t201" | "t203") { "1ms" } else { "0" };
        *timer = settings.read(&format!("timers.{name}"), &text(*timer), kind::duration_in(least, "30d"));
    }
}

fn read_counters(settings: &mut Settings, machines: &mut Machines) {
    let Machines { private, group, floor, .. } = machines;
    let counters = [
        ("setup_sends", &mut private.setup_sends),
        ("release_sends", &mut private.release_sends),
        ("accept_sends", &mut private.accept_sends),
        ("cfp6", &mut private.cancel_sends),
        ("cfg11", &mut group.cfg11),
        ("cfg12", &mut group.cfg12),
        ("c201", &mut floor.c201),
        ("c204", &mut floor.c204),
        ("c205", &mut floor.c205),
    ];
    for (name, limit) in counters {
        *limit = settings.read(&format!("timers.{name}"), &limit.to_string(), kind::integer(0..=u8::MAX));
    }
}

fn text(time: Nanos) -> String {
    if time.is_multiple_of(SECOND) { format!("{}s", time / SECOND) } else { format!("{}ms", time / MILLISECOND) }
}
