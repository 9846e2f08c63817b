//! Borrowed bencoded values.

use super::Error;
use crate::text::{cut, number};

pub(super) const MAX_DEPTH: usize = 16;

/// A bencoded value, which borrows its datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    /// An integer, such as `i42e`.
    Integer(i64),
    /// A string of any octets, such as `4:ping`.
    Bytes(&'a [u8]),
    /// A list, `l` to `e`.
    List(List<'a>),
    /// A dictionary, `d` to `e`.
    Dict(Dict<'a>),
}

/// A list, and the iterator over its items.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct List<'a>(&'a [u8]);

/// A bencoded dictionary. Each look-up goes through its entries from the start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dict<'a>(List<'a>);

impl<'a> Iterator for List<'a> {
    type Item = Value<'a>;

    fn next(&mut self) -> Option<Value<'a>> {
        read(&mut self.0, 0).ok()
    }
}

impl<'a> List<'a> {
    /// The items that are strings.
    pub fn strings(self) -> impl Iterator<Item = &'a [u8]> {
        self.filter_map(Value::bytes)
    }
}

impl<'a> Value<'a> {
    /// The string, or `None` for a value of another type.
    pub fn bytes(self) -> Option<&'a [u8]> {
        if let Self::Bytes(bytes) = self { Some(bytes) } else { None }
    }

    /// The value as a number. Controllers send numbers both as integers and as strings.
    pub fn integer(self) -> Option<i64> {
        match self {
            Self::Integer(integer) => Some(integer),
            other => integer(other.bytes()?),
        }
    }
}

impl<'a> Dict<'a> {
    /// Checks the whole payload once. Keys may come in any order, as they do from rtpengine.
    pub fn parse(mut payload: &'a [u8]) -> Result<Self, Error> {
        if payload.is_empty() {
            return Err(Error::NoPayload);
        }
        match read(&mut payload, 0)? {
            Value::Dict(dict) => Ok(dict),
            _ => Err(Error::NotADictionary),
        }
    }

    /// The keys and their values, in wire order.
    pub fn entries(self) -> impl Iterator<Item = (&'a [u8], Value<'a>)> {
        let mut items = self.0;
        std::iter::from_fn(move || {
            let key = items.next()?.bytes()?;
            let value = items.next()?;
            Some((key, value))
        })
    }

    /// The value of the first entry with this key.
    pub fn get(self, key: &str) -> Option<Value<'a>> {
        let (_, value) = self.entries().find(|(name, _)| *name == key.as_bytes())?;
        Some(value)
    }

    /// The value of this key, if it is a string.
    pub fn bytes(self, key: &str) -> Option<&'a [u8]> {
        self.get(key)?.bytes()
    }

    /// The value of this key, if it is an integer or a string that holds one.
    pub fn integer(self, key: &str) -> Option<i64> {
        self.get(key)?.integer()
    }

    /// The value of this key, if it is a dictionary.
    pub fn dict(self, key: &str) -> Option<Self> {
        if let Value::Dict(dict) = self.get(key)? { Some(dict) } else { None }
    }

    /// The list under this key. An absent list is an empty one.
    pub fn list(self, key: &str) -> List<'a> {
        if let Some(Value::List(list)) = self.get(key) { list } else { List::default() }
    }
}

fn integer(text: &[u8]) -> Option<i64> {
    match text.strip_prefix(b"-") {
        Some(digits) => 0_i64.checked_sub_unsigned(number(digits)?),
        None => number(text),
    }
}

/// Takes the text up to `end`, and `end` itself.
fn until<'a>(input: &mut &'a [u8], end: u8) -> Result<&'a [u8], Error> {
    let (text, rest) = cut(input, end);
    if text.len() == input.len() {
        return Err(Error::Truncated);
    }
    *input = rest;
    Ok(text)
}

fn read<'a>(input: &mut &'a [u8], depth: usize) -> Result<Value<'a>, Error> {
    match *input.first().ok_or(Error::Truncated)? {
        b'0'..=b'9' => {
            let length: usize = number(until(input, b':')?).ok_or(Error::Number)?;
            input.split_off(..length).map(Value::Bytes).ok_or(Error::Truncated)
        }
        b'i' => {
            let digits = &until(input, b'e')?[1..];
            integer(digits).map(Value::Integer).ok_or(Error::Number)
        }
        b'l' | b'd' if depth == MAX_DEPTH => Err(Error::TooDeep),
        opening @ (b'l' | b'd') => {
            *input = &input[1..];
            let items = *input;
            while input.first() != Some(&b'e') {
                if opening == b'd' {
                    read(input, depth + 1)?.bytes().ok_or(Error::Key)?;
                }
                read(input, depth + 1)?;
            }
            let list = List(&items[..items.len() - input.len()]);
            *input = &input[1..];
            Ok(if opening == b'd' { Value::Dict(Dict(list)) } else { Value::List(list) })
        }
        other => Err(Error::Type(other)),
    }
}
