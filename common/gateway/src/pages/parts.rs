//! The pieces that pages are made of: amounts, times, tiles and tables.

use std::fmt::Display;

use maud::{Markup, Render, html};

/// No token that is pegged to the dollar has a smaller unit.
const DECIMALS_SHOWN: usize = 6;

/// A whole number, with commas.
pub(crate) fn count(number: impl Display) -> String {
    let digits = number.to_string();
    let mut text = String::new();
    for (place, digit) in digits.chars().enumerate() {
        text.extend((place > 0 && (digits.len() - place).is_multiple_of(3)).then_some(','));
        text.push(digit);
    }
    text
}

/// A decimal number of dollars, with at least its cents.
pub(crate) fn dollars(usd: impl Display) -> String {
    let text = usd.to_string();
    let (sign, text) = text.strip_prefix('-').map_or(("", &text[..]), |rest| ("−", rest));
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    if whole.is_empty() {
        return "–".to_owned();
    }
    let fraction = format!("{fraction:.DECIMALS_SHOWN$}");
    format!("{sign}${}.{:0<2}", count(whole), fraction.trim_end_matches('0'))
}

/// The same, as an element that also holds every digit. From a dollar up, parts of a cent are set small, so that
/// $1.234 is not read as a thousand.
pub(crate) fn money(usd: impl Display) -> Markup {
    let text = dollars(&usd);
    let cents_end = text.find('.').filter(|_| !text.contains("$0.")).map_or(text.len(), |point| point + 3);
    let (cents, rest) = text.split_at(cents_end);
    html! { data value=(usd) { (cents) @if !rest.is_empty() { small { (rest) } } } }
}

/// The browser rewrites it in its own time zone.
pub(crate) fn time(instant: &str) -> Markup {
    html! { time datetime=(instant) { (instant) } }
}

pub(crate) fn tile(label: &str, value: impl Render) -> Markup {
    html! { div { dt { (label) } dd { (value) } } }
}

#[derive(Clone, Copy)]
pub(crate) enum Column<'a> {
    Text(&'a str),
    /// For addresses and other long text, which take a whole line on a phone.
    Wide(&'a str),
    Number(&'a str),
    Actions,
}

impl<'a> Column<'a> {
    fn label_and_class(self) -> (&'a str, &'static str) {
        match self {
            Self::Text(label) => (label, "text"),
            Self::Wide(label) => (label, "wide"),
            Self::Number(label) => (label, "number"),
            Self::Actions => ("Actions", "buttons"),
        }
    }
}

/// A table's heading row.
pub(crate) fn head(columns: &[Column<'_>]) -> Markup {
    html! {
        thead { tr { @for (label, class) in columns.iter().map(|column| column.label_and_class()) {
            th scope="col" class=(class) { (label) }
        } } }
    }
}

/// Each row comes with a key, by which a refresh keeps the elements that it had. `empty` stands in for no rows.
pub(crate) fn table<const N: usize>(
    columns: [Column<'_>; N],
    rows: impl IntoIterator<Item = (String, [Markup; N])>,
    empty: &str,
) -> Markup {
    let mut rows = rows.into_iter().peekable();
    html! {
        @if rows.peek().is_none() {
            p.empty { (empty) }
        } @else {
            table {
                (head(&columns))
                tbody { @for (key, cells) in rows {
                    tr data-key=(key) { @for ((label, class), cell) in columns.map(Column::label_and_class).into_iter().zip(cells) {
                        td class=(class) data-label=(label) { (cell) }
                    } }
                } }
            }
        }
    }
}

/// A command, with a button that copies it. `name` says what it does.
pub(crate) fn copyable(command: &str, name: &str) -> Markup {
    html! { div.command { code { (command) } button data-copy aria-label={ "Copy: " (name) } { "Copy" } } }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dollars_keep_their_cents_and_their_small_digits() {
        let shown = ["0", "5.1", "0.001", "-1234567.25", "0.12345678", "-"].map(dollars);
        assert_eq!(shown, ["$0.00", "$5.10", "$0.001", "−$1,234,567.25", "$0.123456", "–"]);
    }
}
