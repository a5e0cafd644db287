//! Verifies, settles and pays out on an ICRC-2 ledger.
//!
//! Two things keep a transfer from happening twice. Its signed call is journaled and sent again as it
//! is, which the subnet runs once. And a new call, made once the old one has expired, has the same
//! memo and time, which the ledger answers with `Duplicate`.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use candid::Principal;
use ic_agent::Identity;
use ic_agent::identity::AnonymousIdentity;
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;
use tollmesh_core::digest::Digest;
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{PaymentId, Refusal, Settlement};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::icp::ledger::{self, Envelope, Ledger, LedgerError, Outcome, TransferArgs};
use tollmesh_payments::icp::{Authorization, address};
use tollmesh_payments::network::Network;
use tollmesh_payments::payload::SignedTransfer;
use tollmesh_payments::wallet::{Key, Wallet};
use tollmesh_payments::wire::clip;
use tollmesh_store::Edit;

use crate::chain::{Chain, ChainCheckError, Keys, NO_KEY};
use crate::config::ChainPlan;
use crate::order::PaymentOrder;
use crate::scheme::{Attempt, Offer, PayoutSender, SchemeHandler, Support, refused, unattributed, unknown};
use crate::store::{KEEP_OPEN, KEEP_PAYOUT, SettlementStore, Table, keep_outcome_until, store_down};

/// How long after its expiry, by our clock, a call is still taken to be able to run.
const CLOCK_DRIFT: Duration = Duration::from_secs(60);
const CREATED_AT_STEP_MILLIS: u64 = 10 * 60 * 1000;

/// A transfer that may have been sent.
#[derive(Serialize, Deserialize)]
struct Open {
    /// The ledger tells transfers apart by their caller, too.
    caller: String,
    created_at: Timestamp,
    /// `None` once it has been answered.
    envelope: Option<Envelope>,
    /// Whether an earlier call went unanswered.
    in_doubt: bool,
}

struct Transfer<'a> {
    id: Digest,
    /// `None` for a payout.
    payment: Option<PaymentId>,
    ledger: &'a Ledger,
    /// `None` for the caller's own money.
    from: Option<Principal>,
    to: Principal,
    amount: Amount,
    created_at: Timestamp,
    keep_open: Duration,
    keep_until: Timestamp,
}

impl Transfer<'_> {
    /// The ledger knows no nonces, so we keep a payment's for one transfer. `None` frees it.
    fn keep_nonce(&self, until: Option<Timestamp>) -> Option<Edit> {
        let PaymentId(key) = self.payment?;
        Some(until.map_or_else(|| Table::Nonces.delete(key), |until| Table::Nonces.put(key, &self.id, until)))
    }
}

pub(crate) struct IcpChain {
    network: Arc<Network>,
    store: SettlementStore,
    offer: Arc<Offer>,
    /// Anonymous where a facilitator settles.
    ledger: Ledger,
    payout: Option<Ledger>,
    checked: OnceCell<()>,
}

fn authorization_of(order: &PaymentOrder) -> Result<&Authorization, Unavailable> {
    match &order.signed {
        SignedTransfer::Icp(authorization) => Ok(authorization),
        _ => Err(Unavailable("the payment is not an ICP one".to_owned())),
    }
}

fn principal(text: &str) -> Result<Principal, Unavailable> {
    address(text).ok_or_else(|| Unavailable("the recipient is no principal".to_owned()))
}

impl IcpChain {
    pub fn new(
        network: Arc<Network>,
        plan: &ChainPlan,
        keys: &Keys,
        store: SettlementStore,
    ) -> Result<Self, String> {
        let id = principal(&network.asset.token).map_err(|why| why.0)?;
        let ledger = |wallet: Option<&Wallet>| {
            let identity: Arc<dyn Identity> = match wallet.map(|wallet| &wallet.key) {
                Some(Key::Icp(identity)) => identity.clone(),
                _ => Arc::new(AnonymousIdentity),
            };
            Ledger::new(&plan.rpc_urls[0], id, identity)
        };
        Ok(Self {
            store,
            offer: keys.offer(&network),
            network,
            ledger: ledger(keys.settler.as_ref())?,
            payout: keys.payout.as_ref().map(|wallet| ledger(Some(wallet))).transpose()?,
            checked: OnceCell::new(),
        })
    }

