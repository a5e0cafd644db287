//! Days and months in UTC, and the parser for the times that callers send.

use std::fmt;

use jiff::civil::Date;
use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};
use tollmesh_core::time::Timestamp;

const DAY_MILLIS: u64 = 86_400_000;

/// A day, counted from 1 January 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Day(pub u64);

impl Day {
    pub fn of(time: Timestamp) -> Self {
        Self(time.millis() / DAY_MILLIS)
    }

    pub fn start(self) -> Timestamp {
        Timestamp::from_millis(self.0 * DAY_MILLIS)
    }

    pub fn plus(self, days: i64) -> Self {
        Self(self.0.saturating_add_signed(days))
    }

    pub fn first_of_month(self) -> Self {
        self.plus(1 - i64::from(self.date().day()))
    }

    pub fn next_month(self) -> Self {
        self.first_of_month().plus(self.date().days_in_month().into())
    }

    fn date(self) -> Date {
        let start = jiff::Timestamp::from_millisecond(self.start().millis() as i64);
        start.map_or(Date::MAX, |start| TimeZone::UTC.to_datetime(start).date())
    }
}

impl fmt::Display for Day {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.date().fmt(f)
    }
}

/// Parses an ISO 8601 time or date, and returns its first and last millisecond. The two differ only for a
/// date. Text with no offset is taken as UTC.
pub fn parse(written: &str) -> Option<(Timestamp, Timestamp)> {
    let mut text = written.trim().to_ascii_uppercase();
    // A `+` that was not escaped in a query arrives as a space.
    if let Some(space) = text.rfind(' ').filter(|&space| space > "2026-01-01".len()) {
        let is_signed = text[space + 1..].starts_with(['+', '-', 'Z']);
        text.replace_range(space..=space, if is_signed { "" } else { "+" });
    }
    let pieces = jiff::fmt::temporal::Pieces::parse(&text).ok()?;
    let offset = pieces.to_numeric_offset().unwrap_or(jiff::tz::Offset::UTC);
    let first = offset.to_timestamp(pieces.date().to_datetime(pieces.time().unwrap_or_default())).ok();
    // Only the last day of the year 9999 is out of range. People write it to mean "never", so it is accepted.
    let first = first.unwrap_or(jiff::Timestamp::MAX).as_millisecond();
    let last = if pieces.time().is_some() { first } else { first + DAY_MILLIS as i64 - 1 };
    let [first, last] = [first, last].map(|millis| Timestamp::from_millis(millis.max(0) as u64));
    Some((first, last))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_in_the_usual_iso_forms() {
        let forms = "2026-03-20T10:00:00Z|2026-03-20t10:00:00.000z| 2026-03-20 10:00 |2026-03-20T10:00:00.0004|\
                     2026-03-20T12:00:00+02:00|2026-03-20T12:00:00 02:00|2026-03-20T05:00-0500|\
                     2026-03-20 12:00:00 +02|20260320T100000Z";
        for form in forms.split('|') {
            let (first, last) = parse(form).unwrap_or_else(|| panic!("{form}"));
            assert_eq!((first.to_string().as_str(), last), ("2026-03-20T10:00:00.000Z", first), "{form}");
        }
        let (first, last) = parse("2026-03-20").unwrap();
        assert_eq!(format!("{first} {last}"), "2026-03-20T00:00:00.000Z 2026-03-20T23:59:59.999Z");
        assert!(parse("9999-12-31T23:59:59Z").unwrap().0.to_string().starts_with("9999-12-3"));
        assert_eq!(parse("1900-01-01").unwrap().0.millis(), 0);
        for wrong in ["", "yesterday", "03/04/2026", "2026-02-30", "2026-03-20T25:00", "é é é é é é"] {
            assert!(parse(wrong).is_none(), "{wrong}");
        }
    }

    #[test]
    fn months_have_their_own_lengths() {
        let day = Day::of(parse("2028-02-29T23:59:59Z").unwrap().0);
        assert_eq!(format!("{} {}", day.first_of_month(), day.next_month()), "2028-02-01 2028-03-01");
    }
}
