//! What is wrong with a daemon now, and needs its operator. Each problem is logged when it begins and when it ends.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// How long a problem lasts that nothing is going to check again, unless it is seen again.
const PASSING: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Code {
    JournalUnavailable,
    PaymentsUnavailable,
    FeeKeyLow,
    PayoutKeyLow,
    VouchersAtRisk,
    LimitReached,
}

impl Code {
    pub const ALL: [Self; 6] = [
        Self::JournalUnavailable,
        Self::PaymentsUnavailable,
        Self::FeeKeyLow,
        Self::PayoutKeyLow,
        Self::VouchersAtRisk,
        Self::LimitReached,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::JournalUnavailable => "journal_unavailable",
            Self::PaymentsUnavailable => "payments_unavailable",
            Self::FeeKeyLow => "fee_key_low",
            Self::PayoutKeyLow => "payout_key_low",
            Self::VouchersAtRisk => "vouchers_at_risk",
            Self::LimitReached => "limit_reached",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    /// One call met it. It ends by itself, unless another call meets it too.
    Passing,
    /// It lasts until it is cleared, and sales go on.
    Warning,
    /// It lasts until it is cleared, and its subject sells nothing meanwhile.
    Outage,
}

#[derive(Clone, Debug)]
pub struct Problem {
    pub code: Code,
    /// What has it, such as a network's table or a limit's key.
    pub subject: String,
    /// Anyone may read it, so it holds no secret and no sum of money.
    pub message: String,
    pub severity: Severity,
    seen_at: Instant,
}

impl Problem {
    fn has_ended(&self) -> bool {
        self.severity == Severity::Passing && self.seen_at.elapsed() > PASSING
    }
}

/// Its clones share one list.
#[derive(Clone, Default)]
pub struct Problems(Arc<Mutex<Vec<Problem>>>);

impl Problems {
    fn current(&self) -> MutexGuard<'_, Vec<Problem>> {
        let mut problems = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        problems.retain(|problem| !problem.has_ended());
        problems
    }

    pub fn raise(&self, code: Code, subject: &str, severity: Severity, message: &str) {
        let (mut problems, message) = (self.current(), format!("{subject}: {}", crate::plain(message)));
        let known = problems.iter().position(|known| known.code == code && known.subject == subject);
        if known.is_some_and(|at| severity == Severity::Passing && problems[at].severity != severity) {
            return;
        }
        if known.map(|at| problems.swap_remove(at)).is_none_or(|known| known.message != message) {
            tracing::warn!(problem = code.name(), "{message}");
        }
        problems.push(Problem {
            code,
            subject: subject.to_owned(),
            message,
            severity,
            seen_at: Instant::now(),
        });
    }

    pub fn clear(&self, code: Code, subject: &str) {
        for _ in self.current().extract_if(.., |known| known.code == code && known.subject == subject) {
            tracing::info!(problem = code.name(), "{subject}: the problem has ended");
        }
    }

    /// Raises it if there is a message, and otherwise clears it.
    pub fn set(&self, code: Code, subject: &str, severity: Severity, message: Option<String>) {
        match message {
            Some(message) => self.raise(code, subject, severity, &message),
            None => self.clear(code, subject),
        }
    }

    /// The gravest come first.
    pub fn list(&self) -> Vec<Problem> {
        let problems = self.current();
        let sorted: BTreeMap<_, _> =
            problems.iter().map(|problem| ((problem.code, &problem.subject), problem)).collect();
        sorted.into_values().cloned().collect()
    }
}
