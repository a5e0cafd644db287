//! Reads the named values of a JSON body or a query string. Every error names the field that is wrong.
//!
//! Parsing is lenient. Letter case, dashes and underscores in a name are ignored, `null` is the same as
//! leaving a field out, and unknown fields are ignored. Numbers and booleans may be written as text, since a
//! query has nothing else.

use std::ops::RangeInclusive;

use serde_json::{Map, Value};
use tollmesh_core::time::Timestamp;

use crate::calendar;
use crate::error::ApiError;
use crate::money::Micros;

#[derive(Clone, Default)]
pub struct Fields {
    /// For a nested object, its path and a dot, such as `caps.`. Errors put it before the field's name.
    prefix: String,
    values: Map<String, Value>,
}

/// A field that is present and not `null`.
pub struct Field<'a> {
    name: String,
    value: &'a Value,
}

fn normalize(name: &str) -> String {
    name.trim().replace(['_', '-'], "").to_lowercase()
}

impl Fields {
    /// Parses a JSON object. An empty body counts as an object with no fields.
    pub fn from_body(body: &[u8]) -> Result<Self, ApiError> {
        let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
        if body.trim_ascii().is_empty() {
            return Ok(Self::default());
        }
        match serde_json::from_slice(body) {
            Ok(Value::Object(values)) => Self::from_pairs(String::new(), values),
            Ok(_) => Err(ApiError::invalid("body", "must be a JSON object")),
            Err(error) => Err(ApiError::invalid("body", format!("is not JSON in UTF-8: {error}"))),
        }
    }

    /// Parses a query string. A parameter with an empty value counts as absent.
    pub fn from_query(query: &str) -> Result<Self, ApiError> {
        let pairs = url::form_urlencoded::parse(query.as_bytes()).filter(|(_, value)| !value.is_empty());
        Self::from_pairs(String::new(), pairs.map(|(name, value)| (name.into_owned(), value.into())))
    }

    fn from_pairs(
        prefix: String,
        pairs: impl IntoIterator<Item = (String, Value)>,
    ) -> Result<Self, ApiError> {
        let mut values = Map::new();
        for (name, value) in pairs {
            let key = normalize(&name);
            if values.get(&key).is_some_and(|first| *first != value) {
                return Err(ApiError::invalid(
                    &crate::text::clip(&format!("{prefix}{name}"), 64),
                    "is given twice",
                ));
            }
            values.insert(key, value);
        }
        Ok(Self { prefix, values })
    }

    pub fn get(&self, name: &str) -> Option<Field<'_>> {
        let value = self.values.get(&normalize(name)).filter(|value| !value.is_null())?;
        Some(Field { name: format!("{}{name}", self.prefix), value })
    }

    pub fn required(&self, name: &str) -> Result<Field<'_>, ApiError> {
        self.get(name).ok_or_else(|| ApiError::invalid(&format!("{}{name}", self.prefix), "is required"))
    }

    /// Reads a field with `read` if it is present.
    pub fn optional<'a, T>(
        &'a self,
        name: &str,
        read: impl FnOnce(Field<'a>) -> Result<T, ApiError>,
    ) -> Result<Option<T>, ApiError> {
        self.get(name).map(read).transpose()
    }

    /// Whether the field is explicitly `null`, which in an update can mean "remove this value".
    pub fn is_null(&self, name: &str) -> bool {
        self.values.get(&normalize(name)).is_some_and(Value::is_null)
    }

    /// Returns a JSON object of just the named fields, which [`Self::from_body`] can read again.
    pub fn only(&self, names: &[&str]) -> Value {
        names.iter().filter_map(|&name| Some((name, self.get(name)?.value.clone()))).collect()
    }
}

impl<'a> Field<'a> {
    /// Builds the error for this field. `problem` continues a sentence that starts with the field's name.
    pub fn invalid(&self, problem: impl Into<String>) -> ApiError {
        ApiError::invalid(&self.name, problem)
    }

