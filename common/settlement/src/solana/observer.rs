//! Finds a payment that a facilitator submitted. Its name on chain is the facilitator's signature,
//! which we cannot compute, but can recognise.

use tollmesh_core::payment::{Refusal, Settlement};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::Unavailable;
use tollmesh_payments::solana::Transfer;
use tollmesh_payments::solana::rpc::RpcClient;

use crate::scheme::{refused, unattributed};

pub(super) fn blockhash_expired() -> Refusal {
    Refusal::expired("its blockhash is too old")
}
const PAGES_MAX: usize = 10;
/// How far a block's time may be from ours.
const SKEW_SECONDS: u64 = 30;
/// Past this age, a payment is not taken to be missing because an address's history simply ends.
const HISTORY_SECONDS: u64 = 3600;

pub(super) async fn status_on_chain(
    node: &RpcClient,
    transfer: &Transfer,
    verified_at: Timestamp,
) -> Result<Option<Settlement>, Unavailable> {
    let source = transfer.effects().map_err(Unavailable)?.source;
    // Asked first, so that all blocks which could hold the payment come before the search.
    let validity = node.is_valid_when_final(&transfer.blockhash()).await?;
    let (mut before, mut searched_all) = (None, false);
    for _ in 0..PAGES_MAX {
        let mut page = node.mentions(&source, before.as_deref(), validity.context.slot).await?;
        for mention in &page {
            let signature = bs58::decode(&mention.signature).into_vec().unwrap_or_default();
            if transfer.is_signature_of(&transfer.fee_payer(), &signature) {
                return Ok(Some(match &mention.err {
                    None => unattributed(mention.signature.clone()),
                    Some(error) => refused(format!("the transfer failed on chain: {error}")),
                }));
            }
        }
        let Some(oldest) = page.pop() else {
            searched_all = Timestamp::now().seconds() < verified_at.seconds() + HISTORY_SECONDS
                && history_reaches(node, verified_at).await?;
            break;
        };
        searched_all = oldest.block_time.is_some_and(|time| time + 10 * SKEW_SECONDS < verified_at.seconds());
        if searched_all {
            break;
        }
        before = Some(oldest.signature);
    }
    if validity.value || !searched_all {
        return Ok(None);
    }
    // To a block from before the payment was made, its blockhash is not old but new.
    let time = node.block_time(validity.context.slot).await?;
    Ok(time
        .is_some_and(|time| time > verified_at.seconds() + SKEW_SECONDS)
        .then(|| refused(blockhash_expired())))
}

/// A node that was started from a snapshot knows nothing of the blocks before it.
async fn history_reaches(node: &RpcClient, time: Timestamp) -> Result<bool, Unavailable> {
    Ok(match node.first_slot().await? {
        0 => true,
        first => node.block_time(first).await?.is_some_and(|first| first + SKEW_SECONDS < time.seconds()),
    })
}
