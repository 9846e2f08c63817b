//! Finds a few fields of an X.509 certificate (RFC 5280, 4.1). Unlike webpki, it also reads version 1.

pub(super) const SEQUENCE: u8 = 0x30;
const INTEGER: u8 = 0x02;
const BIT_STRING: u8 = 0x03;
const VERSION: u8 = 0xa0;
/// Set in the first byte of a length whose other bits count the bytes that follow.
const LONG_FORM: u8 = 0x80;

pub(super) struct Certificate<'a> {
    pub(super) is_self_issued: bool,
    pub(super) key: PublicKey<'a>,
}

#[derive(PartialEq, Eq)]
pub(super) struct PublicKey<'a> {
    /// The contents of its AlgorithmIdentifier.
    pub(super) algorithm: &'a [u8],
    pub(super) bits: &'a [u8],
}

impl<'a> Certificate<'a> {
    pub(super) fn parse(mut der: &'a [u8]) -> Option<Self> {
        let mut certificate = take(&mut der, SEQUENCE)?;
        let mut fields = take(&mut certificate, SEQUENCE)?;
        if fields.first() == Some(&VERSION) {
            take(&mut fields, VERSION)?;
        }
        let _serial_number = take(&mut fields, INTEGER)?;
        let _signature_algorithm = take(&mut fields, SEQUENCE)?;
        let issuer = take(&mut fields, SEQUENCE)?;
        let _validity = take(&mut fields, SEQUENCE)?;
        let subject = take(&mut fields, SEQUENCE)?;
        Some(Self { is_self_issued: issuer == subject, key: PublicKey::parse(fields)? })
    }
}

impl<'a> PublicKey<'a> {
    /// `der` starts with a SubjectPublicKeyInfo.
    pub(super) fn parse(mut der: &'a [u8]) -> Option<Self> {
        let mut fields = take(&mut der, SEQUENCE)?;
        let algorithm = take(&mut fields, SEQUENCE)?;
        // The first byte counts the unused bits, and a key has none.
        let bits = take(&mut fields, BIT_STRING)?.strip_prefix(&[0])?;
        Some(Self { algorithm, bits })
    }
}

/// Takes the next element, which must have this tag, and returns its contents.
fn take<'a>(der: &mut &'a [u8], tag: u8) -> Option<&'a [u8]> {
    if *der.split_off_first()? != tag {
        return None;
    }
    let first = *der.split_off_first()?;
    if first & LONG_FORM == 0 {
        return der.split_off(..usize::from(first));
    }
    let mut length: usize = 0;
    for &byte in der.split_off(..usize::from(first & !LONG_FORM))? {
        length = length.checked_mul(256)? + usize::from(byte);
    }
    der.split_off(..length)
}
