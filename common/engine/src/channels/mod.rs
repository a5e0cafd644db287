//! Payment channels. A call's voucher is checked against the journal alone, and the chain is followed apart from it.

mod batches;
mod claim;
mod refund;
mod voucher;
mod watch;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, timeout};
use tollmesh_core::channel::Escrow;

pub use self::batches::{ClaimReport, claim_all};
pub use self::refund::{Refunded, refund};
pub use self::voucher::{Correction, Voucher, correction};
pub(crate) use self::voucher::{admit, prove};
pub(crate) use self::watch::observe_all;
use crate::state::Engine;

/// How often open channels are looked at: while one is changing, and otherwise.
const INTERVAL: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(10));

/// Follows one network's channels, and claims their vouchers. It runs until the journal closes.
pub(crate) async fn keep_tending(engine: Arc<Engine>, escrow: Arc<dyn Escrow>) {
    let (engine, escrow, observed) = (&*engine, &*escrow, Notify::new());
    let watching = async {
        loop {
            let (began, mut pause) = (Instant::now(), INTERVAL.0);
            if engine.journal.cluster.is_primary() {
                match observe_all(engine, escrow).await {
                    Ok(is_changing) => pause = if is_changing { INTERVAL.0 } else { INTERVAL.1 },
                    Err(why) => tracing::debug!("channels could not be checked: {why}"),
                }
                observed.notify_one();
            } else {
                escrow.report_risk(None);
            }
            // A look at many channels takes at most a fifth of the time.
            let _ = timeout(
                pause.max(began.elapsed() * 4).min(INTERVAL.1 * 3),
                engine.channel_changed.notified(),
            )
            .await;
            if !engine.journal.may_recover().await {
                return;
            }
        }
    };
    // Apart from the watch, so that a transaction which is slow to land does not make the view stale.
    let claiming = async {
        loop {
            observed.notified().await;
            if let Err(why) = batches::claim_due(engine, escrow).await {
                tracing::debug!("vouchers could not be claimed: {why}");
            }
        }
    };
    tokio::select! {
        biased;
        () = watching => {}
        () = claiming => {}
    }
}
