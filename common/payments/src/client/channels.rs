//! Paying by voucher, and listing and closing a wallet's channels at a gateway.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Method, StatusCode};
use serde::Deserialize;
use tollmesh_core::money::{Amount, Usd};
use url::Url;

use super::balance::answer;
use super::channel::Channel;
use super::charge::Charge;
use super::error::Error;
use super::offer::{self, Quote};
use super::purchase::{Backoff, Client, read_reply};
use super::request::{Receipt, Reply, Request};
use super::scheme::Scheme;
use crate::error::Unavailable;
use crate::evm::channel::{ChannelReceipt, Kind, NOTHING_TO_REFUND, OUT_OF_STEP, Units};
use crate::wire;

/// How often one call signs again after a correction. Calls in parallel can overtake each other.
const CORRECTIONS_MAX: usize = 32;
const BUDGET_POLL_INTERVAL: Duration = Duration::from_millis(10);
/// A seller makes a new channel, which needs a new deposit, by changing any of its terms.
const CHANNELS_PER_SELLER_MAX: usize = 3;
const ANY_CHANNEL: Scheme = Scheme::Channel { deposit: Usd::ZERO };

/// A wallet's channel at one gateway, on one network.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct ChannelSummary {
    #[serde(rename = "channel_id")]
    pub id: String,
    /// CAIP-2.
    #[serde(skip)]
    pub network: String,
    /// What it has been charged since it was opened.
    #[serde(rename = "charged_usd")]
    pub charged: Usd,
    #[serde(rename = "left_usd")]
    pub left: Usd,
}

fn cannot_pay(Unavailable(why): Unavailable) -> Error {
    Error::CannotPay(why)
}

fn receipt_in(headers: &HeaderMap) -> Option<ChannelReceipt> {
    serde_json::from_slice(&wire::from_base64(headers.get("payment-response")?.as_bytes())?).ok()
}

impl Client {
    fn channel(&self, quote: &Quote) -> Result<Arc<Channel>, Error> {
        let channel = Channel::of(&self.payer, quote).map_err(cannot_pay)?;
        Ok(self.channels.lock().entry(channel.id.0).or_insert_with(|| Arc::new(channel)).clone())
    }

    fn admit_channel(&self, seller: &Url, channel: &Channel) -> Result<(), Error> {
        let mut by_seller = self.channels_by_seller.lock();
        let ids = by_seller.entry(seller.origin()).or_default();
        if !ids.contains(&channel.id.0) {
            if ids.len() == CHANNELS_PER_SELLER_MAX {
                return Err(Error::CannotPay("the seller keeps changing its channel's terms".to_owned()));
            }
            ids.push(channel.id.0);
        }
        Ok(())
    }

    /// A voucher does not tie a second call to the first, so a call is repeated only after it was refused.
    pub(super) async fn pay_by_voucher(
        &self,
        request: &Request,
        quote: &Quote,
        deposit: Usd,
    ) -> Result<Reply, Error> {
        let (channel, mut backoff, mut corrections) =
            (self.channel(quote)?, Backoff::within(self.patience), 0);
        self.admit_channel(&request.url, &channel)?;
        let _purchase = channel.open_purchase(quote.amount.units());
        loop {
            let (reply, is_corrected) = self.send_voucher(request, quote, &channel, deposit).await?;
            corrections += usize::from(is_corrected);
            if is_corrected && corrections <= CORRECTIONS_MAX {
                continue;
            }
            if reply.is_challenge() {
                return Err(Error::Refused(offer::refusal(&reply)));
            }
            if reply.gateway_code().as_deref() != Some("settlement_pending")
                || !backoff.wait(Some(&reply)).await
            {
                return Ok(reply);
            }
        }
    }

