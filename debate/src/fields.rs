//! The named values of a JSON body or a query, with errors that name them.
//!
//! Names match whatever their letter case, dashes and underscores. `null` is the same as leaving a field
//! out, and unknown fields are ignored. Numbers and booleans may be written as text, as a query must.

use std::ops::RangeInclusive;

use serde_json::{Map, Value};
use tollmesh_core::time::Timestamp;

use crate::accounts::{Refusal, parse_time};
use crate::dollars::Micros;

#[derive(Clone, Default)]
pub struct Fields {
    /// Of an object inside another, its name and a dot.
    prefix: String,
    values: Map<String, Value>,
}

/// A field that is there.
pub struct Field<'a> {
    name: String,
    value: &'a Value,
}

fn plain(name: &str) -> String {
    name.trim().replace(['_', '-'], "").to_lowercase()
}

impl Fields {
    /// An empty body has no fields.
    pub fn of_body(body: &[u8]) -> Result<Self, Refusal> {
        let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
        if body.trim_ascii().is_empty() {
            return Ok(Self::default());
        }
        match serde_json::from_slice(body) {
            Ok(Value::Object(values)) => Self::of_pairs(String::new(), values),
            Ok(_) => Err(Refusal::invalid("body", "must be a JSON object")),
            Err(error) => Err(Refusal::invalid("body", format!("is not JSON in UTF-8: {error}"))),
        }
    }

    /// A parameter with no value is left out.
    pub fn of_query(query: &str) -> Result<Self, Refusal> {
        let pairs = url::form_urlencoded::parse(query.as_bytes()).filter(|(_, value)| !value.is_empty());
        Self::of_pairs(String::new(), pairs.map(|(name, value)| (name.into_owned(), value.into())))
    }

    fn of_pairs(prefix: String, pairs: impl IntoIterator<Item = (String, Value)>) -> Result<Self, Refusal> {
        let mut values = Map::new();
        for (name, value) in pairs {
            if *values.entry(plain(&name)).or_insert_with(|| value.clone()) != value {
                return Err(Refusal::invalid(
                    &crate::text::clip(&format!("{prefix}{name}"), 64),
                    "is given twice",
                ));
            }
        }
        Ok(Self { prefix, values })
    }

    pub fn get(&self, name: &str) -> Option<Field<'_>> {
        let value = self.values.get(&plain(name)).filter(|value| !value.is_null())?;
        Some(Field { name: format!("{}{name}", self.prefix), value })
    }

    pub fn required(&self, name: &str) -> Result<Field<'_>, Refusal> {
        self.get(name).ok_or_else(|| Refusal::invalid(&format!("{}{name}", self.prefix), "is required"))
    }

    pub fn optional<'a, T>(
        &'a self,
        name: &str,
        read: impl FnOnce(Field<'a>) -> Result<T, Refusal>,
    ) -> Result<Option<T>, Refusal> {
        self.get(name).map(read).transpose()
    }

    /// For a field whose `null` removes something.
    pub fn is_null(&self, name: &str) -> bool {
        self.values.get(&plain(name)).is_some_and(Value::is_null)
    }

    /// These fields alone, to be read again by [`Self::of_body`].
    pub fn only(&self, names: &[&str]) -> Value {
        names.iter().filter_map(|&name| Some((name, self.get(name)?.value.clone()))).collect()
    }
}

impl<'a> Field<'a> {
    pub fn wrong(&self, problem: impl Into<String>) -> Refusal {
        Refusal::invalid(&self.name, problem)
    }

