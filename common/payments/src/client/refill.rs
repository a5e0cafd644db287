//! Paying from a balance that the client buys for itself, and fills again when it runs low.
//!
//! The budget counts what calls are charged. Deposits stay the wallet's money, and their sum is bounded by the same
//! figure apart from that, so a gateway that loses them cannot draw more.

use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::Method;
use serde::Deserialize;
use tokio::time::Instant;
use tollmesh_core::money::Usd;
use url::Url;

use super::balance::{Closed, answer};
use super::balance_file::{BalanceFile, SignedDeposit};
use super::balance_key::{BalanceKey, KEY_HEADER};
use super::error::{Error, Unanswered};
use super::idempotency::{STANDARD_KEY, random_key};
use super::kept_balance::{BalanceState, KeptBalance, Refills, next_deposit};
use super::offer::{self, Quote};
use super::purchase::Client;
use super::request::{Receipt, Reply, Request};
use super::sent_payment::SentPayment;

/// How often one call waits for a refill. Other calls can use each one up first.
pub(super) const REFILLS_MAX: usize = 64;
/// After a refill has failed, no new one is signed for this long.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(10);
/// How many payments one client signs to recover lost keys. An honest gateway may fail to answer one.
const PROOFS_MAX: usize = 3;

/// How much the balance should hold.
#[derive(Clone, Copy)]
pub(super) enum Need {
    /// A call cannot be made with less.
    Required(Usd),
    /// It is no failure if the budget allows less.
    Wanted(Usd),
}

impl Client {
    /// Pays this gateway from a balance that the wallet fills, `deposit` dollars at a time. Its key is kept in `file`,
    /// so what is left serves the next client, and several processes can share it. If the balance cannot be filled, the
    /// wallet pays for each call. A [`Client::balance_key`], or a scheme other than `exact`, comes first where it can pay.
    #[must_use]
    pub fn keep_balance(mut self, gateway: &Url, file: impl Into<PathBuf>, deposit: Usd) -> Self {
        let (current, refills, proofs) = Default::default();
        self.kept = Some(KeptBalance {
            gateway: gateway.clone(),
            file: file.into(),
            deposit,
            current,
            refills,
            proofs,
        });
        self
    }

    /// What the kept balance holds, or `None` if there is none. A deposit that was interrupted is finished first.
    pub async fn kept_balance(&self) -> Result<Option<Usd>, Error> {
        let Some(kept) = &self.kept else { return Ok(None) };
        let _turn = kept.refills.lock().await;
        Ok(self.open_kept(kept).await?.1.map(|(_, held)| held))
    }

    /// Ends the kept balance. Returns what was left, which is now the wallet's credit at that gateway.
    pub async fn close_kept_balance(&self) -> Result<Option<Usd>, Error> {
        let Some(kept) = &self.kept else { return Ok(None) };
        let _turn = kept.refills.lock().await;
        let (mut file, Some((key, _))) = self.open_kept(kept).await? else { return Ok(None) };
        let credited = self.close_balance(&kept.gateway, &key).await?;
        file.record.key = None;
        file.save()?;
        publish(kept, &file).map(|_| Some(credited))
    }

