//! One channel as its payer sees it: what to sign next, and what receipts and corrections change.
//!
//! Nothing is stored. A new client learns where its channel stands from the seller's first correction.

use alloy::primitives::{Address, B256};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tollmesh_core::time::Timestamp;

use super::offer::Quote;
use super::payer::Payer;
use super::sign::checked;
use crate::error::Unavailable;
use crate::evm::channel::{
    self, ChannelPayload, ChannelState, Config, DepositFields, Kind, VoucherFields, VoucherState,
    WITHDRAW_DELAYS,
};
use crate::evm::{self, Domain};

/// How many times its ceiling a call may add to what is signed, with its corrections. An honest seller needs more than
/// once only when a claim publishes a voucher, and a dishonest one can take no more.
const CEILINGS_MAX: u128 = 3;
/// How many deposits may lie unused. A seller could otherwise have the whole wallet locked in its escrow.
const UNUSED_DEPOSITS_MAX: u128 = 3;

/// In the token's smallest unit, and counted from the channel's beginning.
#[derive(Default)]
pub(super) struct ChannelTotals {
    /// At least what the seller has charged for the calls that have ended.
    pub charged: u128,
    /// A voucher must be above this, which may be more than was charged.
    floor: u128,
    /// The ceilings of the calls that are under way.
    pub in_flight: u128,
    /// `None` until the seller has said.
    pub balance: Option<u128>,
    /// The highest voucher that we have signed.
    pub signed: u128,
    /// Counts the calls that have begun.
    begun: u64,
    /// The ceilings of the purchases that are open, and what they may still add to `signed`.
    purchases: u128,
    spare: u128,
    /// The salt of the deposit that we have not seen land.
    deposit_salt: Option<B256>,
    /// What `signed` will be once our deposits are used up.
    deposited_through: u128,
}

impl ChannelTotals {
    fn see_balance(&mut self, balance: u128) {
        if self.balance.is_some_and(|known| balance > known) {
            self.deposit_salt = None;
        }
        self.balance = Some(balance);
    }

    /// The least that the next voucher must be, and what the channel lacks for all the calls in flight.
    pub fn needs(&self) -> (u128, u128) {
        let lacking =
            self.balance.map_or(0, |balance| (self.charged + self.in_flight).saturating_sub(balance));
        (self.charged.max(self.floor) + self.in_flight, lacking)
    }

    /// The highest voucher that a call with this ceiling may sign now. Calls in parallel can correct each other again
    /// and again, so they leave enough for each purchase to be paid alone.
    pub fn most(&self, ceiling: u128) -> u128 {
        self.signed + self.spare.saturating_sub(if self.in_flight > ceiling { self.purchases } else { 0 })
    }

    pub fn sign(&mut self, amount: u128) {
        let more = amount.saturating_sub(self.signed);
        (self.signed, self.spare) = (self.signed + more, self.spare.saturating_sub(more));
    }

    /// The salt for a deposit of this amount. It stays the same until one has landed.
    pub fn salt_for(&mut self, amount: u128) -> Result<B256, Unavailable> {
        if self.deposit_salt.is_none() {
            let through = self.deposited_through.max(self.signed) + amount;
            if through - self.signed > UNUSED_DEPOSITS_MAX * amount {
                return Err(Unavailable(
                    "the seller wants a deposit, although the earlier ones are unused".to_owned(),
                ));
            }
            self.deposited_through = through;
        }
        Ok(*self.deposit_salt.get_or_insert_with(|| rand::random::<[u8; 32]>().into()))
    }

    pub fn note_closed(&mut self) {
        (self.balance, self.deposit_salt, self.deposited_through) = (None, None, 0);
    }
}

/// One request that is being paid for, through all its attempts.
pub(super) struct Purchase<'a> {
    channel: &'a Channel,
    ceiling: u128,
}

impl Drop for Purchase<'_> {
    fn drop(&mut self) {
        let mut count = self.channel.count.lock();
        count.purchases -= self.ceiling;
        if count.purchases == 0 {
            count.spare = 0;
        }
    }
}

pub(super) struct Channel {
    pub id: B256,
    config: Config,
    secret: B256,
    token: Domain,
    separator: B256,
    pub count: Mutex<ChannelTotals>,
    /// Held while a voucher is signed, and by a call with a deposit until its answer begins.
    pub signing: tokio::sync::Mutex<()>,
}

/// A call that is under way. If it is dropped before its receipt, it counts as charged in full.
pub(super) struct InFlight<'a> {
    channel: &'a Channel,
    ceiling: u128,
    /// Its place among the calls, if it began alone.
    alone_at: Option<u64>,
    may_be_charged: bool,
}

