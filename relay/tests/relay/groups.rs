use crate::*;

#[test]
pub fn each_member_but_the_sender_gets_one_copy_until_it_leaves() {
    let (relay, controller) = start(|_| {});
    let [a, b, c, outsider] = [(); 4].map(|()| Ue::new());
    let [port, ..] =
        [("a", &a), ("b", &b), ("c", &c)].map(|(tag, ue)| targets(&controller.describe("join", "g", tag, ue, &[])));
    outsider.say(port, "outsider");
    a.say(port, "from a");
    b.hears(port, "from a");
    c.hears(port, "from a");

    assert_eq!(controller.ask(&[("command", "leave"), ("call-id", "g"), ("from-tag", "c")]), "d6:result2:oke");
    assert!(controller.ask(&[("command", "leave"), ("call-id", "g"), ("from-tag", "c")]).contains("7:warning"));
    c.say(port, "from c");
    b.say(port, "from b");
    a.hears(port, "from b");

    assert_eq!(controller.describe("offer", "g", "a", &a, &[]), error("The call-id is that of a group"));
    for tag in ["a", "b"] {
        controller.ask(&[("command", "leave"), ("call-id", "g"), ("from-tag", tag)]);
    }
    let counters = relay.stop().unwrap();
    assert_eq!((counters.packets_forwarded, counters.dropped_unknown_source, counters.sessions_live), (9, 6, 0));
}

#[test]
pub fn members_behind_one_address_get_a_copy_each() {
    let (relay, controller) = start(|_| {});
    let (many, one) = (Ue::new(), Ue::new());
    let port = targets(&controller.describe("join", "g", "many", &many, &[("members", "!i5e")]));
    controller.describe("join", "g", "one", &one, &[]);
    many.say(port, "from one of five");
    one.hears(port, "from one of five");
    one.say(port, "from the other");
    (0..4).for_each(|_| many.hears(port, "from one of five"));
    (0..5).for_each(|_| many.hears(port, "from the other"));
    assert_eq!(controller.describe("join", "g", "x", &one, &[("members", "!i0e")]), error("Invalid number of members"));
    assert_eq!(controller.describe("join", "g", "x", &one, &[("members", "!i99999e")]), error("The group is full"));
    assert_eq!(relay.stop().unwrap().packets_forwarded, 30);
}