    /// The call to send now, journaled.
    async fn prepare(
        &self,
        transfer: &Transfer<'_>,
        earlier: Option<Open>,
    ) -> Result<(Open, Envelope), Unavailable> {
        self.check().await?;
        let (caller, now) = (transfer.ledger.caller.to_text(), Timestamp::now());
        let (created_at, in_doubt) = match earlier {
            None => (transfer.created_at, false),
            Some(open) if open.caller != caller => {
                return Err(Unavailable("the transfer was begun with another key".to_owned()));
            }
            Some(open) => match open.envelope.clone() {
                Some(envelope) if now < envelope.expires => return Ok((open, envelope)),
                Some(envelope) if now < envelope.expires + CLOCK_DRIFT => {
                    return Err(Unavailable("an earlier call to the ledger may still run".to_owned()));
                }
                _ => (open.created_at, true),
            },
        };
        let arguments = TransferArgs {
            from: transfer.from.unwrap_or(transfer.ledger.caller).into(),
            to: transfer.to.into(),
            amount: transfer.amount.units().into(),
            memo: Some(transfer.id.0.to_vec()),
            created_at_time: Some(ledger::nanos(created_at)),
        };
        let method = if transfer.from.is_some() { "icrc2_transfer_from" } else { "icrc1_transfer" };
        let envelope = transfer.ledger.sign(method, arguments)?;
        let open = Open { caller, created_at, envelope: Some(envelope.clone()), in_doubt };
        let until = now + transfer.keep_open;
        let record = Table::OpenIcp.put(transfer.id, &open, until);
        if transfer.payment.is_none() && !in_doubt {
            self.store.write_ahead_first(transfer.id, record).await?;
        } else {
            self.store
                .write_ahead([record].into_iter().chain(transfer.keep_nonce(Some(until))).collect())
                .await?;
        }
        Ok((open, envelope))
    }