impl Channel {
    /// The channel that a wallet has with a seller. It is the stock client's too, whose salt is also zero.
    pub fn of(payer: &Payer, quote: &Quote) -> Result<Self, Unavailable> {
        let (token, wallet): (_, Address) =
            (quote.evm_domain()?, checked(evm::address(payer.wallet.address())));
        let delay = quote.extra.get("withdrawDelay").and_then(|delay| u32::try_from(delay.as_u64()?).ok());
        let delay =
            delay.filter(|delay| WITHDRAW_DELAYS.contains(&std::time::Duration::from_secs((*delay).into())));
        let config = Config {
            payer: wallet,
            payer_authorizer: wallet,
            receiver: checked(evm::address(&quote.pay_to)),
            receiver_authorizer: quote.extra("receiverAuthorizer", evm::address)?,
            token: token.token,
            withdraw_delay: delay
                .ok_or_else(|| Unavailable("the offer has no valid extra.withdrawDelay".to_owned()))?,
            salt: B256::ZERO,
        };
        let (secret, separator) = (payer.evm_secret()?, channel::separator(token.chain_id));
        Ok(Self {
            id: config.id(separator),
            config,
            secret,
            token,
            separator,
            count: Mutex::default(),
            signing: Default::default(),
        })
    }

    pub fn payload(&self, kind: Kind, amount: u128, deposit: Option<((u128, B256), u64)>) -> ChannelPayload {
        let deposit = deposit.map(|(salted_amount, seconds)| {
            DepositFields::new(
                self.secret,
                &self.token,
                (self.config.payer, self.id),
                salted_amount,
                Timestamp::now().seconds() + seconds,
            )
        });
        let voucher = VoucherFields::new(self.secret, self.separator, self.id, amount);
        ChannelPayload { kind, channel_config: self.config.clone(), voucher, deposit, amount: None }
    }

    pub fn open_purchase(&self, ceiling: u128) -> Purchase<'_> {
        let mut count = self.count.lock();
        (count.purchases, count.spare) = (count.purchases + ceiling, count.spare + CEILINGS_MAX * ceiling);
        Purchase { channel: self, ceiling }
    }

    pub fn begin(&self, ceiling: u128) -> InFlight<'_> {
        let mut count = self.count.lock();
        count.begun += 1;
        let alone_at = (count.in_flight == 0).then_some(count.begun);
        count.in_flight += ceiling;
        InFlight { channel: self, ceiling, alone_at, may_be_charged: false }
    }

    /// Takes in a corrective offer. It is believed only as far as one of our own vouchers shows.
    pub fn correct(&self, quote: &Quote) -> Result<(), Unavailable> {
        fn field<T: DeserializeOwned>(quote: &Quote, name: &str) -> Option<T> {
            serde_json::from_value(quote.extra.get(name)?.clone()).ok()
        }
        let Some(state) = field::<ChannelState>(quote, "channelState") else {
            self.count.lock().balance = Some(0);
            return Ok(());
        };
        let proof = field::<VoucherState>(quote, "voucherState").map(|proof| VoucherFields {
            channel_id: self.id,
            max_claimable_amount: proof.signed_max_claimable.0,
            signature: proof.signature,
        });
        let proved = proof.filter(|proof| proof.signer(self.separator) == Some(self.config.payer_authorizer));
        let (mut count, floor) = (self.count.lock(), state.charged_cumulative_amount.0);
        count.signed = count.signed.max(proved.map_or(0, |proof| proof.max_claimable_amount));
        if floor > count.signed {
            return Err(Unavailable(
                "the seller says that the channel owes more than this wallet has signed".to_owned(),
            ));
        }
        count.charged =
            count.charged.max(state.committed_amount.map_or(floor, |committed| committed.0.min(floor)));
        count.floor = count.floor.max(floor);
        count.see_balance(state.balance.0);
        Ok(())
    }
}

impl InFlight<'_> {
    pub fn note_sent(&mut self) {
        self.may_be_charged = true;
    }

    /// `state` is from its receipt. Without one it was refused, and charged nothing.
    pub fn end(mut self, state: Option<&ChannelState>) {
        self.may_be_charged = false;
        let Some(state) = state else { return };
        let mut count = self.channel.count.lock();
        let committed = state.committed_amount.unwrap_or(state.charged_cumulative_amount).0.min(count.signed);
        // Receipts of calls that overlapped may come in any order.
        count.charged =
            if self.alone_at == Some(count.begun) { committed } else { count.charged.max(committed) };
        let balance = count.balance.unwrap_or(0).max(state.balance.0);
        count.see_balance(balance);
    }
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        let mut count = self.channel.count.lock();
        count.in_flight -= self.ceiling;
        if self.may_be_charged {
            count.charged = (count.charged + self.ceiling).min(count.signed);
        }
    }
}
