//! Shows what each call cost, and the sum at the end.

use std::io::{self, Write as _};
use std::sync::Mutex;

use serde_json::json;
use tollmesh_gateway::respond::dollars;
use tollmesh_payments::client::{Charge, Usd};

use crate::paying::note;

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Text,
    Json,
    Silent,
}

pub struct ChargeLog {
    format: Format,
    budget: Usd,
    totals: Mutex<Totals>,
}

#[derive(Default)]
struct Totals {
    calls: u64,
    paid: Usd,
    without_receipt: Usd,
}

impl ChargeLog {
    pub fn new(format: Format, budget: Usd) -> Self {
        Self { format, budget, totals: Mutex::default() }
    }

    pub fn is_silent(&self) -> bool {
        self.format == Format::Silent
    }

    /// `call` is a method and a URL without its query, which may hold a secret.
    pub fn record(&self, call: &str, status: u16, charge: &Charge, error: Option<&str>) {
        let mut totals = self.totals.lock().expect("nothing panics under this lock");
        totals.calls += 1;
        let sum = if matches!(charge, Charge::NoReceipt(_)) {
            &mut totals.without_receipt
        } else {
            &mut totals.paid
        };
        *sum = sum.plus(charge.usd());
        match (self.format, error) {
            (Format::Json, _) => {
                let line = json!({"call": call, "status": status, "charge": charge.name(), "usd": dollars(charge.usd()), "error": error});
                let _ = writeln!(io::stdout(), "{line}");
            }
            (_, Some(error)) => note(&format!("{call} {status}: {error}; {charge}")),
            (Format::Text, None) => note(&format!("{call} {status}: {charge}")),
            (Format::Silent, None) => {}
        }
    }

    pub fn summarize(&self) {
        let Totals { calls, paid, without_receipt } =
            *self.totals.lock().expect("nothing panics under this lock");
        let unknown = match without_receipt {
            Usd::ZERO => String::new(),
            usd => format!(", and up to ${usd} more was sent with no receipt"),
        };
        if !self.is_silent() {
            let noun = if calls == 1 { "call" } else { "calls" };
            note(&format!("{calls} {noun} paid ${paid} of the budget of ${}{unknown}", self.budget));
        }
    }
}