    /// An error means that something may have been sent.
    async fn transfer(
        &self,
        transfer: &Transfer<'_>,
        earlier: Option<Open>,
        attempt: Attempt,
    ) -> Result<Settlement, Unavailable> {
        let (was_sent, attempt) =
            (earlier.is_some(), if earlier.is_some() { Attempt::Later } else { attempt });
        // A payer pays the ledger's fee for its own payment, and we for a payout.
        let fee = match transfer.payment {
            Some(_) => Amount::ZERO,
            None => transfer.ledger.fee().await?,
        };
        let (mut open, envelope) = match self.prepare(transfer, earlier).await {
            Ok(prepared) => prepared,
            Err(why) => return Ok(attempt.unsent(why)),
        };
        let outcome = match transfer.ledger.send(&envelope).await? {
            // Another gateway has our key, or this journal was restored from before the transfer.
            Outcome::Replied(Err(LedgerError::Duplicate { duplicate_of }))
                if !was_sent && transfer.payment.is_some() =>
            {
                Ok(unattributed(duplicate_of.0.to_string()))
            }
            Outcome::Replied(Ok(block) | Err(LedgerError::Duplicate { duplicate_of: block })) => {
                Ok(Settlement::Landed { transaction: block.0.to_string(), fee, is_final: true })
            }
            // A ledger looks for a duplicate before it looks at funds, so these speak for earlier calls too.
            Outcome::Replied(Err(LedgerError::InsufficientFunds { balance })) => Ok(refused(
                Refusal::insufficient_funds(balance.0, format!("{} and the ledger's fee", transfer.amount)),
            )),
            Outcome::Replied(Err(LedgerError::InsufficientAllowance { allowance })) => Ok(refused(format!(
                "the allowance is {}, and must cover {} and the ledger's fee",
                allowance.0, transfer.amount
            ))),
            Outcome::Replied(Err(LedgerError::TooOld)) if !open.in_doubt => {
                Ok(refused("the transfer is too old for the ledger"))
            }
            Outcome::Replied(Err(LedgerError::BadBurn { .. })) => {
                Ok(refused("the recipient is the ledger's minting account"))
            }
            Outcome::Replied(Err(error)) => {
                Err(format!("the ledger answered {}", clip(&format!("{error:?}"), 200)))
            }
            Outcome::Rejected(why) => {
                open.in_doubt = true;
                Err(format!("the ledger rejected the call: {why}"))
            }
        };
        let (id, attempt) = (transfer.id, if open.in_doubt { Attempt::Later } else { attempt });
        let (mut edits, nonce_until) = match &outcome {
            Ok(Settlement::Landed { transaction, .. }) => {
                let until = transfer.keep_until;
                (
                    vec![
                        Table::OpenIcp.delete(id),
                        Table::Landed.put(id, transaction, until),
                        Table::Fees.put(id, &fee, until),
                    ],
                    Some(until),
                )
            }
            // The ledger will forget it, and a later attempt would then be refused, or would move money again.
            Ok(Settlement::Unattributed { transaction: Some(block), .. }) => {
                let until = Timestamp::now() + transfer.keep_open;
                (vec![Table::OpenIcp.delete(id), Table::Duplicates.put(id, block, until)], Some(until))
            }
            Err(_) if open.in_doubt => {
                let until = Timestamp::now() + transfer.keep_open;
                (vec![Table::OpenIcp.put(id, &Open { envelope: None, ..open }, until)], Some(until))
            }
            _ => (vec![Table::OpenIcp.delete(id)], None),
        };
        edits.extend(transfer.keep_nonce(nonce_until));
        // Waited for, since a ledger forgets a transfer after a day.
        self.store.write(edits).await.map_err(store_down)?;
        Ok(outcome.unwrap_or_else(|why| attempt.unsent(Unavailable(why))))
    }

    async fn collect(&self, order: &PaymentOrder, attempt: Attempt) -> Result<Settlement, Unavailable> {
        let (authorization, now) = (authorization_of(order)?, Timestamp::now());
        if order.submitter.as_deref().and_then(address) != Some(self.ledger.caller) {
            return Ok(attempt.unsent(Unavailable("the payment was offered with another spender".to_owned())));
        }
        let id = order.transfer_id(&self.network.asset);
        if let Some(block) = self.store.read::<String>(Table::Duplicates, id).await? {
            return Ok(unattributed(block));
        }
        let earlier = self.store.read(Table::OpenIcp, id).await?;
        if earlier.is_none() {
            if now.since(order.verified_at) > KEEP_OPEN {
                return Err(Unavailable("the payment is older than our records".to_owned()));
            }
            if let Err(reason) = authorization.check_time(now) {
                return Ok(refused(reason));
            }
        }
        // It is counted back from the payment's expiry, so that it is a duplicate for whoever settles it at about
        // the same time. And it is recent, because a ledger may look for duplicates within as little as an hour.
        let lifetime = authorization.expires().since(order.verified_at).as_millis() as u64;
        let created_at = authorization
            .expires()
            .millis()
            .saturating_sub(lifetime.next_multiple_of(CREATED_AT_STEP_MILLIS));
        let transfer = Transfer {
            id,
            payment: Some(order.id),
            ledger: &self.ledger,
            from: Some(authorization.payer()),
            to: principal(&order.pay_to)?,
            amount: order.amount,
            created_at: Timestamp::from_millis(created_at),
            keep_open: KEEP_OPEN,
            keep_until: keep_outcome_until(order),
        };
        self.transfer(&transfer, earlier, attempt).await
    }

