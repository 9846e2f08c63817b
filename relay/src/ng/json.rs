//! The JSON form of ng messages. As in rtpengine, a request is translated to bencode and its reply is translated back.

use mcptt_codec::ng::{Dict, Value, Writer};
use serde_json::{Map, Value as Json};

/// Whether the payload is meant as JSON.
pub fn is_json(payload: &[u8]) -> bool {
    payload.trim_ascii_start().starts_with(b"{")
}

/// Appends the bencoded form of a JSON object. Returns false, and appends nothing, if the payload is not one.
pub fn to_bencode(payload: &[u8], out: &mut Vec<u8>) -> bool {
    let Ok(object @ Json::Object(_)) = serde_json::from_slice(payload) else { return false };
    write_bencode(&object, &mut Writer::new(out));
    true
}

/// Appends the dictionary as a JSON object. Octets that are not UTF-8 become U+FFFD.
pub fn from_bencode(dict: Dict<'_>, out: &mut Vec<u8>) {
    serde_json::to_writer(out, &to_json(Value::Dict(dict))).expect("a Vec accepts every write");
}

/// The parser has bounded the depth.
fn write_bencode(value: &Json, out: &mut Writer<'_>) {
    match value {
        Json::Null => out.bytes(""),
        Json::Bool(truth) => out.integer(u8::from(*truth)),
        Json::Number(number) => match number.as_i64() {
            Some(integer) => out.integer(integer),
            None => out.bytes(number.to_string()),
        },
        Json::String(text) => out.bytes(text),
        Json::Array(items) => out.list(|out| {
            for item in items {
                write_bencode(item, out);
            }
        }),
        Json::Object(entries) => out.dict(|out| {
            for (key, item) in entries {
                write_bencode(item, out.key(key));
            }
        }),
    };
}

fn to_json(value: Value<'_>) -> Json {
    match value {
        Value::Integer(integer) => integer.into(),
        Value::Bytes(bytes) => String::from_utf8_lossy(bytes).into(),
        Value::List(items) => items.map(to_json).collect(),
        Value::Dict(dict) => {
            let mut object = Map::new();
            for (key, item) in dict.entries() {
                object.insert(String::from_utf8_lossy(key).into_owned(), to_json(item));
            }
            object.into()
        }
    }
}