    pub(super) async fn pay_from_kept(
        &self,
        kept: &KeptBalance,
        request: &Request,
        max_price: Usd,
    ) -> Result<Reply, Error> {
        let mut refills = 0;
        loop {
            let BalanceState { key, generation, .. } = kept.current.lock().clone();
            let credential = key.map(|key| key.credential_for(request));
            let reply = self.ask_unpaid(request, credential.as_ref(), max_price).await?;
            if !reply.is_challenge() && reply.gateway_code().as_deref() != Some("unknown_key") {
                return Ok(reply);
            }
            let price = offer::lowest_price(&reply, &self.payer.tokens);
            self.check_limits(price, max_price).await?;
            refills += 1;
            let refilled = match refills > REFILLS_MAX {
                true => Err(Error::CannotPay("the balance does not pay, though it was filled".to_owned())),
                false => self.refill(kept, generation, Need::Required(price.unwrap_or(Usd::micros(1)))).await,
            };
            match refilled {
                Ok(()) => {}
                Err(_) if price.is_some() => {
                    return self.pay(request, &reply, false, max_price).await;
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Makes the balance meet the `need`, unless it was refilled since `generation`. Its errors charge the call
    /// nothing, since a deposit is not that call's cost.
    pub(super) async fn refill(&self, kept: &KeptBalance, generation: u64, need: Need) -> Result<(), Error> {
        let mut refills = kept.refills.lock().await;
        if kept.current.lock().generation != generation {
            return Ok(());
        }
        if let Some((_, why)) = refills.failure.as_ref().filter(|(at, _)| at.elapsed() < PAUSE_AFTER_FAILURE)
        {
            return Err(Error::CannotPay(why.clone()));
        }
        let Err(error) = Box::pin(self.fill(kept, &mut refills, need)).await else { return Ok(()) };
        let why = format!("the balance cannot be filled: {error}");
        self.notify(&why);
        refills.failure = Some((Instant::now(), why.clone()));
        Err(Error::CannotPay(why))
    }

    async fn fill(&self, kept: &KeptBalance, refills: &mut Refills, need: Need) -> Result<(), Error> {
        let (mut file, balance) = self.open_kept(kept).await?;
        let held = balance.as_ref().map_or(Usd::ZERO, |(_, held)| *held);
        let (Need::Required(needed) | Need::Wanted(needed)) = need;
        let publish_holding = |held: Usd| {
            let mut current = kept.current.lock();
            (current.generation, current.look_again_at) = (current.generation + 1, self.spent().plus(held));
            Ok(())
        };
        if held >= needed {
            return publish_holding(held);
        }
        let room = self.budget.limit.map(|limit| limit.minus(refills.signed).unwrap_or_default());
        let lacking = needed.minus(held).unwrap_or_default();
        let usd = match (next_deposit(kept.deposit, lacking, room), need) {
            (Some(usd), _) => usd,
            // No deposit will ever be possible, so there is no reason to look again.
            (None, Need::Wanted(_)) => return publish_holding(Usd::dollars(u32::MAX)),
            (None, Need::Required(_)) => {
                return Err(Error::CannotPay("the budget leaves too little for a deposit".to_owned()));
            }
        };

        let idempotency_key = random_key();
        let request = deposit_request(&kept.gateway, balance.as_ref().map(|(key, _)| key), usd);
        let request = request.header(STANDARD_KEY, idempotency_key.clone());
        let challenge = self.ask(&request, None).await?;
        if !challenge.is_challenge() {
            return answer(&challenge);
        }
        let quote = Quote::choose(&challenge, &self.payer)?;
        if quote.price > usd {
            return Err(Error::TooExpensive { price: quote.price, max_price: usd });
        }
        let (header, turn) = self.sign_payment(&quote).await?;
        let text = |value: &http::HeaderValue| String::from_utf8_lossy(value.as_bytes()).into_owned();
        file.record.deposit = Some(SignedDeposit {
            usd: usd.to_string(),
            idempotency_key: text(&idempotency_key),
            header: header.0.to_string(),
            payment: text(&header.1),
        });
        file.save()?;
        // It stays counted even if it is refused, since whoever holds it could still settle it.
        refills.signed = refills.signed.plus(usd);

        let receipt_in = |reply: &Reply| quote.receipt(reply, self.payer.wallet.address());
        let sent = self.send_payment(&request, SentPayment::new(header, usd), receipt_in).await;
        drop(turn);
        self.record_deposit(kept, &mut file, usd, sent).await?;
        publish_holding(held.plus(usd))
    }

    /// Locks the file, brings it up to date with the gateway, and returns the key with what it holds.
    async fn open_kept(&self, kept: &KeptBalance) -> Result<(BalanceFile, Option<(BalanceKey, Usd)>), Error> {
        let mut file = BalanceFile::open(&kept.file).await?;
        let key = publish(kept, &file)?;
        if let Some(deposit) = file.record.deposit.clone() {
            let read = || {
                let header = (deposit.header.parse().ok()?, deposit.payment.parse().ok()?);
                Some((deposit.usd.parse().ok()?, deposit.idempotency_key.parse().ok()?, header))
            };
            let (usd, idempotency_key, header) = read().ok_or_else(|| file.damaged())?;
            self.notify(&format!("finishing a deposit of ${usd} that was interrupted"));
            let request =
                deposit_request(&kept.gateway, key.as_ref(), usd).header(STANDARD_KEY, idempotency_key);
            let sent = self.send_payment(&request, SentPayment::resumed(header, usd), |_| None).await;
            let recorded = self.record_deposit(kept, &mut file, usd, sent).await;
            if file.record.deposit.is_some() {
                recorded?;
            }
        }
        let Some(key) = publish(kept, &file)? else { return Ok((file, None)) };
        match self.balance(&kept.gateway, &key).await {
            Ok(held) => Ok((file, Some((key, held)))),
            Err(Error::Gateway { status: http::StatusCode::UNAUTHORIZED, .. }) => {
                let aside = file.set_aside()?;
                self.notify(&format!(
                    "the gateway no longer knows the balance, whose key is now in {}",
                    aside.display()
                ));
                publish(kept, &file).map(|_| (file, None))
            }
            Err(error) => Err(error),
        }
    }

    /// Like [`Client::recover_balances`], but outside the budget, which the calls that wait for this may hold all of.
    /// Its payment only proves the wallet. A dishonest gateway could settle it, so a client signs only a few.
    async fn recover_lost_key(&self, kept: &KeptBalance) -> Result<Usd, Error> {
        let request = Request::to_gateway(Method::POST, &kept.gateway, "/balance/recover");
        let quote = Quote::choose(&self.ask(&request, None).await?, &self.payer)?;
        if quote.price > self.max_price {
            return Err(Error::TooExpensive { price: quote.price, max_price: self.max_price });
        }
        if kept.proofs.fetch_add(1, Relaxed) >= PROOFS_MAX {
            return Err(Error::CannotPay(
                "a balance's key never arrived; start again to recover it".to_owned(),
            ));
        }
        let (header, _turn) = self.sign_payment(&quote).await?;
        let reply = self.send_payment(&request, SentPayment::new(header, quote.price), |_| None).await?;
        Ok(answer::<Closed>(&reply)?.credited_usd)
    }

    /// A deposit leaves the file only once the gateway has had its last word on it.
    async fn record_deposit(
        &self,
        kept: &KeptBalance,
        file: &mut BalanceFile,
        usd: Usd,
        sent: Result<Reply, Error>,
    ) -> Result<(), Error> {
        #[derive(Deserialize)]
        struct Filled {
            key: Option<String>,
            balance_usd: Usd,
        }
        let (filled, receipt) = match sent {
            Ok(reply) if reply.says_nothing_was_taken() => (answer::<Filled>(&reply), None),
            Ok(reply) if reply.gateway_code().as_deref() == Some("already_issued") => (answer(&reply), None),
            Ok(reply) => (Ok(answer(&reply)?), reply.receipt),
            Err(error @ Error::Unresolved(Unanswered { is_final: false, .. })) => return Err(error),
            Err(error) => (Err(error), None),
        };
        let was_taken = |error: &Error| match error {
            Error::Unresolved(unanswered) => unanswered.was_used,
            Error::Gateway { status, .. } => *status == http::StatusCode::CONFLICT,
            _ => false,
        };
        if file.record.key.is_none() && filled.as_ref().is_err_and(was_taken) {
            let credited = Box::pin(self.recover_lost_key(kept)).await?;
            self.notify(&format!("a balance's key never arrived, so ${credited} is now the wallet's credit"));
        }
        file.record.deposit = None;
        if let Ok(Filled { key: Some(key), .. }) = &filled {
            file.record.key = Some(key.clone());
        }
        file.save()?;
        publish(kept, file)?;
        let source = match receipt {
            Some(Receipt { transaction: Some(name), .. }) => format!(": transaction {name}"),
            _ => String::new(),
        };
        self.notify(&format!(
            "put ${usd} into the balance, which now holds ${}{source}",
            filled?.balance_usd
        ));
        Ok(())
    }
}

/// Makes calls use the file's key.
fn publish(kept: &KeptBalance, file: &BalanceFile) -> Result<Option<BalanceKey>, Error> {
    let key: Option<BalanceKey> =
        file.record.key.as_deref().map(str::parse).transpose().map_err(|_| file.damaged())?;
    let mut current = kept.current.lock();
    if current.key != key && key.is_some() {
        current.generation += 1;
    }
    current.key.clone_from(&key);
    Ok(key)
}

fn deposit_request(gateway: &Url, key: Option<&BalanceKey>, usd: Usd) -> Request {
    match key {
        Some(key) => Request::to_gateway(Method::POST, gateway, &format!("/balance/top-up?usd={usd}"))
            .header(KEY_HEADER, key.header()),
        None => Request::to_gateway(Method::POST, gateway, &format!("/balance?usd={usd}")),
    }
}
