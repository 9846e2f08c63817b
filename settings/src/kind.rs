//! The parsers of [`parse`], each with the form that it declares for its key. See [`crate::Settings::read`].

use std::fmt::Display;
use std::ops::RangeInclusive;

use crate::{Form, parse};

type Parser<'a, T> = Box<dyn Fn(&str) -> Result<T, String> + 'a>;

/// The type of a key: how its value is written, and how it is parsed.
pub struct Kind<'a, T> {
    pub(crate) form: Form,
    pub(crate) parse: Parser<'a, T>,
}

impl<'a, T> Kind<'a, T> {
    /// Declares that `parse` takes values of this form.
    pub fn new(form: Form, parse: impl Fn(&str) -> Result<T, String> + 'a) -> Self {
        Self { form, parse: Box::new(parse) }
    }
}

/// Any text, as it is.
pub fn text() -> Kind<'static, String> {
    Kind::new(Form::Text, |text| Ok(text.to_owned()))
}

/// See [`parse::token`].
pub fn token() -> Kind<'static, String> {
    Kind::new(Form::Text, parse::token)
}

/// See [`parse::host_name`].
pub fn host_name() -> Kind<'static, String> {
    Kind::new(Form::Text, parse::host_name)
}

/// See [`parse::boolean`].
pub fn boolean() -> Kind<'static, bool> {
    Kind::new(Form::Boolean, parse::boolean)
}

/// See [`parse::share`].
pub fn share() -> Kind<'static, f64> {
    Kind::new(Form::Number, parse::share)
}

/// See [`parse::number_in`].
pub fn number_in(range: RangeInclusive<f64>) -> Kind<'static, f64> {
    Kind::new(Form::Number, parse::number_in(range))
}

/// See [`parse::integer`].
pub fn integer<T: TryFrom<u64> + PartialOrd + Display + 'static>(range: RangeInclusive<T>) -> Kind<'static, T> {
    Kind::new(Form::Number, parse::integer(range))
}

/// See [`parse::duration`].
pub fn duration() -> Kind<'static, u64> {
    Kind::new(Form::TextOrZero, parse::duration)
}

/// See [`parse::duration_in`].
pub fn duration_in(least: &'static str, most: &'static str) -> Kind<'static, u64> {
    let form = if parse::duration(least) == Ok(0) { Form::TextOrZero } else { Form::Text };
    Kind::new(form, parse::duration_in(least, most))
}

/// See [`parse::choice`].
pub fn choice<'a, T: Copy>(options: &'a [(&'static str, T)]) -> Kind<'a, T> {
    let names = options.iter().map(|&(name, _)| name.to_owned()).collect();
    Kind::new(Form::Choice(names), parse::choice(options))
}

/// See [`parse::or_word`].
pub fn or_word<'a, T: 'a>(word: &'static str, kind: Kind<'a, T>) -> Kind<'a, Option<T>> {
    let form = match kind.form {
        Form::Choice(mut names) => {
            names.push(word.to_owned());
            Form::Choice(names)
        }
        Form::Boolean => Form::Choice(["true", "false", word].map(str::to_owned).to_vec()),
        // The other forms allow text already.
        form => form,
    };
    Kind::new(form, parse::or_word(word, kind.parse))
}
