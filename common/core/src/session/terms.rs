//! What a session's buyer asked for, and its price.

use std::fmt;
use std::time::Duration;

use super::MEGABYTE;
use crate::bad_request::{RequestError, quoted};
use crate::money::{Usd, format_decimal, parse_decimal};

/// Quantities are kept in billionths, which is finer than a millisecond or a byte.
const PLACES: u32 = 9;
const ONE: u64 = 10u64.pow(PLACES);
/// Enough for all the digits that a program prints of `1 / 60`.
const PLACES_READ: u32 = 30;
pub const MINUTES_MAX: u64 = 1440;
pub const MEGABYTES_MAX: u64 = 10_240;
pub(super) const FAIR_MEGABYTES_A_MINUTE: u64 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Model {
    Hybrid,
    Time,
    Data,
}

impl Model {
    pub fn name(self) -> &'static str {
        match self {
            Self::Hybrid => "hybrid",
            Self::Time => "time",
            Self::Data => "data",
        }
    }

    fn parse(text: &str) -> Result<Self, RequestError> {
        let known = [Self::Hybrid, Self::Time, Self::Data];
        known.into_iter().find(|model| text.eq_ignore_ascii_case(model.name())).ok_or_else(|| {
            RequestError::Invalid(format!("model is {}; expected hybrid, time or data", quoted(text)))
        })
    }
}

/// One model's prices. What it does not bill is 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rates {
    pub minute: Usd,
    pub megabyte: Usd,
}

/// A session's two limits. Displays in the form that the journal keeps, which [`Self::decode`] reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    pub model: Model,
    minutes: u64,
    megabytes: u64,
}

impl Terms {
    /// The most that each model bills.
    pub const LARGEST: [Self; 3] = {
        let hybrid =
            Self { model: Model::Hybrid, minutes: MINUTES_MAX * ONE, megabytes: MEGABYTES_MAX * ONE };
        [hybrid, Self { model: Model::Time, ..hybrid }, Self { model: Model::Data, ..hybrid }]
    };

    /// From the parameters of `GET /ws`. One that the model does not bill is not looked at.
    pub fn parse(
        model: Option<&str>,
        minutes: Option<&str>,
        megabytes: Option<&str>,
    ) -> Result<Self, RequestError> {
        let model = model.map_or(Ok(Model::Hybrid), Model::parse)?;
        let minutes = match model {
            Model::Data => MINUTES_MAX * ONE,
            Model::Hybrid | Model::Time => quantity("minutes", minutes.unwrap_or("5"), MINUTES_MAX)?,
        };
        let megabytes = match model {
            Model::Time => minutes * FAIR_MEGABYTES_A_MINUTE,
            Model::Hybrid | Model::Data => quantity("megabytes", megabytes.unwrap_or("50"), MEGABYTES_MAX)?,
        };
        Ok(Self { model, minutes, megabytes })
    }

    pub fn decode(text: &str) -> Option<Self> {
        let mut words = text.split(' ');
        let model = Model::parse(words.next()?).ok()?;
        let mut number = || u64::try_from(parse_decimal(words.next()?, PLACES)?).ok();
        Some(Self { model, minutes: number()?, megabytes: number()? })
    }

    /// To the nearest millisecond.
    pub fn duration(&self) -> Duration {
        Duration::from_millis(((self.minutes * 60_000 + ONE / 2) / ONE).max(1))
    }

    /// Rounded down, but for the thousandth of a byte that writing `n / 1048576` in billionths can lose.
    pub fn bytes(&self) -> u64 {
        ((self.megabytes * MEGABYTE + ONE / 1000) / ONE).max(1)
    }

    /// As a JSON number.
    pub fn megabytes(&self) -> String {
        format_decimal(self.megabytes.into(), PLACES)
    }

    pub fn price(&self, rates: Rates) -> Usd {
        let part = |rate: Usd, count: u64| {
            rate.times(count.into(), ONE.into()).expect("rates and quantities are bounded")
        };
        part(rates.minute, self.minutes).plus(part(rates.megabyte, self.megabytes))
    }

