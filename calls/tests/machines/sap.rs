use mcptt_calls::sap::{Output::*, *};
use mcptt_codec::sap::{self as codec, Packet, SigningKey};

use crate::{MS, S};

fn sdp(user: &str, call: u64, end: u64) -> String {
    format!(
        "v=0\r\no={user} {call} 1 IN IP4 192.0.2.1\r\ns=sip:g@x\r\nc=IN IP4 239.1.1.1/255\r\nt=0 {end}\r\n\
        m=audio 4000 RTP/AVP 97\r\na=rtpmap:97 AMR-WB/16000\r\n"
    )
}

const PLAIN: Packet = Packet {
    deletion: false,
    encrypted: false,
    compressed: false,
    hash: 1,
    origin: std::net::IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 1)),
    authentication: &[],
    body: &[],
};
const DELETION: Packet = Packet { deletion: true, ..PLAIN };
const ORIGIN_LINE: &str = "o=a 7 1 IN IP4 192.0.2.1\r\n";

pub fn announcement(user: &str, call: u64) -> Digest {
    Ue::new(|_| {}).read(PLAIN, sdp(user, call, 0), None).unwrap()
}

struct Ue {
    config: Config,
    reader: Reader,
    cache: Cache,
    call: SapCall,
    now: u64,
}

impl Ue {
    fn new(change: impl FnOnce(&mut Config)) -> Self {
        let mut config = Config::default();
        change(&mut config);
        Self { cache: Cache::new(&config), config, reader: Reader::default(), call: SapCall::default(), now: 0 }
    }

    /// `key` is the octet that the signer's secret is made of.
    fn read(&mut self, header: Packet<'_>, body: impl AsRef<[u8]>, key: Option<u8>) -> Result<Digest, Unread> {
        let (packet, mut bytes) = (Packet { body: body.as_ref(), ..header }, Vec::new());
        match key {
            Some(key) => packet.write_signed(&SigningKey::new(&[key; 32]), &mut bytes),
            None => packet.write(&mut bytes).unwrap(),
        }
        self.reader.read(&bytes, 0)
    }

    fn cache(&mut self, header: Packet<'_>, body: impl AsRef<[u8]>, key: Option<u8>) -> Effect {
        let digest = self.read(header, body, key).unwrap();
        self.cache.receive(self.now, &digest)
    }

    fn hear(&mut self, user: &str, call: u64) -> Vec<Output> {
        let digest = self.read(PLAIN, sdp(user, call, 0), None).unwrap();
        self.cache.receive(self.now, &digest);
        self.call.receive(&self.config, self.now, &digest, &mut || 0.5).to_vec()
    }

    fn wait(&mut self, draw: f64) -> Vec<Output> {
        self.now = self.call.deadline().unwrap();
        self.call.expire(&self.config, self.now, &self.cache, 500, &mut || draw).to_vec()
    }

    fn expire_cache(&mut self) -> (u64, usize) {
        let (due, mut gone) = (self.cache.deadline(&self.config).unwrap(), 0);
        self.cache.expire(&self.config, due - 1, |_| panic!("nothing goes early"));
        self.cache.expire(&self.config, due, |_| gone += 1);
        (due / S, gone)
    }
}

const NEW: Effect = Effect::New { evicted: None };
const REPLY: Output = Announce { call: 7, reply: true };

#[test]
fn a_session_reads_the_same_typed_untyped_or_compressed() {
    let (mut ue, typed, mut compressed) = (Ue::new(|_| {}), format!("application/sdp\0{}", sdp("a", 7, 0)), Vec::new());
    codec::deflate(typed.as_bytes(), &mut compressed);
    assert_eq!(ue.cache(PLAIN, &typed, None), NEW);
    assert_eq!(ue.cache(PLAIN, sdp("a", 7, 0), None), Effect::Repeated);
    assert_eq!(ue.cache(Packet { compressed: true, ..PLAIN }, &compressed, None), Effect::Repeated);
    let digest = ue.read(PLAIN, &typed, None).unwrap();
    assert_eq!((digest.call, digest.group), (7, Some(ue.reader.fingerprint(b"sip:g@x"))));
    assert_eq!(ue.read(PLAIN, typed.replace("AMR-WB", "opus"), None).unwrap().group, None);
    assert_eq!([ue.cache.add_contact(&digest), ue.cache.add_contact(&digest)], [true, false]);
}

