//! Which keys a program reads, and what each one takes, learnt by trying values on its parser.

use crate::{Settings, parse};

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Form {
    Boolean,
    Choice(Vec<String>),
    /// Or text, such as `"10k"` or `"5%"`.
    Number,
    Text,
    /// As a time, which needs a unit unless it is zero.
    TextOrZero,
    /// One, or a list.
    Addresses,
    SameAs(String),
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Key {
    pub name: String,
    pub default: Option<String>,
    pub form: Form,
}

impl Key {
    pub(crate) fn probe<T>(name: &str, parse: &impl Fn(&str) -> Result<T, String>) -> Self {
        let takes = |text: &str| parse(text).is_ok();
        let form = match parse("?").err().map(|cause| parse::choices_in(&cause)) {
            Some(Some(names)) => Form::Choice(names),
            Some(None) if takes("true") && takes("off") && !takes("word") => Form::Boolean,
            _ if takes("a.b") => Form::Text,
            _ if takes("127.0.0.1, 127.0.0.2") => Form::Addresses,
            _ if ["1", "2", "12.65", "20000"].into_iter().any(takes) => Form::Number,
            _ if takes("0") => Form::TextOrZero,
            _ => Form::Text,
        };
        Self { name: name.to_owned(), default: None, form }
    }

    pub(crate) fn second_name(name: &str, of: &str) -> Self {
        Self { name: name.to_owned(), default: None, form: Form::SameAs(of.to_owned()) }
    }
}

impl Settings {
    /// Every key that `read` asks empty settings for.
    pub fn catalogue(read: impl FnOnce(&mut Self)) -> Vec<Key> {
        let mut settings = Self { forms: Some(Vec::new()), ..Self::default() };
        read(&mut settings);
        settings.forms.unwrap_or_default()
    }
}
