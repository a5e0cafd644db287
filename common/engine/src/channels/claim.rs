//! One channel's part in a claim.

use tollmesh_core::channel::{Channel, ChannelTerms, Claim, SentClaim};
use tollmesh_store::JournalError;

use crate::state::Engine;

/// `None` if there is nothing to claim. A claim makes its voucher public, and that is on disk when this returns.
pub(super) async fn prepare_claim(engine: &Engine, channel: &Channel) -> Result<Option<Claim>, JournalError> {
    let (channels, at) = (&engine.journal.channels, engine.now());
    let claimable = channel.claimable(channels.usage(channel).await?);
    let Some(voucher) = channels.highest_voucher(channel).await? else { return Ok(None) };
    let total = claimable.min(voucher.amount);
    if total <= channel.escrow.claimed {
        return Ok(None);
    }
    let record = |channel: &mut Channel| {
        channel.published = channel.published.max(voucher.amount);
        channel.claim = SentClaim { total: total.max(channel.claim.total), at, transaction: String::new() };
    };
    channels.amend(channel.terms.id, record).await?;
    Ok(Some(Claim { terms: channel.terms.clone(), voucher, total }))
}

/// Records the transaction that the claim's entry will name, once it is final.
pub(super) async fn note_claim(
    engine: &Engine,
    terms: &ChannelTerms,
    transaction: &str,
) -> Result<(), JournalError> {
    let record = |channel: &mut Channel| transaction.clone_into(&mut channel.claim.transaction);
    engine.journal.channels.amend(terms.id, record).await.map(drop)
}