#[test]
fn what_is_not_read_says_why() {
    let mut ue = Ue::new(|_| {});
    assert_eq!(ue.read(Packet { encrypted: true, ..PLAIN }, sdp("a", 7, 0), None), Err(Unread::Encrypted));
    assert_eq!(ue.read(PLAIN, "text/plain\0hello", None), Err(Unread::OtherPayload));
    assert_eq!(
        ue.read(Packet { compressed: true, ..PLAIN }, "v=0", None),
        Err(Unread::Packet(codec::Error::Compression))
    );
    assert_eq!(ue.read(PLAIN, "v=0\r\n", None), Err(Unread::Sdp(mcptt_codec::sdp::Error::Origin)));
    let forged = [&[0x3E][..], &[1; 96], &[0, 0, 3]].concat();
    assert_eq!(ue.read(Packet { authentication: &forged, ..DELETION }, ORIGIN_LINE, None), Err(Unread::BadSignature));
}

#[test]
fn a_change_needs_a_new_hash_unless_the_hash_is_zero() {
    let (mut ue, changed) = (Ue::new(|_| {}), sdp("a", 7, 0).replace("7 1 IN", "7 2 IN"));
    let effects = [
        (1, sdp("a", 7, 0)),
        (1, changed.clone()),
        (2, changed.clone()),
        (0, changed.clone()),
        (0, changed),
        (0, sdp("a", 7, 0)),
    ]
    .map(|(hash, body)| ue.cache(Packet { hash, ..PLAIN }, body, None));
    assert_eq!(
        effects,
        [NEW, Effect::Repeated, Effect::Modified, Effect::Modified, Effect::Repeated, Effect::Modified]
    );
}

#[test]
fn another_key_or_host_makes_another_session() {
    let mut ue = Ue::new(|_| {});
    let over_ipv6 = Packet { origin: "2001:db8::1".parse().unwrap(), ..PLAIN };
    for (header, key) in [(PLAIN, None), (over_ipv6, None), (PLAIN, Some(1)), (PLAIN, Some(2))] {
        assert_eq!(ue.cache(header, sdp("a", 7, 0), key), NEW);
    }
    assert_eq!(ue.cache(Packet { hash: 2, ..over_ipv6 }, sdp("a", 7, 0), Some(1)), Effect::Modified);
}

#[test]
fn only_the_announcers_key_deletes_and_only_the_version_named() {
    let (mut ue, pgp) = (Ue::new(|_| {}), Packet { authentication: &[0x20, 1, 2, 3], ..DELETION });
    ue.cache(PLAIN, sdp("a", 7, 0), Some(1));
    ue.cache(Packet { deletion: false, ..pgp }, sdp("a", 7, 0), None);
    assert!(ue.read(pgp, ORIGIN_LINE, None).unwrap().unverified);
    for (header, key) in [(DELETION, None), (pgp, None), (DELETION, Some(2)), (Packet { hash: 9, ..DELETION }, Some(1))]
    {
        assert_eq!(ue.cache(header, ORIGIN_LINE, key), Effect::DeletionIgnored);
    }
    assert_eq!((ue.cache(DELETION, ORIGIN_LINE, Some(1)), ue.cache.sessions()), (Effect::Deleted, 1));
}

#[test]
fn a_session_goes_at_its_end_time_or_an_hour_after_it_was_last_heard() {
    const UNIX_EPOCH: u64 = 2_208_988_800;
    let mut ue = Ue::new(|_| {});
    for (user, end) in [("a", 0), ("b", UNIX_EPOCH + 60), ("c", 0)] {
        ue.cache(PLAIN, sdp(user, 7, end), None);
    }
    ue.now = 50 * S;
    ue.cache(PLAIN, sdp("a", 7, 0), None);
    assert_eq!(ue.cache(PLAIN, sdp("d", 7, UNIX_EPOCH + 50), None), Effect::Ended);
    assert_eq!([ue.expire_cache(), ue.expire_cache(), ue.expire_cache()], [(60, 1), (3600, 1), (3650, 1)]);
    assert_eq!(ue.cache.deadline(&ue.config), None);
}