    pub fn json(&self) -> &'a Value {
        self.value
    }

    /// Returns the trimmed string, which may be empty.
    pub fn string(&self) -> Result<&'a str, ApiError> {
        self.value.as_str().map(str::trim).ok_or_else(|| self.invalid("must be a string"))
    }

    /// Returns the trimmed string, which must have from 1 to `chars_max` characters.
    pub fn text(&self, chars_max: usize) -> Result<&'a str, ApiError> {
        match self.string()? {
            "" => Err(self.invalid("must not be empty")),
            text if text.chars().nth(chars_max).is_some() => {
                Err(self.invalid(format!("must be at most {chars_max} characters")))
            }
            text => Ok(text),
        }
    }

    /// Returns the value paired with the name that the caller chose.
    pub fn choice<T: Clone>(&self, choices: &[(&str, T)]) -> Result<T, ApiError> {
        let given = normalize(self.value.as_str().unwrap_or_default());
        let found =
            choices.iter().find(|(name, _)| normalize(name) == given).map(|(_, choice)| choice.clone());
        let names = || choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ");
        found.ok_or_else(|| self.invalid(format!("must be one of {}", names())))
    }

    pub fn boolean(&self) -> Result<bool, ApiError> {
        let written = || self.value.as_str()?.trim().to_ascii_lowercase().parse().ok();
        self.value.as_bool().or_else(written).ok_or_else(|| self.invalid("must be true or false"))
    }

    fn float(&self) -> Option<f64> {
        self.value.as_f64().or_else(|| self.value.as_str()?.trim().parse().ok())
    }

    pub fn number(&self, range: RangeInclusive<f64>) -> Result<f64, ApiError> {
        let number = self.float().filter(|number| range.contains(number));
        number.ok_or_else(|| {
            self.invalid(format!("must be a number from {} to {}", range.start(), range.end()))
        })
    }

    pub fn integer(&self, range: RangeInclusive<u32>) -> Result<u32, ApiError> {
        let (min, max) = range.into_inner();
        let fits = |number: &f64| number.fract() == 0.0 && (f64::from(min)..=f64::from(max)).contains(number);
        let number = self.float().filter(fits).map(|number| number as u32);
        number.ok_or_else(|| self.invalid(format!("must be a whole number from {min} to {max}")))
    }

    pub fn dollars(&self, range: RangeInclusive<Micros>) -> Result<Micros, ApiError> {
        let amount = serde::Deserialize::deserialize(self.value).ok().and_then(Micros::exactly);
        amount.filter(|amount| range.contains(amount)).ok_or_else(|| {
            self.invalid(format!(
                "must be dollars from {} to {}, to at most 6 places",
                range.start(),
                range.end()
            ))
        })
    }

    /// Returns the first and last millisecond of an ISO 8601 time or date.
    pub fn time(&self) -> Result<(Timestamp, Timestamp), ApiError> {
        let time = self.value.as_str().and_then(calendar::parse);
        time.ok_or_else(|| self.invalid("must be an ISO 8601 date or time, such as 2026-03-20T10:00:00Z"))
    }

    /// Reads an array of strings, or one string of comma-separated items.
    pub fn list(&self, lengths: RangeInclusive<usize>) -> Result<Vec<&'a str>, ApiError> {
        let items: Option<Vec<_>> = match self.value {
            Value::Array(items) => items.iter().map(|item| item.as_str().map(str::trim)).collect(),
            Value::String(text) => Some(text.split(',').map(str::trim).collect()),
            _ => None,
        };
        let items = items.filter(|items| lengths.contains(&items.len()));
        items.ok_or_else(|| {
            self.invalid(format!("must be a list of {} to {} strings", lengths.start(), lengths.end()))
        })
    }

    pub fn object(&self) -> Result<Fields, ApiError> {
        let values = self.value.as_object().ok_or_else(|| self.invalid("must be an object"))?;
        Fields::from_pairs(format!("{}.", self.name), values.clone())
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;

    const BODY: &str = "\u{feff}{\r\n \"Is_Private \": \"TRUE\", \"mode\": \" Fact-Check\", \"caps\": {\"maxRounds\": 2.0},\r\n \"amount\": 5.10, \"ids\": [\" a\", \"b\"], \"gone\": null}\r\n";

    fn read(fields: &Fields) -> Result<String, ApiError> {
        let rounds = fields.required("caps")?.object()?.required("maxRounds")?.integer(1..=10)?;
        let amount = fields.required("amount")?.dollars(Micros::dollars(5)..=Micros::dollars(500))?;
        let mode = fields.required("mode")?.choice(&[("ask", 0), ("factcheck", 1)])?;
        let (is_private, ids) =
            (fields.required("isPrivate")?.boolean()?, fields.required("ids")?.list(2..=8)?);
        Ok(format!("{rounds} {amount} {mode} {is_private} {ids:?} {}", fields.get("gone").is_none()))
    }

    #[test]
    fn a_body_as_people_save_it_reads_like_a_clean_one() {
        assert_eq!(
            read(&Fields::from_body(BODY.as_bytes()).unwrap()).unwrap(),
            r#"2 5.1 1 true ["a", "b"] true"#
        );
    }

    #[test]
    fn an_error_names_its_field() {
        for (from, to, start) in [
            ("2.0", "2.5", "caps.maxRounds must"),
            ("5.10", "5.0000001", "amount must"),
            ("\"gone\"", "\"MODE\"", "mode is given twice"),
            ("\"b\"", "7", "ids must"),
            ("null}", "null", "body is not JSON"),
        ] {
            let error = Fields::from_body(BODY.replace(from, to).as_bytes()).and_then(|fields| read(&fields));
            assert!(error.as_ref().is_err_and(|error| error.to_string().starts_with(start)), "{error:?}");
        }
        assert!(Fields::from_query("a=1&A=2").is_err() && Fields::from_query("a=1&A=1&a=").is_ok());
    }

    #[test]
    fn a_damaged_body_is_read_or_refused_as_invalid() {
        let mut rng = StdRng::seed_from_u64(11);
        for _ in 0..3_000 {
            let mut body = BODY.as_bytes().to_vec();
            for _ in 0..rng.random_range(1..3) {
                let at = rng.random_range(0..body.len());
                body[at] = b"{}[]\":,-e9. \\\xff"[rng.random_range(0..14)];
            }
            let read = Fields::from_body(&body).and_then(|fields| read(&fields));
            assert!(matches!(read, Ok(_) | Err(ApiError::Invalid { .. })), "{read:?}");
        }
    }
}
