//! Which keys a program reads, and what each one takes.

use std::collections::HashMap;

use crate::kind::Kind;
use crate::{Settings, legacy};

/// How the value of a key is written.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Form {
    /// True or false.
    Boolean,
    /// One of these names.
    Choice(Vec<String>),
    /// A number, or text such as `"10k"` or `"5%"`.
    Number,
    /// Text in quotes.
    Text,
    /// Text such as a time, which needs a unit unless it is zero.
    TextOrZero,
    /// One address, or a list.
    Addresses,
    /// The key is a second name for this other key.
    SameAs(String),
}

/// A key that a program reads.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Key {
    /// With its section, as in `timers.t1`.
    pub name: String,
    /// As a user would write it. An optional key and a second name have none.
    pub default: Option<String>,
    /// How its value is written.
    pub form: Form,
    /// Whether the program has stated the form. Otherwise it is a guess.
    #[doc(hidden)]
    pub is_declared: bool,
}

/// What `Settings::catalogue` collects.
#[derive(Clone, Debug, Default)]
pub(crate) struct Catalogue {
    keys: Vec<Key>,
    declared: HashMap<String, Form>,
}

impl Catalogue {
    pub(crate) fn add<T>(&mut self, name: &str, parse: &impl Fn(&str) -> Result<T, String>) {
        let declared = self.declared.get(name).cloned();
        let is_declared = declared.is_some();
        let form = declared.unwrap_or_else(|| legacy::guess::form_of(parse));
        self.keys.push(Key { name: name.to_owned(), default: None, form, is_declared });
    }

    pub(crate) fn add_second_name(&mut self, name: &str, of: &str) {
        let form = Form::SameAs(of.to_owned());
        self.keys.push(Key { name: name.to_owned(), default: None, form, is_declared: true });
    }

    pub(crate) fn set_default_of_last(&mut self, default: &str) {
        if let Some(key) = self.keys.last_mut() {
            key.default = Some(default.to_owned());
        }
    }
}

impl Settings {
    /// Every key that `read` asks empty settings for. The form of a key that is read with a plain parser is a guess.
    pub fn catalogue(read: impl FnOnce(&mut Self)) -> Vec<Key> {
        let mut settings = Self { catalogue: Some(Catalogue::default()), ..Self::default() };
        read(&mut settings);
        settings.catalogue.unwrap_or_default().keys
    }

    /// As [`Self::get`], for a key that declares its type.
    #[doc(hidden)]
    pub fn read<T>(&mut self, key: &str, default: &str, kind: Kind<'_, T>) -> T {
        self.declare(key, kind.form);
        self.get(key, default, kind.parse)
    }

    /// States the form of a key that is read later with a plain parser.
    #[doc(hidden)]
    pub fn declare(&mut self, key: &str, form: Form) {
        if let Some(catalogue) = &mut self.catalogue {
            catalogue.declared.insert(key.to_owned(), form);
        }
    }
}

#[test]
fn a_declared_form_is_taken_as_it_is_and_only_a_plain_parser_is_tried_out() {
    let options = [("a, b", 1), ("c", 2)];
    let keys = Settings::catalogue(|settings| {
        settings.read("declared", "c", crate::kind::or_word("none", crate::kind::choice(&options)));
        settings.get("plain", "c", crate::parse::choice(&options[1..]));
    });
    assert_eq!(keys[0].form, Form::Choice(vec!["a, b".into(), "c".into(), "none".into()]));
    assert!(keys[0].is_declared);
    assert_eq!(keys[1].form, Form::Choice(vec!["c".into()]));
    assert!(!keys[1].is_declared);
}