    /// Both of its limits, as a token has them.
    pub fn quota(&self) -> Quota {
        Quota { time: Some(self.duration()), bytes: Some(self.bytes()) }
    }

    /// A session on a key has only the limits that its caller named, and that its model bills.
    pub fn named_quota(&self, names_minutes: bool, names_megabytes: bool) -> Quota {
        let (has_time, has_bytes) = match self.model {
            Model::Hybrid => (names_minutes, names_megabytes),
            Model::Time => (names_minutes, names_minutes),
            Model::Data => (false, names_megabytes),
        };
        Quota { time: has_time.then(|| self.duration()), bytes: has_bytes.then(|| self.bytes()) }
    }
}

/// Where a session ends, whatever money it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quota {
    pub time: Option<Duration>,
    pub bytes: Option<u64>,
}

impl fmt::Display for Terms {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let minutes = format_decimal(self.minutes.into(), PLACES);
        write!(f, "{} {minutes} {}", self.model.name(), self.megabytes())
    }
}

fn quantity(name: &str, text: &str, most: u64) -> Result<u64, RequestError> {
    let finer = 10u128.pow(PLACES_READ - PLACES);
    let read =
        parse_decimal(text, PLACES_READ).filter(|read| (1..=u128::from(most * ONE) * finer).contains(read));
    read.map(|read| (((read + finer / 2) / finer) as u64).max(1)).ok_or_else(|| {
        RequestError::Invalid(format!(
            "{name} is {}; expected a number above 0 and at most {most}",
            quoted(text)
        ))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::session::SessionsConfig;

    fn terms(model: &str, minutes: &str, megabytes: &str) -> Terms {
        Terms::parse(Some(model), Some(minutes), Some(megabytes)).unwrap()
    }

    fn rates(terms: Terms) -> Rates {
        SessionsConfig::default().rates(terms.model)
    }

    #[test]
    fn each_model_bills_what_it_names_and_limits_the_rest() {
        for (terms, price, millis, bytes, kept) in [
            (Terms::parse(None, None, None).unwrap(), "0.0075", 300_000, 50 << 20, "hybrid 5 50"),
            (terms("Time", "0.5", "junk"), "0.0005", 30_000, 5 << 20, "time 0.5 5"),
            (terms("data", "-1", ".1"), "0.000012", 86_400_000, 104_857, "data 1440 0.1"),
            (terms("hybrid", "1440", "10240"), "1.744", 86_400_000, 10 << 30, "hybrid 1440 10240"),
            (terms("time", "1440", ""), "1.44", 86_400_000, 14_400 << 20, "time 1440 14400"),
        ] {
            assert_eq!(terms.price(rates(terms)).to_string(), price);
            assert_eq!((terms.duration().as_millis(), terms.bytes()), (millis, bytes));
            assert_eq!((terms.to_string().as_str(), Terms::decode(kept)), (kept, Some(terms)));
        }
    }

    #[test]
    fn seconds_and_bytes_that_a_program_divided_come_back_whole() {
        for count in 1..5000u32 {
            let [minutes, megabytes] = [60.0, 1_048_576.0].map(|unit| (f64::from(count) / unit).to_string());
            let terms = terms("hybrid", &minutes, &megabytes);
            assert_eq!((terms.duration(), terms.bytes()), (Duration::from_secs(count.into()), count.into()));
        }
    }

    #[test]
    fn what_is_no_quantity_in_range_is_refused_by_name() {
        for text in
            ["", "-5", "0", "0.0", "abc", "NaN", "Infinity", "1e9", "1e999", "0x10", "1,5", "10240.0001"]
        {
            for (name, result) in [
                ("minutes", Terms::parse(None, Some(text), None)),
                ("megabytes", Terms::parse(None, None, Some(text))),
            ] {
                assert!(result.unwrap_err().to_string().starts_with(name), "{name}={text}");
            }
        }
    }
}
