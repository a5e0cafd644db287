//! Judges each reply as it is given: whether its caller may have it, and whether what it reports is true.

use tollmesh_core::payment::PaymentId;
use tollmesh_core::reply::{Outcome, Reply};
use tollmesh_core::run::Payer;
use tollmesh_core::time::Timestamp;

use crate::world::{State, Visit};

/// A call as its caller knows it.
pub struct Call {
    pub path: String,
    pub body: Vec<u8>,
    /// Who the caller really is. One that stole or forged its payment is nobody.
    pub payer: Option<Payer>,
    pub payment: Option<PaymentId>,
    pub began_at: Timestamp,
}

pub fn judge(state: &mut State, call: &Call, reply: &Reply, now: Timestamp) -> Result<(), String> {
    let run = reply.recorded.run;
    let answer = match &reply.recorded.outcome {
        Outcome::Answered { answer, .. } => Some(answer),
        _ => None,
    };
    // A read that ran again has several visits, and its reply names the one that it came from.
    let named = answer.and_then(|answer| str::from_utf8(&answer.body).ok()?.rsplit(' ').next()?.parse().ok());
    let index = named.or_else(|| state.visits.iter().rposition(|visit| visit.run == run));
    let index = index.ok_or_else(|| format!("run {run} has a reply, and never went to the upstream"))?;
    let visit = state.visits[index].clone();
    if visit.path != call.path || visit.body != call.body {
        return Err(format!("a call for {} was given another request's reply", call.path));
    }
    let is_success = answer.is_some_and(|answer| answer.status == 200);
    if visit.is_write && is_success {
        state.visits[index].reported_at.get_or_insert(now);
    }

    // Within its window, a payment gets its own run's reply, whoever brings it and whatever came since.
    if call.payment.is_some() && call.payment == visit.payment {
        return Ok(());
    }
    let is_payers = call.payer.as_ref() == Some(&visit.payer);
    if visit.is_write && call.payer.is_some() && !(is_payers && (visit.was_sent || answer.is_none())) {
        return Err(format!("a write to {} was reported that was never sent for its payer", call.path));
    }
    if (visit.is_write || (visit.is_private && answer.is_some())) && !is_payers {
        return Err(format!("the reply of run {run} reached a caller outside its audience"));
    }
    if visit.is_private && call.payment.is_some() {
        state.seen.insert("a wallet joined its private read".into());
    }
    if visit.is_write && call.payment.is_some() {
        state.seen.insert("a wallet joined its write".into());
    }

    let writes = || state.visits.iter().filter(|other| other.is_write && other.path == call.path);
    let known = writes().filter(|write| write.reported_at.is_some_and(|at| at < call.began_at));
    let Some(last) = known.max_by_key(|write| write.ended_at) else { return Ok(()) };
    if !visit.is_write && Some(visit.began_at) < last.ended_at {
        return Err(format!("a read of {} was older than a write that had succeeded", call.path));
    }
    let is_since = |write: &Visit| write.ended_at.is_none() || write.ended_at >= last.ended_at;
    if visit.is_write && is_success && !writes().any(|write| write.body == call.body && is_since(write)) {
        return Err(format!(
            "a write to {} was reported that was never sent after a different one",
            call.path
        ));
    }
    Ok(())
}
