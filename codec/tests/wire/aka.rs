//! Milenage against test sets 1 and 2 of TS 35.207, and the forms that its values take in a digest.

use mcptt_codec::sip::aka::{Challenge, Keys};
use mcptt_codec::sip::digest::Algorithm;

struct TestSet {
    k: u128,
    op: u128,
    opc: u128,
    rand: u128,
    sequence: u64,
    amf: u16,
    /// f1.
    mac: u64,
    /// f2.
    res: u64,
    /// f5.
    anonymity_key: u64,
}

const SET_1: TestSet = TestSet {
    k: 0x465b5ce8b199b49faa5f0a2ee238a6bc,
    op: 0xcdc202d5123e20f62b6d676ac72cb318,
    opc: 0xcd63cb71954a9f4e48a5994e37a02baf,
    rand: 0x23553cbe9637a89d218ae64dae47bf35,
    sequence: 0xff9bb4d0b607,
    amf: 0xb9b9,
    mac: 0x4a9ffac354dfafb3,
    res: 0xa54211d5e3ba50bf,
    anonymity_key: 0xaa689c648370,
};

const SET_2: TestSet = TestSet {
    k: 0x0396eb317b6d1c36f19c1c84cd6ffd16,
    op: 0xff53bade17df5d4e793073ce9d7579fa,
    opc: 0x53c15671c60a4b731c55b4a441c0bde2,
    rand: 0xc00d603103dcee52c4478119494202e8,
    sequence: 0xfd8eef40df7d,
    amf: 0xaf17,
    mac: 0x5df5b31807e258b0,
    res: 0xd3a628ed988620f0,
    anonymity_key: 0xc47783995f72,
};

/// The RAND and AUTN of set 1.
pub const NONCE: &str = "I1U8vpY3qJ0hiuZNrke/NVXzKLQ1d7m5Sp/6w1Tfr7M=";
/// For the RAND and the sequence number of set 1, as `osmo-auc-gen -A` confirms.
pub const AUTS: &str = "uoU/PBI8z0TpNZbjVcY=";

impl TestSet {
    fn keys(&self) -> Keys {
        Keys::new(self.k, self.opc)
    }

    fn challenge(&self) -> Challenge {
        let concealed = u128::from(self.sequence ^ self.anonymity_key);
        Challenge { rand: self.rand, autn: concealed << 80 | u128::from(self.amf) << 64 | u128::from(self.mac) }
    }
}

#[test]
fn the_test_sets_give_their_autn_and_res_from_op_or_opc() {
    for set in [SET_1, SET_2] {
        for keys in [set.keys(), Keys::with_op(set.k, set.op)] {
            assert_eq!(keys.challenge(set.rand, set.sequence, set.amf), set.challenge());
            assert_eq!(keys.verify(set.challenge()), Some(set.sequence));
            assert_eq!(keys.password(set.rand, Algorithm::AKA_V1_MD5), set.res.to_be_bytes());
        }
    }
}

#[test]
fn a_challenge_with_any_bit_changed_is_not_genuine() {
    let Challenge { rand, autn } = SET_1.challenge();
    for bit in 0..128 {
        assert_eq!(SET_1.keys().verify(Challenge { rand: rand ^ 1 << bit, autn }), None);
        assert_eq!(SET_1.keys().verify(Challenge { rand, autn: autn ^ 1 << bit }), None);
    }
}

/// Python's `hmac` computed these from the RES, IK and CK of set 1, by RFC 4169 section 3.
#[test]
fn an_akav2_password_follows_from_res_ik_and_ck() {
    let password = |algorithm| SET_1.keys().password(SET_1.rand, algorithm);
    assert_eq!(password(Algorithm::AKA_V2_MD5), b"shzt3q8CWaZnCAWqs3WmEQ==");
    assert_eq!(password(Algorithm::AKA_V2_SHA_256), b"wpC+5dv/7kC35JEI2hluv8XcBd+vf8XcfedJBan1buk=");
}

#[test]
fn a_nonce_may_lack_its_padding_or_end_with_the_servers_data() {
    assert_eq!(SET_1.challenge().nonce(), NONCE);
    for nonce in [NONCE, NONCE.trim_end_matches('='), "I1U8vpY3qJ0hiuZNrke/NVXzKLQ1d7m5Sp/6w1Tfr7Ntb3Jl"] {
        assert_eq!(Challenge::of_nonce(nonce.as_bytes()), Some(SET_1.challenge()), "{nonce}");
    }
    for nonce in ["", &NONCE[..40], &NONCE.replace('/', "!")] {
        assert_eq!(Challenge::of_nonce(nonce.as_bytes()), None, "{nonce}");
    }
}

#[test]
fn an_auts_tells_the_sequence_number_only_with_its_keys_and_its_rand() {
    let keys = SET_1.keys();
    assert_eq!(keys.auts(SET_1.rand, SET_1.sequence), AUTS);
    assert_eq!(keys.read_auts(SET_1.rand, AUTS.as_bytes()), Some(SET_1.sequence));
    assert_eq!(keys.read_auts(SET_2.rand, AUTS.as_bytes()), None);
    assert_eq!(SET_2.keys().read_auts(SET_1.rand, AUTS.as_bytes()), None);
    for auts in ["", &AUTS[..16], NONCE] {
        assert_eq!(keys.read_auts(SET_1.rand, auts.as_bytes()), None, "{auts}");
    }
}