    /// Trimmed, and perhaps empty.
    pub fn string(&self) -> Result<&'a str, Refusal> {
        self.value.as_str().map(str::trim).ok_or_else(|| self.wrong("must be a string"))
    }

    pub fn text(&self, chars_max: usize) -> Result<&'a str, Refusal> {
        match self.string()? {
            "" => Err(self.wrong("must not be empty")),
            text if text.chars().nth(chars_max).is_some() => {
                Err(self.wrong(format!("must be at most {chars_max} characters")))
            }
            text => Ok(text),
        }
    }

    pub fn choice<T: Clone>(&self, choices: &[(&str, T)]) -> Result<T, Refusal> {
        let given = plain(self.value.as_str().unwrap_or_default());
        let found = choices.iter().find(|(name, _)| plain(name) == given).map(|(_, choice)| choice.clone());
        let names = || choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ");
        found.ok_or_else(|| self.wrong(format!("must be one of {}", names())))
    }

    pub fn flag(&self) -> Result<bool, Refusal> {
        let written = || self.value.as_str()?.trim().to_ascii_lowercase().parse().ok();
        self.value.as_bool().or_else(written).ok_or_else(|| self.wrong("must be true or false"))
    }

    fn float(&self) -> Option<f64> {
        self.value.as_f64().or_else(|| self.value.as_str()?.trim().parse().ok())
    }

    pub fn number(&self, range: RangeInclusive<f64>) -> Result<f64, Refusal> {
        let number = self.float().filter(|number| range.contains(number));
        number
            .ok_or_else(|| self.wrong(format!("must be a number from {} to {}", range.start(), range.end())))
    }

    pub fn whole(&self, range: RangeInclusive<u32>) -> Result<u32, Refusal> {
        let (least, most) = range.into_inner();
        let fits =
            |number: &f64| number.fract() == 0.0 && (f64::from(least)..=f64::from(most)).contains(number);
        let number = self.float().filter(fits).map(|number| number as u32);
        number.ok_or_else(|| self.wrong(format!("must be a whole number from {least} to {most}")))
    }

    pub fn dollars(&self, range: RangeInclusive<Micros>) -> Result<Micros, Refusal> {
        let amount = serde::Deserialize::deserialize(self.value).ok().and_then(Micros::exactly);
        amount.filter(|amount| range.contains(amount)).ok_or_else(|| {
            self.wrong(format!(
                "must be dollars from {} to {}, to at most 6 places",
                range.start(),
                range.end()
            ))
        })
    }

    /// The first and last millisecond of a time or a day.
    pub fn time(&self) -> Result<(Timestamp, Timestamp), Refusal> {
        let time = self.value.as_str().and_then(parse_time);
        time.ok_or_else(|| self.wrong("must be an ISO 8601 date or time, such as 2026-03-20T10:00:00Z"))
    }

    /// An array of strings, or one string with commas.
    pub fn list(&self, lengths: RangeInclusive<usize>) -> Result<Vec<&'a str>, Refusal> {
        let items: Option<Vec<_>> = match self.value {
            Value::Array(items) => items.iter().map(|item| item.as_str().map(str::trim)).collect(),
            Value::String(text) => Some(text.split(',').map(str::trim).collect()),
            _ => None,
        };
        let items = items.filter(|items| lengths.contains(&items.len()));
        items.ok_or_else(|| {
            self.wrong(format!("must be a list of {} to {} strings", lengths.start(), lengths.end()))
        })
    }

    pub fn object(&self) -> Result<Fields, Refusal> {
        let values = self.value.as_object().ok_or_else(|| self.wrong("must be an object"))?;
        Fields::of_pairs(format!("{}.", self.name), values.clone())
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;

    const BODY: &str = "\u{feff}{\r\n \"Is_Private \": \"TRUE\", \"mode\": \" Fact-Check\", \"caps\": {\"maxRounds\": 2.0},\r\n \"amount\": 5.10, \"ids\": [\" a\", \"b\"], \"gone\": null}\r\n";

    fn read(fields: &Fields) -> Result<String, Refusal> {
        let rounds = fields.required("caps")?.object()?.required("maxRounds")?.whole(1..=10)?;
        let amount = fields.required("amount")?.dollars(Micros::dollars(5)..=Micros::dollars(500))?;
        let mode = fields.required("mode")?.choice(&[("ask", 0), ("factcheck", 1)])?;
        let (is_private, ids) = (fields.required("isPrivate")?.flag()?, fields.required("ids")?.list(2..=8)?);
        Ok(format!("{rounds} {amount} {mode} {is_private} {ids:?} {}", fields.get("gone").is_none()))
    }

    #[test]
    fn a_body_as_people_save_it_reads_like_a_clean_one() {
        assert_eq!(
            read(&Fields::of_body(BODY.as_bytes()).unwrap()).unwrap(),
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
            let error = Fields::of_body(BODY.replace(from, to).as_bytes()).and_then(|fields| read(&fields));
            assert!(error.as_ref().is_err_and(|error| error.to_string().starts_with(start)), "{error:?}");
        }
        assert!(Fields::of_query("a=1&A=2").is_err() && Fields::of_query("a=1&A=1&a=").is_ok());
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
            let read = Fields::of_body(&body).and_then(|fields| read(&fields));
            assert!(matches!(read, Ok(_) | Err(Refusal::Invalid { .. })), "{read:?}");
        }
    }
}
