//! The phases of a paid call. `/proxy`, targets, sessions, balances and joins all go through [`sell`].

use std::sync::Arc;

use tollmesh_core::run::StoredRun;

use super::authorize::{AuthorizeError, Authorized, Funding};
use super::buyer::Buyer;
use super::detach::DetachOnDrop;
use super::state::Engine;
use crate::error::EngineError;

/// What there already is for a call.
pub enum Lookup<T> {
    /// Its answer, which costs nothing more.
    Answered(T),
    /// Another call is working on it.
    InProgress,
    /// A run that is paid for, and whose work is still to be done.
    Paid(Arc<StoredRun>),
    /// Nothing, so the caller has to pay.
    New,
}

/// One thing that is being sold to one caller. Each method is a phase of [`sell`].
pub trait Product: Send + 'static {
    type Output: Send;
    type Error: From<EngineError> + Send;
    /// The sole right to do this work, which other callers of it wait for.
    type Leader: Send;
    /// Work that is done, and not yet recorded.
    type Executed: Send;

    fn look_up(
        &mut self,
        engine: &Arc<Engine>,
        buyer: &mut Buyer<'_>,
    ) -> impl Future<Output = Result<Lookup<Self::Output>, Self::Error>> + Send;

    /// Waits for the call that is working on it. `None` to look again. It fails once it has waited too long.
    fn wait(
        &mut self,
        engine: &Arc<Engine>,
    ) -> impl Future<Output = Result<Option<Self::Output>, Self::Error>> + Send;

    /// Refuses what can be known to fail before any money moves. `None` if another call has become the leader.
    fn lead(
        &mut self,
        engine: &Engine,
        funding: &Funding,
    ) -> impl Future<Output = Result<Option<Self::Leader>, Self::Error>> + Send;

    /// Says what is sold, and for how much, to the function in `authorize.rs`, which holds the money.
    fn authorize(
        &mut self,
        engine: &Engine,
        leader: &Self::Leader,
        funding: Funding,
    ) -> impl Future<Output = Result<Authorized, AuthorizeError>> + Send;

    /// Does the work, at most once.
    fn execute(
        &mut self,
        engine: &Engine,
        leader: &Self::Leader,
        authorized: Authorized,
    ) -> impl Future<Output = Result<Self::Executed, Self::Error>> + Send;

    /// Records the result, which keeps the money or gives it back. `None` if the result is not this caller's,
    /// who then looks again.
    fn capture(
        &mut self,
        engine: &Arc<Engine>,
        leader: Self::Leader,
        executed: Self::Executed,
    ) -> impl Future<Output = Result<Option<Self::Output>, Self::Error>> + Send;
}

/// How a caller's attempt to lead ended.
enum LeadOutcome<T> {
    Served(T),
    /// Another call was quicker.
    Overtaken,
    /// Another call was quicker, and it brought this same payment.
    PaymentUsed,
    /// The work is done, and its result belongs to another payer.
    ServedAnother,
}

/// Takes one call through its phases: look up, lead or wait, authorize, execute, capture.
///
/// It goes round again whenever another call may have changed what a look-up finds.
pub async fn sell<P: Product>(
    engine: &Arc<Engine>,
    mut product: P,
    mut buyer: Buyer<'_>,
) -> Result<P::Output, P::Error> {
    loop {
        // 1. Look up. A payment is verified before its caller can lead, so a bad one never makes others wait.
        let funding = match product.look_up(engine, &mut buyer).await? {
            Lookup::Answered(output) => return Ok(output),
            Lookup::InProgress => None,
            Lookup::Paid(run) => Some(Funding::PaidRun(run)),
            Lookup::New => match buyer.verify(engine).await? {
                Some(credential) => Some(Funding::Caller { credential, limit: buyer.limit.clone() }),
                None => continue,
            },
        };

        if let Some(funding) = funding {
            // From here on money may move, so a caller that disconnects cancels nothing.
            let (engine, tasks) = (engine.clone(), &engine.tasks);
            let leading =
                DetachOnDrop::new(
                    tasks,
                    || async move { (lead(&engine, &mut product, funding).await, product) },
                );
            let attempt;
            (attempt, product) = leading.await;
            match attempt? {
                LeadOutcome::Served(output) => return Ok(output),
                LeadOutcome::Overtaken => {}
                LeadOutcome::PaymentUsed => {
                    buyer.note_payment_used();
                    continue;
                }
                LeadOutcome::ServedAnother => continue,
            }
        }

        // 2. Or wait for the leader.
        if let Some(output) = Box::pin(product.wait(engine)).await? {
            return Ok(output);
        }
    }
}

/// The phases of the one caller that does the work.
async fn lead<P: Product>(
    engine: &Arc<Engine>,
    product: &mut P,
    funding: Funding,
) -> Result<LeadOutcome<P::Output>, P::Error> {
    // 2. Lead.
    let Some(leader) = product.lead(engine, &funding).await? else { return Ok(LeadOutcome::Overtaken) };
    // 3. Authorize: the money is held, and that is on disk.
    let authorized = match product.authorize(engine, &leader, funding).await {
        Ok(authorized) => authorized,
        Err(AuthorizeError::Overtaken) => return Ok(LeadOutcome::Overtaken),
        Err(AuthorizeError::PaymentUsed) => return Ok(LeadOutcome::PaymentUsed),
        Err(AuthorizeError::Failed(failure)) => return Err(failure.into()),
    };
    // 4. Execute.
    let executed = product.execute(engine, &leader, authorized).await?;
    // 5. Capture: the money is kept or given back, and those who waited get the result.
    let output = product.capture(engine, leader, executed).await?;
    Ok(output.map_or(LeadOutcome::ServedAnother, LeadOutcome::Served))
}
