//! Many handshakes at once, however the worker waits.

use mcptt_netio::tls::Version;
use mcptt_netio::{Envelope, MILLISECOND, TimerKey, Tuning};

use crate::certificates::Identity;
use crate::node::{DRIVERS, Heard, Setup};

const UES: u32 = 300;

fn tunings() -> [Tuning; 3] {
    let mut tunings = [Tuning::default(); 3];
    tunings[1].tick = MILLISECOND;
    tunings[2].gather = MILLISECOND;
    tunings
}

#[test]
fn a_storm_is_served_to_its_end_and_a_due_timer_does_not_wait_for_it() {
    mcptt_netio::raise_descriptor_limit().unwrap();
    let lab = Identity::authority("lab");
    for mut setup in DRIVERS.map(Setup::on) {
        for tuning in tunings() {
            setup.tuning = tuning;
            let client = setup.client(&lab.client(Version::Any));
            let server = setup.server(&lab.server(Version::Any));
            let to = server.address;
            client.ask(move |io, socket| {
                for owner in 0..UES {
                    io.send_on_own_stream(&Envelope::new(socket, to), to.port(), owner, b"a\n");
                }
                io.timers.set(TimerKey { kind: 0, index: 0 }, io.now());
            });
            assert!(matches!(client.next(), Heard::Timer));
            let mut messages = 0;
            for _ in 0..UES {
                client.is_secured();
            }
            while messages < UES {
                messages += u32::from(matches!(server.next(), Heard::Message { .. }));
            }
            assert_eq!([client.broken(), server.broken()], [0, 0]);
        }
    }
}
