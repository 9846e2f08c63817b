//! Guesses the form of a key that [`crate::Settings::catalogue`] sees being read with a plain parser.
//!
//! Our own keys declare their forms with [`crate::Settings::read`], and the test of the profile schema refuses one
//! that does not.

use crate::Form;
use crate::parse::NOT_ONE_OF;

/// A plain parser says nothing about itself, so it is tried out on some texts.
pub(crate) fn form_of<T>(parse: &impl Fn(&str) -> Result<T, String>) -> Form {
    let takes = |text: &str| parse(text).is_ok();
    if let Err(cause) = parse("?") {
        if let Some(names) = choices_in(&cause) {
            return Form::Choice(names);
        }
        if takes("true") && takes("off") && !takes("word") {
            return Form::Boolean;
        }
    }
    if takes("a.b") {
        Form::Text
    } else if takes("127.0.0.1, 127.0.0.2") {
        Form::Addresses
    } else if ["1", "2", "12.65", "20000"].into_iter().any(takes) {
        Form::Number
    } else if takes("0") {
        Form::TextOrZero
    } else {
        Form::Text
    }
}

/// The names that an error of [`crate::parse::choice`] lists.
fn choices_in(cause: &str) -> Option<Vec<String>> {
    let (_, rest) = cause.split_once(NOT_ONE_OF)?;
    let names = rest.split(';').next()?;
    Some(names.split(", ").map(str::to_owned).collect())
}
