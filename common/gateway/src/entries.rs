//! The ledger's entries as statements and exports show them, and the periods that pick them.

use std::ops::Range;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tollmesh_core::bad_request::quoted;
use tollmesh_core::ledger::{Entry, Position};
use tollmesh_core::money::SignedUsd;
use tollmesh_core::time::Timestamp;

/// Dollars as a JSON number with all of its digits.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub(crate) struct ExactDollars(#[schemars(with = "f64")] Box<RawValue>);

impl From<SignedUsd> for ExactDollars {
    fn from(usd: SignedUsd) -> Self {
        Self(RawValue::from_string(usd.to_string()).expect("a decimal is a JSON number"))
    }
}

impl ExactDollars {
    pub fn text(&self) -> String {
        self.0.get().to_owned()
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct EntryRow {
    pub id: u64,
    pub time: String,
    pub kind: String,
    pub from: String,
    pub to: String,
    pub network: String,
    pub asset: String,
    /// In the asset's smallest unit.
    pub amount: String,
    pub usd: ExactDollars,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub payer: Option<String>,
    /// The id of the balance key, or the number of the channel, that was used.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub run: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub route: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transaction: Option<String>,
    /// How its run ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ending: Option<String>,
    /// How many entries it stands for. It is more than 1 once they are 90 days old.
    pub count: u32,
}

impl EntryRow {
    pub const COLUMNS: [&str; 18] = [
        "id",
        "time",
        "kind",
        "from",
        "to",
        "network",
        "asset",
        "amount",
        "usd",
        "payer",
        "key",
        "run",
        "route",
        "host",
        "node",
        "transaction",
        "ending",
        "count",
    ];

    pub fn of(entry: &Entry) -> Self {
        let labels = &entry.labels;
        Self {
            id: entry.position.id,
            time: entry.position.time.to_string(),
            kind: entry.kind.to_string(),
            from: entry.from.to_string(),
            to: entry.to.to_string(),
            network: entry.asset().network.clone(),
            asset: entry.asset().token.clone(),
            amount: entry.amount.to_string(),
            usd: SignedUsd::from(entry.usd).into(),
            payer: entry.payer().map(str::to_owned),
            key: labels.key.map(|key| key.0),
            run: entry.run.map(|run| run.0),
            route: Some(labels.route.to_string()).filter(|route| !route.is_empty()),
            host: labels.host.as_deref().map(str::to_owned),
            node: entry.node.map(|node| node.to_string()),
            transaction: entry.transaction.as_deref().map(str::to_owned),
            ending: entry.ending.map(|ending| ending.to_string()),
            count: entry.count,
        }
    }

    pub fn cells(self) -> [String; 18] {
        let [key, run] = [self.key, self.run].map(|id| id.map(|id| id.to_string()).unwrap_or_default());
        let [payer, route, host, node, transaction, ending] =
            [self.payer, self.route, self.host, self.node, self.transaction, self.ending]
                .map(Option::unwrap_or_default);
        [
            self.id.to_string(),
            self.time,
            self.kind,
            self.from,
            self.to,
            self.network,
            self.asset,
            self.amount,
            self.usd.text(),
            payer,
            key,
            run,
            route,
            host,
            node,
            transaction,
            ending,
            self.count.to_string(),
        ]
    }
}

/// Reads a month such as `2026-03`, a date, or a time with its offset. The first two begin at midnight in UTC.
pub(crate) fn parse_time(text: &str) -> Result<Timestamp, String> {
    let text = text.trim();
    let instant = match text.len() {
        ..=7 => format!("{text}-01T00:00:00Z"),
        8..=10 => format!("{text}T00:00:00Z"),
        // In a query, a plus sign that was not escaped arrives as a space.
        _ => text
            .rsplit_once(' ')
            .filter(|(start, _)| start.contains(':'))
            .map_or_else(|| text.to_owned(), |(time, offset)| format!("{time}+{offset}")),
    };
    let instant: jiff::Timestamp = instant.parse().map_err(|_| {
        format!("{} is not a date such as 2026-03-01, or a time such as 2026-03-01T12:00:00Z", quoted(text))
    })?;
    Ok(Timestamp::from_millis(instant.as_millisecond().try_into().unwrap_or(0)))
}

/// `since` is included, and `until` is not.
pub(crate) fn period(since: Option<Timestamp>, until: Option<Timestamp>) -> Result<Range<Position>, String> {
    let range =
        Position::start_of(since.unwrap_or_default())..until.map_or(Position::END, Position::start_of);
    if range.start > range.end { Err("since is after until".to_owned()) } else { Ok(range) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_as_people_write_them() {
        for text in [
            "2026-03",
            " 2026-03-01\r\n",
            "2026-03-01T00:00:00Z",
            "2026-03-01t02:00:00+02:00",
            "2026-03-01T02:00:00 02:00",
        ] {
            assert_eq!(parse_time(text).unwrap().to_string(), "2026-03-01T00:00:00.000Z", "{text}");
        }
        for text in ["", "yesterday", "2026-02-30", "03/01/2026", "2026-03-01T12:00:00"] {
            assert!(parse_time(text).unwrap_err().contains("is not a date"), "{text}");
        }
    }
}