#[test]
fn with_many_sessions_the_timeout_is_ten_periods() {
    let mut ue = Ue::new(|_| {});
    let size = ue.read(PLAIN, sdp("a", 1000, 0), None).unwrap().size;
    ue.config.bandwidth = u64::from(size) * 8;
    (1000..2000).for_each(|call| _ = ue.cache(PLAIN, sdp("a", call, 0), None));
    assert_eq!(ue.expire_cache(), (10_000, 1000));
}

#[test]
fn a_full_cache_evicts_what_was_heard_longest_ago() {
    let mut ue = Ue::new(|config| config.cache_size = 2);
    ["a", "b", "a"].into_iter().for_each(|user| _ = ue.cache(PLAIN, sdp(user, 7, 0), None));
    let evicted = Some(ue.read(PLAIN, sdp("b", 7, 0), None).unwrap().session);
    assert_eq!((ue.cache(PLAIN, sdp("c", 7, 0), None), ue.cache.sessions()), (Effect::New { evicted }, 2));
}

#[test]
fn the_originator_has_its_session_with_the_first_answer() {
    let mut ue = Ue::new(|_| {});
    assert_eq!(*ue.call.start(&ue.config, 0, 7), [Announce { call: 7, reply: false }]);
    assert_eq!(
        [ue.hear("x", 8), ue.hear("a", 7), ue.hear("b", 7)],
        [vec![], vec![MediaUp { originator: true }], vec![]]
    );
    assert_eq!(*ue.call.release(), [MediaDown, Delete]);
    assert_eq!((ue.hear("c", 7), ue.call.deadline()), (vec![], None));
}

#[test]
fn each_policy_answers_as_it_says() {
    let joined = MediaUp { originator: false };
    let mut once = Ue::new(|_| {});
    assert_eq!([once.hear("a", 7), once.hear("b", 7)], [vec![joined, REPLY], vec![]]);

    let mut always = Ue::new(|config| config.reply = ReplyPolicy::Always);
    assert_eq!(
        [always.hear("a", 7), always.hear("b", 7), always.hear("c", 7)],
        [vec![joined, REPLY], vec![], vec![ReplyCapped]]
    );
    assert_eq!((always.wait(0.5), always.now), (vec![REPLY], 200 * MS));
    always.now = S;
    assert_eq!(always.hear("a", 7), [REPLY]);

    let mut first = Ue::new(|config| config.reply = ReplyPolicy::Backoff);
    assert_eq!([first.hear("a", 7), first.hear("a", 7), first.wait(0.5)], [vec![joined], vec![], vec![REPLY]]);
    assert_eq!(first.now, 50 * MS);
    let mut second = Ue::new(|config| config.reply = ReplyPolicy::Backoff);
    assert_eq!([second.hear("a", 7), second.hear("b", 7)], [vec![joined], vec![ReplySuppressed]]);
    assert_eq!((second.call.deadline(), second.call.release().to_vec()), (None, vec![MediaDown]));
}

#[test]
fn a_member_leaves_with_the_session_that_invited_it_or_for_the_next_call() {
    let mut ue = Ue::new(|_| {});
    ue.hear("a", 7);
    let [inviter, other] = ["a", "b"].map(|user| ue.read(PLAIN, sdp(user, 7, 0), None).unwrap().session);
    assert_eq!(*ue.call.session_gone(other), []);
    assert_eq!(*ue.call.clone().session_gone(inviter), [MediaDown, Delete]);
    assert_eq!(ue.hear("b", 8), [MediaDown, Delete, MediaUp { originator: false }, Announce { call: 8, reply: true }]);
}

#[test]
fn the_interval_has_its_jitter_and_is_reconsidered_as_sessions_appear() {
    for (draw, others, seconds) in [(0.0, 0, 200), (0.5, 0, 300), (1.0, 0, 400), (0.5, 999, 1000)] {
        let mut ue = Ue::new(|_| {});
        _ = ue.call.start(&ue.config, 0, 7);
        (0..others).for_each(|call| _ = ue.cache(PLAIN, sdp("a", call, 0), None));
        assert!((0..3).any(|_| ue.wait(draw) == [Announce { call: 7, reply: false }]));
        assert_eq!((ue.now + S / 2) / S, seconds);
    }
}
