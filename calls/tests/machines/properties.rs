//! Random events in any state never panic, and the timers alone lead back to the start.

use mcptt_calls::{User, broadcast, discovery, floor, group, network_floor, private, sap};
use mcptt_codec::monp::{Commencement, Reason};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::MS;
use crate::floor::{A, B, C, ME, claim, request};

/// Each event is a choice of action, a choice of argument, and the time since the last one.
fn events() -> impl Strategy<Value = Vec<(usize, usize, u64)>> {
    vec((0..1000_usize, 0..1000_usize, prop_oneof![4 => 0..100 * MS, 1 => 0..40_000 * MS]), 0..60)
}

fn pick<T: Copy>(choice: usize, options: &[T]) -> T {
    options[choice % options.len()]
}

/// Media must go up and down in turn.
fn toggle(media_up: &mut bool, up: bool) {
    assert_ne!(std::mem::replace(media_up, up), up);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_private_call_always_ends(events in events()) {
        use private::{Media, Output, Signal::*};
        let (config, mut ue, mut now, mut media_up) = (private::Config::default(), private::PrivateCall::default(), 0, false);
        let mut check = |outputs: &[Output]| outputs.iter().for_each(|output| match output {
            Output::MediaUp | Output::MediaDown => toggle(&mut media_up, *output == Output::MediaUp),
            _ => {}
        });
        for (action, choice, wait) in events {
            now += wait;
            let key = pick(choice, &[crate::private::CALL, crate::private::CALL, crate::private::OTHER]);
            let commencement = pick(choice / 3, &[Commencement::Automatic, Commencement::Manual]);
            let mode = private::Request { commencement, emergency: choice % 5 < 2 };
            let media = pick(choice / 6, &[Media::Usable, Media::Unusable, Media::Pending]);
            let signal = pick(choice / 3, &[Ringing, Accept, Reject(Reason::Busy), Release, ReleaseAck, AcceptAck, EmergencyCancel, EmergencyCancelAck]);
            check(&match action % 14 {
                12 => ue.upgrade(&config, now),
                13 => ue.cancel_emergency(&config, now),
                0 => ue.call(&config, now, key, mode),
                1 => ue.accept(&config, now),
                2 => ue.reject(&config, now),
                3 => ue.fail_media(&config, now),
                4 => ue.release(&config, now),
                5 => ue.receive_setup(&config, now, key, mode, media),
                6 => ue.receive_media(&config, now),
                7 | 8 => ue.expire(&config, now),
                _ => ue.receive(&config, now, key, signal),
            });
        }
        for _ in 0..10 {
            check(&ue.expire(&config, ue.deadline().unwrap_or(now)));
        }
        prop_assert_eq!((ue.state(), ue.deadline(), media_up), (private::State::S0StartStop, None, false));
    }

    #[test]
    fn a_broadcast_always_ends(events in events(), acknowledge: bool) {
        use broadcast::Output;
        let (mut config, mut ue, mut now, mut media_up) = (broadcast::Config::default(), broadcast::BroadcastCall::default(), 0, false);
        config.acknowledge = acknowledge;
        let mut check = |outputs: &[Output]| outputs.iter().for_each(|output| match output {
            Output::MediaUp { .. } | Output::MediaDown => toggle(&mut media_up, *output != Output::MediaDown),
            _ => {}
        });
        for (action, choice, wait) in events {
            now += wait;
            let key = pick(choice, &[crate::broadcast::CALL, crate::broadcast::NEXT]);
            check(&match action % 7 {
                0 => ue.start(&config, now, key),
                1 => ue.accept(&config, now),
                2 => ue.release(&config, now),
                3 => ue.receive_end(key),
                4 => ue.expire(&config, now),
                _ => ue.receive_broadcast(&config, now, key),
            });
        }
        for _ in 0..110 {
            check(&ue.expire(&config, ue.deadline().unwrap_or(now)));
        }
        prop_assert_eq!((ue.state(), ue.deadline(), media_up), (broadcast::State::S1StartStop, None, false));
    }

    #[test]
    fn a_group_call_always_ends(events in events(), acknowledge: bool) {
        use floor::Urgency::*;
        use group::{Output, Signal};
        let (mut config, mut ue, mut now, mut media_up) = (group::Config::default(), group::GroupCall::new(crate::group::ME), 0, false);
        (config.acknowledge, config.max_duration) = (acknowledge, 300 * crate::S);
        let mut check = |outputs: &[Output]| outputs.iter().for_each(|output| match output {
            Output::MediaUp { .. } | Output::MediaDown => toggle(&mut media_up, *output != Output::MediaDown),
            _ => {}
        });
        for (action, choice, wait) in events {
            now += wait;
            let (urgency, random) = (pick(choice, &[Normal, ImminentPeril, Emergency]), &mut || choice as f64 / 1000.0);
            let time = pick(choice / 3, &[0, now / crate::S, (1 << 40) - 1]);
            let call = group::Call { id: pick(choice / 9, &[1, 500]), started_at: time, ..crate::group::typed(urgency, time, User(choice as u32 % 2)) };
            let end = Signal::End { of: urgency, id: call.id, originator: call.originator, to: call.call_type };
            check(&match action % 10 {
                0 => ue.start(&config, now, urgency, random),
                1 => ue.accept(&config, now, random),
                2 => ue.release(&config, now),
                3 => ue.upgrade(&config, now, urgency),
                4 => ue.downgrade(&config, now),
                5 | 6 => ue.expire(&config, now, random),
                _ => ue.receive(&config, now, pick(action / 10, &[Signal::Probe, crate::group::announce(call), end]), random),
            });
        }
        for _ in 0..100 {
            now = ue.deadline().unwrap_or(now).max(now);
            check(&ue.expire(&config, now, &mut || 0.5));
        }
        prop_assert_eq!((ue.state(), ue.deadline(), media_up), (group::State::S1StartStop, None, false));
    }

    #[test]
    fn the_floor_always_falls_silent(events in events(), private: bool) {
        use floor::{CallKind, Message::*, State};
        let (config, mut now) = (floor::Config::default(), 0);
        let mut ue = floor::Participant::new(ME, if private { CallKind::Private } else { CallKind::Group }, true);
        ue.join(&config, 0);
        for (action, choice, wait) in events {
            now += wait;
            let (from, about) = (pick(choice, &[A, A, B, C]), claim(pick(choice / 4, &[ME, ME, A, B]), 1));
            let message = pick(action / 12, &[
                request(from, (choice % 3) as u8),
                Granted(about),
                Taken(from),
                Deny { user: about.party.user, cause: 1 },
                Release(from.user),
                PositionRequest(from.user),
                Position { claim: about, position: 1 },
            ]);
            match action % 12 {
                0 | 1 => _ = ue.press(&config, now, 1),
                2 => _ = ue.release(&config, now),
                3 => ue.accept(),
                4 => _ = ue.ask_position(&config, now),
                5 => _ = ue.receive_voice(&config, now, from.ssrc),
                6 | 7 => _ = ue.expire(&config, now),
                _ => _ = ue.receive(&config, now, &floor::Received::new(from.ssrc, message, &[about; 9])),
            }
        }
        for _ in 0..100 {
            ue.sent_voice(&config, now);
            now = ue.deadline().unwrap_or(now);
            _ = ue.expire(&config, now);
        }
        prop_assert_eq!((ue.state(), ue.deadline()), (State::Start, None));
    }

    #[test]
    fn the_served_floor_always_falls_silent(events in events(), queueing: bool) {
        use network_floor::{Message::*, Side};
        let (config, mut now) = (network_floor::Config::default(), 0);
        let (mut ue, mut server) = (network_floor::Participant::default(), network_floor::Server::default());
        server.seats.iter_mut().for_each(|seat| (seat.queueing, seat.max_priority) = (queueing, 3));
        _ = server.start(&config, 0, queueing);
        for (action, choice, wait) in events {
            now += wait;
            let (side, priority) = (pick(choice, &Side::BOTH), (choice % 5) as u8);
            let message = pick(action / 12, &[
                Request { priority }, Granted { seconds: 30, priority }, Taken { sequence: 1 }, Deny { cause: 1 }, Release,
                Idle { sequence: 2 }, Revoke { cause: 2 }, PositionRequest, Position { position: 1, priority },
            ]);
            match action % 12 {
                0 => _ = ue.press(&config, now, priority, queueing),
                1 => _ = ue.release(&config, now),
                2 => ue.accept(),
                3 => _ = ue.ask_position(&config, now),
                4 => _ = (ue.receive_voice(&config, now), server.receive_voice(&config, now, side)),
                5 | 6 => _ = (ue.expire(&config, now), server.expire(&config, now)),
                7 => _ = server.request_implicitly(&config, now, side),
                _ => _ = (ue.receive(&config, now, &message.into()), server.receive(&config, now, side, &message.into())),
            }
        }
        _ = ue.release(&config, now);
        for _ in 0..100 {
            _ = (ue.expire(&config, ue.deadline().unwrap_or(now)), server.expire(&config, server.deadline().unwrap_or(now)));
        }
        prop_assert_eq!((ue.state(), ue.deadline()), (network_floor::State::NoPermission, None));
        prop_assert_eq!((server.talker(), server.deadline()), (None, None));
    }

    #[test]
    fn a_sap_call_that_is_released_leaves_no_timer(events in events(), policy in 0..3_usize) {
        let (mut config, mut ue, mut now, mut media_up) = (sap::Config::default(), sap::SapCall::default(), 0, false);
        config.reply = pick(policy, &[sap::ReplyPolicy::Always, sap::ReplyPolicy::Once, sap::ReplyPolicy::Backoff]);
        let (mut cache, random) = (sap::Cache::new(&config), &mut || 0.5);
        let digests = [("a", 1), ("b", 1), ("a", 2), ("c", 3)].map(|(user, call)| crate::sap::announcement(user, call));
        let mut check = |outputs: &[sap::Output]| outputs.iter().for_each(|output| match output {
            sap::Output::MediaUp { .. } | sap::Output::MediaDown => toggle(&mut media_up, *output != sap::Output::MediaDown),
            _ => {}
        });
        for (action, choice, wait) in events {
            now += wait;
            let digest = pick(choice, &digests);
            cache.receive(now, &digest);
            check(&match action % 8 {
                0 => ue.start(&config, now, digest.call),
                1 => ue.release(),
                2 => ue.session_gone(digest.session),
                3 | 4 => ue.expire(&config, now, &cache, 300, random),
                _ => ue.receive(&config, now, &digest, random),
            });
        }
        check(&ue.release());
        cache.expire(&config, now + 100_000_000 * MS, |_| {});
        prop_assert_eq!((ue.deadline(), media_up, cache.deadline(&config)), (None, false, None));
    }

    #[test]
    fn a_lookup_always_ends(events in events(), solicit: bool) {
        let (mut config, mut now, random) = (discovery::Config::default(), 0, &mut || 0.5);
        (config.solicit, config.announce_every, config.refresh_every, config.table_size) = (solicit, Some(900 * MS), Some(5000 * MS), 2);
        let (mut ue, binding) = (discovery::Discoverer::new(&config, 0, random), discovery::Binding { layer_2_id: 1, address: [192, 0, 2, 1].into() });
        for (action, choice, wait) in events {
            now += wait;
            let users = [1, 2, 2, 3].map(User);
            match action % 6 {
                0 | 1 => _ = ue.find(&config, now, &users[..choice % 5], choice as u16 % 2),
                2 => ue.forget(pick(choice, &users)),
                3 => _ = ue.expire(&config, now, random),
                _ => _ = ue.learn(now, pick(choice, &users), binding, wait, pick(choice / 4, &[None, Some(0), Some(1)])),
            }
        }
        ue.go_quiet();
        for _ in 0..10 {
            _ = ue.expire(&config, ue.deadline().unwrap_or(now), random);
        }
        prop_assert_eq!((ue.is_looking(), ue.deadline()), (false, None));
    }
}
