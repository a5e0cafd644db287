//! Looking into a request's JSON without building a tree of it, which would take many times its size.

use std::borrow::Cow;
use std::fmt;

use serde::{Deserialize, Deserializer, de};
use serde_json::value::RawValue;

use crate::bad_request::{RequestError, invalid, quoted};
use crate::json::{self, MEMBERS_MAX, Members};

pub(super) struct Object<'a>(Members<'a>);

impl<'a> Object<'a> {
    /// `what` names it in an error.
    pub fn parse(json: &'a [u8], what: &str) -> Result<Self, RequestError> {
        serde_json::from_slice(json)
            .map(Self)
            .map_err(|_| invalid(format!("{what} must be a JSON object of at most {MEMBERS_MAX} members")))
    }

    pub fn of(value: &'a RawValue, what: &str) -> Result<Self, RequestError> {
        Self::parse(value.get().as_bytes(), what)
    }

    pub fn members(&self) -> impl Iterator<Item = (&str, &'a RawValue)> {
        self.0.0.iter().map(|(name, value)| (&**name, *value))
    }

    /// `None` if it is absent or null. A second one, or one in another letter case, is refused, because the
    /// upstream might read that one instead.
    pub fn get(&self, name: &str) -> Result<Option<&'a RawValue>, RequestError> {
        let mut found = self.members().filter(|(given, _)| may_be_read_as(given, name));
        match (found.next(), found.next()) {
            (None, _) => Ok(None),
            (Some((given, value)), None) if given == name => Ok(Some(value).filter(|value| !is_null(value))),
            _ => Err(invalid(format!("{} is given twice, or not in lower case", quoted(name)))),
        }
    }

    pub fn text(&self, name: &str) -> Result<Option<Cow<'a, str>>, RequestError> {
        let read = |value| json::text(value).ok_or_else(|| invalid(format!("{name} must be a string")));
        self.get(name)?.map(read).transpose()
    }

    pub fn flag(&self, name: &str) -> Result<bool, RequestError> {
        Ok(self.parsed(name, "true or false")?.unwrap_or(false))
    }

    /// A whole number of at least `least`.
    pub fn count(&self, name: &str, least: u64) -> Result<Option<u64>, RequestError> {
        match self.parsed::<u64>(name, "a whole number, and not negative")? {
            Some(count) if count < least => Err(invalid(format!("{name} must be at least {least}"))),
            count => Ok(count),
        }
    }

    fn parsed<T: Deserialize<'a>>(&self, name: &str, expected: &str) -> Result<Option<T>, RequestError> {
        let read = |value: &'a RawValue| {
            serde_json::from_str(value.get()).map_err(|_| invalid(format!("{name} must be {expected}")))
        };
        self.get(name)?.map(read).transpose()
    }

    /// Writes the members that are `kept`, with `changes` in place of any that have the same names.
    pub fn rewritten(&self, kept: impl Fn(&str) -> bool, changes: &[(&str, String)]) -> String {
        let is_changed = |name: &str| changes.iter().any(|(changed, _)| *changed == name);
        let unchanged = self.members().filter(|(name, _)| kept(name) && !is_changed(name));
        let members = unchanged
            .map(|(name, value)| (name, value.get()))
            .chain(changes.iter().map(|(name, value)| (*name, &value[..])));
        let mut out = vec![b'{'];
        for (index, (name, value)) in members.enumerate() {
            out.extend((index > 0).then_some(b','));
            json::push_string(&mut out, name);
            out.push(b':');
            out.extend_from_slice(value.as_bytes());
        }
        out.push(b'}');
        String::from_utf8(out).expect("it is made of strings")
    }
}

/// Go's decoder ignores letter case, by Unicode's rules.
fn may_be_read_as(given: &str, name: &str) -> bool {
    if given.is_ascii() {
        return given.eq_ignore_ascii_case(name);
    }
    given.chars().flat_map(char::to_uppercase).flat_map(char::to_lowercase).eq(name.chars())
}

pub(super) fn is_null(value: &RawValue) -> bool {
    value.get() == "null"
}

pub(super) fn is_string(value: &RawValue) -> bool {
    value.get().starts_with('"')
}

/// Hands `visit` each item of the array `value`, until it fails. `what` names the array in an error.
pub(super) fn for_each_item<'a>(
    value: &'a RawValue,
    what: &str,
    visit: &mut dyn FnMut(&'a RawValue) -> Result<(), RequestError>,
) -> Result<(), RequestError> {
    struct Visitor<'v, 'a>(&'v mut dyn FnMut(&'a RawValue) -> Result<(), RequestError>);

    impl<'a> de::Visitor<'a> for Visitor<'_, 'a> {
        type Value = Result<(), RequestError>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an array")
        }

        fn visit_seq<A: de::SeqAccess<'a>>(self, mut items: A) -> Result<Self::Value, A::Error> {
            let mut result = Ok(());
            while let Some(item) = items.next_element::<&'a RawValue>()? {
                if result.is_ok() {
                    result = (self.0)(item);
                }
            }
            Ok(result)
        }
    }

    let visited = serde_json::Deserializer::from_str(value.get()).deserialize_seq(Visitor(visit));
    visited.map_err(|_| invalid(format!("{what} must be an array")))?
}