    async fn send_payout(&self, id: Digest, to: &str, amount: Amount) -> Result<Settlement, Unavailable> {
        let now = Timestamp::now();
        let transfer = Transfer {
            id,
            payment: None,
            ledger: self.payout.as_ref().ok_or_else(|| Unavailable(NO_KEY.to_owned()))?,
            from: None,
            to: principal(to)?,
            amount,
            created_at: now,
            keep_open: KEEP_PAYOUT,
            keep_until: now + KEEP_PAYOUT,
        };
        self.transfer(&transfer, self.store.read(Table::OpenIcp, id).await?, Attempt::Later).await
    }
}

#[async_trait]
impl Chain for IcpChain {
    async fn probe(&self) -> Result<(), Unavailable> {
        self.check().await?;
        self.ledger.fee().await.map(drop)
    }

    async fn check(&self) -> Result<(), ChainCheckError> {
        let Network { decimals: ours, asset, .. } = &*self.network;
        let check = || async {
            match self.ledger.decimals().await? {
                Some(theirs) if theirs == *ours => match self.ledger.has_approvals().await? {
                    true => Ok(()),
                    false => Err(ChainCheckError::Wrong(format!(
                        "the ledger {} has no ICRC-2 approvals, which payments need",
                        asset.token
                    ))),
                },
                Some(theirs) => {
                    Err(ChainCheckError::Wrong(format!("decimals is {ours}, but the ledger has {theirs}")))
                }
                None => {
                    Err(ChainCheckError::Wrong(format!("rpc_url serves no ICRC-1 ledger at {}", asset.token)))
                }
            }
        };
        self.checked.get_or_try_init(check).await.copied()
    }
}

#[async_trait]
impl SchemeHandler for IcpChain {
    fn support(&self) -> Support {
        Support::Offered(self.offer.clone())
    }

    async fn verify(&self, order: &PaymentOrder) -> Result<(), VerifyError> {
        let (authorization, now) = (authorization_of(order)?, Timestamp::now());
        authorization.check_time(now).map_err(VerifyError::refused)?;
        self.store.check_unused(order.id, order.transfer_id(&self.network.asset)).await?;
        self.check().await?;
        let (ledger, payer) = (&self.ledger, authorization.payer());
        let (fee, balance, allowance) =
            tokio::try_join!(ledger.fee(), ledger.balance(payer), ledger.allowance(payer, ledger.caller))?;
        let (needed, allowance) = (order.amount.plus(fee), allowance.at(now));
        let needs = format!("{needed}: the price {} and the ledger's fee {fee}", order.amount);
        if balance < needed {
            return Err(VerifyError::Refused(Refusal::insufficient_funds(balance, needs)));
        }
        if allowance < needed {
            let spender = ledger.caller;
            return Err(VerifyError::refused(format!(
                "the allowance for {spender} is {allowance}, and the payment needs {needs}"
            )));
        }
        Ok(())
    }

    /// The ledger never sees the signed authorization, so it never becomes public, and the ledger cannot
    /// say whether it was used. It names no ledger either, which is why our records keep its nonce for
    /// one transfer, on any ledger.
    async fn prove(&self, order: &PaymentOrder) -> Result<(), VerifyError> {
        order.signed.check_time(Timestamp::now()).map_err(VerifyError::refused)
    }

    async fn settle(&self, order: &PaymentOrder, attempt: Attempt) -> Settlement {
        match self.store.begin_payment(order.id, order.transfer_id(&self.network.asset), attempt).await {
            Ok(_lock) => self.collect(order, attempt).await.unwrap_or_else(unknown),
            Err(outcome) => outcome,
        }
    }
}

#[async_trait]
impl PayoutSender for IcpChain {
    async fn funds(&self) -> Result<Amount, Unavailable> {
        self.ledger.balance(self.payout.as_ref().ok_or_else(|| Unavailable(NO_KEY.to_owned()))?.caller).await
    }

    async fn fee(&self) -> Result<Amount, Unavailable> {
        self.ledger.fee().await
    }

    async fn pay_out(&self, id: Digest, to: &str, amount: Amount) -> Settlement {
        match self.store.begin(id, Attempt::Later).await {
            Ok(_lock) => self.send_payout(id, to, amount).await.unwrap_or_else(unknown),
            Err(outcome) => outcome,
        }
    }
}