    /// Signs for all the calls in flight, with a deposit if the channel lacks that much. Also returns whether the
    /// reply was a correction.
    async fn send_voucher(
        &self,
        request: &Request,
        quote: &Quote,
        channel: &Channel,
        deposit: Usd,
    ) -> Result<(Reply, bool), Error> {
        let (signing, ceiling) = (channel.signing.lock().await, quote.amount.units());
        let mut call = channel.begin(ceiling);
        // A call in flight may be in the seller's count already, or may cost less. So a call is refused only
        // once the others have ended. The budget's last voucher is signed only by a call that runs alone. When calls
        // overtake each other, a correction makes the highest voucher public, and the next call needs a higher one.
        let needs_unless_waiting = || {
            let count = channel.count.lock();
            let (least, lacking) = count.needs();
            let more = quote.token.worth(Amount::new(least.saturating_sub(count.signed)));
            let fits = self.budget.covers(more.plus(quote.price)) && least <= count.most(ceiling);
            (fits || count.in_flight == ceiling).then_some((least, lacking))
        };
        let (least, lacking) = loop {
            match needs_unless_waiting() {
                Some(needs) => break needs,
                None => tokio::time::sleep(BUDGET_POLL_INTERVAL).await,
            }
        };
        let deposit = (lacking > 0).then(|| deposit_for(quote, deposit)).transpose()?;
        let (amount, more) = {
            let count = channel.count.lock();
            // Some room lets calls arrive out of order. A budget would have to count it, so there is none under one.
            let room = if self.budget.limit.is_none() { count.in_flight - ceiling } else { 0 };
            // A voucher for nothing is corrected, which tells a new client where its channel stands.
            let amount = count.balance.map_or(0, |balance| {
                (least + room)
                    .min(least.max(balance.saturating_add(deposit.unwrap_or(0))))
                    .min(count.most(ceiling))
            });
            if amount != 0 && amount < least && count.in_flight == ceiling {
                return Err(Error::Refused("the seller keeps asking for a higher voucher".to_owned()));
            }
            (amount, amount.saturating_sub(count.signed))
        };
        let more_usd = quote.token.worth(Amount::new(more));
        self.budget.reserve(more_usd).await?.charge(more_usd);
        let deposit = {
            let mut count = channel.count.lock();
            let salted = deposit
                .map(|amount| Ok((amount, count.salt_for(amount)?)))
                .transpose()
                .map_err(cannot_pay)?;
            count.sign(amount);
            salted
        };
        let kind = if deposit.is_some() { Kind::Deposit } else { Kind::Voucher };
        let header =
            quote.header(&channel.payload(kind, amount, deposit.map(|amount| (amount, quote.seconds))), None);
        let signing = Some(signing).filter(|_| deposit.is_some() || amount == 0);

        call.note_sent();
        let unknown = |error: Error| error.costing(Charge::NoReceipt(quote.price));
        let response = self.start(request, Some(&header)).await.map_err(unknown)?;
        if Reply::head_of(&response).is_challenge() {
            call.end(None);
            let reply = read_reply(request, response, false).await?;
            let mut offers = offer::quotes(&reply, &self.payer, quote.scheme).into_iter();
            let correction = offers.find(|offer| offer.token.network == quote.token.network);
            let correction = correction.filter(|_| offer::refusal(&reply) == OUT_OF_STEP);
            correction.iter().try_for_each(|offer| channel.correct(offer)).map_err(cannot_pay)?;
            return Ok((reply, correction.is_some()));
        }
        let receipt = receipt_in(response.headers());
        if let Some(receipt) = &receipt {
            call.end(receipt.extra.as_ref().map(|extra| &extra.channel_state));
        }
        drop(signing);

        let receipt = receipt.map(|ChannelReceipt { extra, transaction, .. }| {
            let cost = extra.and_then(|extra| extra.cost_amount.or(extra.charged_amount));
            let amount = Amount::new(cost.map_or(0, |Units(units)| units.min(ceiling)));
            self.channel_receipt(quote, amount, transaction)
        });
        let charge = Charge::new(receipt.as_ref(), Some(quote.price), None);
        let reply = read_reply(request, response, true).await.map_err(|error| error.costing(charge))?;
        Ok((Reply { receipt, payment_sent: Some(quote.price), ..reply }, false))
    }

    fn channel_receipt(&self, quote: &Quote, amount: Amount, transaction: String) -> Receipt {
        Receipt {
            scheme: quote.scheme,
            usd: quote.token.worth(amount),
            amount,
            network: quote.token.network.clone(),
            payer: self.payer.wallet.address().to_owned(),
            transaction: Some(transaction).filter(|name| !name.is_empty()),
        }
    }

    /// Sends `GET /channel` a voucher for nothing, on each network on which the gateway has channels.
    async fn ask_channels(&self, gateway: &Url, kind: Kind) -> Result<Vec<(Quote, Reply)>, Error> {
        let request = Request::to_gateway(Method::GET, gateway, "/channel");
        let (challenge, mut replies) = (self.ask(&request, None).await?, Vec::new());
        if challenge.status != StatusCode::PAYMENT_REQUIRED {
            return Err(Error::Gateway {
                status: challenge.status,
                message: "this gateway has no channels".to_owned(),
            });
        }
        for quote in offer::quotes(&challenge, &self.payer, ANY_CHANNEL) {
            let header = quote.header(&self.channel(&quote)?.payload(kind, 0, None), None);
            replies.push((quote, self.ask(&request, Some(&header)).await?));
        }
        Ok(replies)
    }

    /// This wallet's channels at a gateway. It has at most one on each network.
    pub async fn channels(&self, gateway: &Url) -> Result<Vec<ChannelSummary>, Error> {
        let replies = self.ask_channels(gateway, Kind::Voucher).await?.into_iter();
        let known = replies.filter(|(_, reply)| reply.status != StatusCode::NOT_FOUND);
        known
            .map(|(quote, reply)| Ok(ChannelSummary { network: quote.token.network, ..answer(&reply)? }))
            .collect()
    }

    /// Has all that is left in them sent back to the wallet, and returns a receipt for each refund.
    pub async fn close_channels(&self, gateway: &Url) -> Result<Vec<Receipt>, Error> {
        let mut receipts = Vec::new();
        for (quote, reply) in self.ask_channels(gateway, Kind::Refund).await? {
            if reply.status != StatusCode::PAYMENT_REQUIRED || offer::refusal(&reply) != NOTHING_TO_REFUND {
                let ChannelReceipt { amount, transaction, .. } = answer(&reply)?;
                receipts.push(self.channel_receipt(
                    &quote,
                    Amount::new(amount.parse().unwrap_or(0)),
                    transaction,
                ));
            }
            self.channel(&quote)?.count.lock().note_closed();
        }
        Ok(receipts)
    }
}

/// The deposit in the token's units, if it is enough for the seller and for one call.
fn deposit_for(quote: &Quote, deposit: Usd) -> Result<u128, Error> {
    let least = quote
        .extra("minDeposit", |text| text.parse().ok())
        .map_or(quote.amount, Amount::new)
        .max(quote.amount);
    let amount = quote.token.amount(deposit).filter(|amount| *amount >= least);
    amount.map(Amount::units).ok_or_else(|| {
        Error::CannotPay(format!(
            "the channel needs a deposit of at least ${}, and may be given ${deposit}",
            quote.token.worth(least)
        ))
    })
}
