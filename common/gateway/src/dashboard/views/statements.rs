//! The form that saves a statement.

use maud::{Markup, html};
use tollmesh_core::time::Timestamp;

const CONTENTS: [(&str, &str); 6] = [
    ("day", "Totals by day"),
    ("month", "Totals by month, with liabilities"),
    ("route", "Totals by route"),
    ("payer", "Totals by payer"),
    ("node", "Totals by node"),
    ("entry", "Every entry"),
];

pub(super) fn view(now: Timestamp) -> Markup {
    html! {
        h1 tabindex="-1" { "Statements" }
        p.muted {
            "Each is the CSV file that " code { "ledger report" } " or " code { "ledger export" } " writes. "
            "Days are in UTC. Leave a date empty for no bound."
        }
        form #statement .card.fields {
            label { "From" input name="since" type="date" value={ (format!("{:.7}", now.to_string())) "-01" }; }
            label { "Until, and not including" input name="until" type="date"; }
            label { "Contents" select name="by" { @for (value, label) in CONTENTS { option value=(value) { (label) } } } }
            button.primary { "Save" }
        }
    }
}
