//! What must hold for any bytes at all. A test and a fuzz target both check it.

use mcptt_codec::ng::{Dict, Error};
use mcptt_relay::json;

pub fn ng_json(payload: &[u8]) {
    let mut bencoded = Vec::new();
    if !json::to_bencode(payload, &mut bencoded) {
        assert!(bencoded.is_empty());
        return;
    }
    assert!(json::is_json(payload));
    let dict = match Dict::parse(&bencoded) {
        Err(Error::TooDeep) => return,
        parsed => parsed.unwrap(),
    };
    let mut text = Vec::new();
    json::from_bencode(dict, &mut text);
    let mut again = Vec::new();
    assert!(json::to_bencode(&text, &mut again));
    assert_eq!(again, bencoded);
}
