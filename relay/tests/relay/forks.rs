//! What our relay does with forked calls, beyond what it has in common with rtpengine.

use crate::conversations::stage::Stage;
use crate::*;

/// Returns the counters afterwards.
fn play(conversation: impl FnOnce(&Stage<'_>)) -> mcptt_relay::Counters {
    let (relay, controller) = start(|config| config.cores = vec![None]);
    conversation(&Stage::new(&controller, "x"));
    relay.stop().unwrap()
}

#[test]
fn an_earlier_answer_wins_without_being_repeated() {
    play(|s| {
        let for_b = s.offer("a - 0", &s.a.sdp());
        let for_c = s.offer("a - 1", &s.a.sdp());
        let from_b = s.answer("a b 0", &s.b.sdp());
        let from_c = s.answer("a c 1", &s.c.sdp());
        s.connects(&s.a, &from_b, &s.b, &for_b);
        s.connects(&s.a, &from_c, &s.c, &for_c);
        let deleted = s.ask("delete", "a c 1", &[]);
        assert!(deleted.contains("3:RTPd7:packetsi2e"), "the totals are the branch's: {deleted}");
        s.drops(&s.c.rtp, for_c.rtp());
        s.connects(&s.a, &from_b, &s.b, &for_b);
    });
}

#[test]
fn a_deleted_branch_can_neither_end_nor_take_over_the_call() {
    play(|s| {
        let for_b = s.offer("a - 0", &s.a.sdp());
        s.offer("a - 1", &s.a.sdp());
        let for_a = s.answer("a b 0", &s.b.sdp());
        assert!(s.delete("a - 1"));
        assert!(!s.delete("a - 1"));
        assert!(!s.delete("a c 0"));
        assert_eq!(s.ask("answer", "a c 1", &[("sdp", &s.c.sdp())]), error("The via-branch has been deleted"));
        s.connects(&s.a, &for_a, &s.b, &for_b);
    });
}

#[test]
fn callees_with_the_same_ports_take_turns() {
    play(|s| {
        let for_both = s.offer("a", &s.a.sdp());
        let for_a = s.answer("a b", &s.b.sdp());
        s.answer("a c", &s.c.sdp());
        s.connects(&s.a, &for_a, &s.c, &for_both);
        assert!(s.delete("a b"));
        s.connects(&s.a, &for_a, &s.c, &for_both);

        s.answer("a b", &s.b.sdp());
        s.answer("a c", &s.c.sdp());
        assert!(s.delete("a c"));
        s.connects(&s.a, &for_a, &s.b, &for_both);

        s.answer("a c", &s.c.sdp());
        s.offer("a b", &s.a.sdp());
        s.connects(&s.a, &for_a, &s.b, &for_both);
        assert!(s.delete("b"));
        assert!(!s.is_live());
    });
}

#[test]
fn a_bye_from_either_side_frees_the_branches_that_nobody_deleted() {
    for sender in ["a", "c"] {
        let counters = play(|s| {
            s.offer("a - 0", &s.a.sdp());
            s.offer("a - 1", &s.a.sdp());
            s.answer("a c 1", &s.c.sdp());
            let reply = s.ask("query", "a", &[]);
            let tags = Dict::parse(reply.as_bytes()).unwrap().dict("tags").unwrap();
            assert_eq!(tags.entries().map(|(tag, _)| tag).collect::<Vec<_>>(), [&b"a"[..], b"c", b""]);
            assert!(s.delete(sender));
        });
        assert_eq!([counters.sessions_deleted, counters.sessions_live, counters.own_ports_live], [1, 0, 0]);
    }
}

#[test]
fn a_reinvite_may_have_the_via_branch_of_a_loser_or_no_to_tag() {
    let counters = play(|s| {
        s.offer("a - 0", &s.a.sdp());
        s.offer("a - 1", &s.a.sdp());
        s.answer("a b 1", &s.b.sdp());
        let for_b = s.offer("a b 0", &s.a.sdp());
        let for_a = s.answer("a b 0", &s.c.sdp());
        s.connects(&s.a, &for_a, &s.c, &for_b);

        assert!(s.delete("a - 0"));
        for number in 2..40 {
            let for_b = s.offer(&format!("a - {number}"), &s.a.sdp());
            let for_a = s.answer(&format!("a b {number}"), &s.b.sdp());
            s.connects(&s.a, &for_a, &s.b, &for_b);
        }
    });
    assert!(counters.own_ports_live <= 2);
}

#[test]
fn a_call_has_at_most_32_branches() {
    play(|s| {
        for number in 0..32 {
            s.offer(&format!("a - {number}"), &s.a.sdp());
        }
        let refused = s.ask("offer", "a - 32", &[("sdp", &s.a.sdp())]);
        assert_eq!(refused, error("The call is over the limit of 32 branches"));
        assert!(s.delete("a - 5"));
        s.offer("a - 32", &s.a.sdp());
    });
}

#[test]
fn a_callee_who_refuses_does_not_end_a_fork_that_has_no_via_branch() {
    for has_early_media in [false, true] {
        play(|s| {
            s.offer("a", &s.a.sdp());
            let for_both = s.offer("a", &s.a.sdp());
            if has_early_media {
                s.answer("a c", &s.c.sdp());
            }
            assert!(s.delete("a c"));
            let for_a = s.answer("a b", &s.b.sdp());
            s.connects(&s.a, &for_a, &s.b, &for_both);
            assert!(s.delete("a b"));
            assert!(!s.is_live());
        });
    }
}

#[test]
pub fn a_party_whose_move_is_refused_goes_on_from_its_old_address() {
    play(|s| {
        let for_b = s.offer("a", &s.a.sdp());
        let for_a = s.answer("a b", &s.b.sdp());
        s.offer("a b", &s.c.sdp());
        s.connects(&s.a, &for_a, &s.b, &for_b);

        s.offer("a b", &s.c.sdp());
        s.answer("a b", &s.b.sdp());
        s.drops(&s.a.rtp, for_a.rtp());
        s.connects(&s.b, &for_b, &s.c, &for_a);
    });
}
