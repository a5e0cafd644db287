//! A channel as the journal keeps it, and the rules by which its accounts follow the chain.
//!
//! A channel has two accounts. `channel` holds what the payer can still spend, and is filled from `escrow`, which
//! stands for the money in the contract. A claim moves money from the chain into `escrow`.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::escrow::{BlockId, ChannelTerms, EscrowState, Reading, Refund};
use crate::ledger::{EntryKind, LedgerAccount};
use crate::money::Amount;
use crate::order::RunId;
use crate::time::Timestamp;

/// A channel that is left alone for this long is refunded, since its payer may have no way to ask any more.
const ABANDONED_AFTER: Duration = Duration::from_secs(6 * 86_400);
/// One that could not be refunded is then no longer watched, until its next voucher.
const IDLE_MAX: Duration = Duration::from_secs(7 * 86_400);
/// For this long, the fees of a channel that its charges have not covered count against new deposits.
const SPONSORED_FOR: Duration = Duration::from_secs(86_400);
/// How far [`Channel::claimed_through`] may trail while nothing is unclaimed.
const CLAIMED_THROUGH_LAG: Duration = Duration::from_secs(3600);

/// What the ledger says of a channel, counted from its beginning.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// What finished calls have cost.
    pub used: Amount,
    /// That, and the ceilings of the calls in flight.
    pub committed: Amount,
}

/// The figures that matter only once their block is final.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Standing {
    backed: Amount,
    claimed: Amount,
    refund_nonce: u64,
}

/// The last claim that we signed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SentClaim {
    pub total: Amount,
    /// It covers all that was used before this.
    pub at: Timestamp,
    /// Empty until it has landed.
    pub transaction: String,
}

/// An entry that is still to be labelled.
pub type Movement = (EntryKind, (LedgerAccount, LedgerAccount), Amount);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Channel {
    /// What its accounts are named by.
    pub number: RunId,
    pub terms: ChannelTerms,
    pub escrow: EscrowState,
    /// The block in which `escrow` last changed, and when we saw that.
    read_in: u64,
    pub read_at: Timestamp,
    /// The payer's withdrawal is half way through its delay.
    pub is_closing_soon: bool,
    confirmed: Standing,
    /// What will be confirmed if this block becomes final. Old state is never asked for, so no archive node is needed.
    pinned: Option<(BlockId, Standing)>,
    /// The part of its deposits that is not final, and may be spent all the same.
    pub allowance: Amount,
    /// What has been moved from `escrow` to `channel`, net.
    funded: Amount,
    entered_claims: Amount,
    pub written_off: Amount,
    /// The highest voucher that others may have seen. It, and any below it, buys nothing and proves nothing.
    pub published: Amount,
    pub claim: SentClaim,
    /// All that was used before this is covered by a final claim.
    pub claimed_through: Timestamp,
    /// What had been claimed when the receiver's money was last moved on.
    pub swept: Amount,
    /// A refund that we signed, and that is not final yet.
    pub refund: Option<Refund>,
    /// What its deposits and refunds have cost us, and when the last one did.
    pub fees: Amount,
    pub sponsored_at: Timestamp,
    /// The fee of a deposit that the chain does not show yet is in `fees` already.
    has_counted_deposit: bool,
    /// What was committed when it was last seen to change, and when that was.
    last_use: (Amount, Timestamp),
    /// It is not watched, and nothing can be spent from it until its chain has been asked again.
    pub is_dormant: bool,
}

impl Channel {
    pub fn new(number: RunId, terms: ChannelTerms, now: Timestamp) -> Self {
        Self {
            number,
            terms,
            escrow: EscrowState::default(),
            read_in: 0,
            read_at: now,
            is_closing_soon: false,
            confirmed: Standing::default(),
            pinned: None,
            allowance: Amount::ZERO,
            funded: Amount::ZERO,
            entered_claims: Amount::ZERO,
            written_off: Amount::ZERO,
            published: Amount::ZERO,
            claim: SentClaim::default(),
            claimed_through: now,
            swept: Amount::ZERO,
            refund: None,
            fees: Amount::ZERO,
            sponsored_at: Timestamp::default(),
            has_counted_deposit: false,
            last_use: (Amount::ZERO, now),
            is_dormant: false,
        }
    }

    /// The refund that is signed and has not landed.
    pub fn pending_refund(&self) -> Option<Refund> {
        self.refund.filter(|refund| self.escrow.refund_nonce <= refund.nonce)
    }

    /// The most that vouchers can be claimed for, once all that is on its way back to the payer has gone.
    pub fn backed(&self) -> Amount {
        let (withdrawing, refunding) =
            (self.escrow.withdrawing, self.pending_refund().map_or(Amount::ZERO, |refund| refund.amount));
        // The contract takes a refund off a pending withdrawal, so the two add up only if the withdrawal can end first.
        let leaving =
            if self.is_closing_soon { withdrawing.plus(refunding) } else { withdrawing.max(refunding) };
        self.escrow.balance.saturating_minus(leaving).max(self.escrow.claimed)
    }

    /// The part of that which a reorganisation could undo.
    pub fn unfinal(&self) -> Amount {
        self.backed().saturating_minus(self.confirmed.backed)
    }

    /// The most that may be committed.
    pub fn limit(&self) -> Amount {
        if self.is_dormant {
            Amount::ZERO
        } else {
            self.backed().min(self.confirmed.backed.plus(self.allowance))
        }
    }

    pub fn final_claimed(&self) -> Amount {
        self.confirmed.claimed
    }

    /// A voucher must be above this.
    pub fn highest_public(&self) -> Amount {
        self.published.max(self.escrow.claimed)
    }

    /// Whether something is expected of its chain soon.
    pub fn is_changing(&self) -> bool {
        self.pinned.is_some() || self.refund.is_some() || self.escrow.withdrawing != Amount::ZERO
    }

    pub fn pinned_block(&self) -> Option<BlockId> {
        self.pinned.map(|(block, _)| block)
    }

    pub fn uncovered_fees(&self, usage: Usage, now: Timestamp) -> Amount {
        let is_recent = now.since(self.sponsored_at) < SPONSORED_FOR;
        if is_recent { self.fees.saturating_minus(usage.used) } else { Amount::ZERO }
    }

    /// Counts the fee of a deposit that was sent while the balance was `before`. Its retries add nothing.
    pub fn sponsor_deposit(&mut self, fee: Amount, before: Amount, now: Timestamp) {
        if !self.has_counted_deposit {
            (self.fees, self.sponsored_at) = (self.fees.plus(fee), now);
            self.has_counted_deposit = self.escrow.balance <= before;
            self.wake(now);
        }
    }

    fn is_idle_for(&self, time: Duration, usage: Usage, now: Timestamp) -> bool {
        self.last_use.0 == usage.committed && now.since(self.last_use.1) >= time
    }

    pub fn is_abandoned(&self, usage: Usage, now: Timestamp) -> bool {
        self.is_idle_for(ABANDONED_AFTER, usage, now) && !self.is_changing()
    }

    /// What a claim should bring the channel to. Calls in flight are claimed for only if they could outlast a
    /// withdrawal, and what they then do not use becomes the payer's credit.
    pub fn claimable(&self, usage: Usage) -> Amount {
        if self.is_closing_soon { usage.committed } else { usage.used }.min(self.escrow.balance)
    }

    /// Records that its pinned block has become final, or has left the chain.
    pub fn resolve_pin(&mut self, is_final: bool) {
        if let Some((_, standing)) = self.pinned.take().filter(|_| is_final) {
            self.confirmed = standing;
        }
    }

    /// Takes in what the chain shows. A node that lags behind what we know is ignored.
    pub fn observe(&mut self, reading: &Reading, state: EscrowState, now: Timestamp) {
        if reading.block.number < self.read_in {
            return;
        }
        if state.balance > self.escrow.balance {
            (self.has_counted_deposit, self.last_use.1) = (false, now);
        }
        if state != self.escrow || self.is_dormant {
            (self.escrow, self.read_in, self.read_at) = (state, reading.block.number, now);
        }
        let half_way = state.withdrawal_began.saturating_add(self.terms.withdraw_delay.as_secs() / 2);
        self.is_closing_soon = state.withdrawing != Amount::ZERO && reading.time >= half_way;

        self.forget_what_left();
        let current =
            Standing { backed: self.backed(), claimed: state.claimed, refund_nonce: state.refund_nonce };
        if reading.block.number <= reading.finalized {
            (self.confirmed, self.pinned) = (current, None);
        } else if self.pinned.is_none() && self.confirmed != current {
            self.pinned = Some((reading.block, current));
        }
        let final_nonce = self.confirmed.refund_nonce;
        self.refund.take_if(|refund| final_nonce > refund.nonce);
    }

    /// Money that leaves counts at once, so that a new deposit cannot pass for the final one that it replaced.
    fn forget_what_left(&mut self) {
        let backed = self.backed();
        for standing in self.pinned.iter_mut().map(|(_, standing)| standing).chain([&mut self.confirmed]) {
            standing.backed = standing.backed.min(backed);
        }
    }

    pub fn wake(&mut self, now: Timestamp) {
        if std::mem::take(&mut self.is_dormant) {
            (self.last_use.1, self.claimed_through) = (now, now);
        }
    }

    /// Stops the watch of a channel that is empty or idle. Up to `dust` is given up rather than claimed.
    pub fn sleep_if_idle(&mut self, usage: Usage, dust: Amount, now: Timestamp) {
        let EscrowState { balance, claimed, .. } = self.escrow;
        let is_idle = self.is_idle_for(IDLE_MAX, usage, now);
        let is_empty = balance == claimed && usage.used >= claimed;
        self.is_dormant = (is_empty || is_idle && self.claimable(usage) <= claimed.plus(dust))
            && !self.is_changing()
            && usage.used == usage.committed
            && self.swept >= claimed
            && self.uncovered_fees(usage, now) == Amount::ZERO;
    }

    /// Takes the fees that charges have not covered, as far as `voucher` allows, and returns the usage after that.
    pub fn charge_fees(&self, usage: Usage, fees: Amount, voucher: Amount) -> (Usage, Movement) {
        let fee = fees.min(voucher).min(self.funded).saturating_minus(usage.committed);
        let usage = Usage { used: usage.used.plus(fee), committed: usage.committed.plus(fee) };
        (usage, (EntryKind::Fee, (LedgerAccount::Channel(self.number), LedgerAccount::Revenue), fee))
    }

    /// Brings its accounts in line with what it has observed. `usage` was read at `now` or later, and `room` is what
    /// its signer may still spend of money that is not final.
    pub fn rebalance(&mut self, usage: Usage, room: Amount, now: Timestamp) -> Vec<Movement> {
        use LedgerAccount::{Chain, Credit, Losses, Revenue};
        let (channel, escrow) = (LedgerAccount::Channel(self.number), LedgerAccount::Escrow(self.number));
        let (claimed, mut moves) = (self.confirmed.claimed, Vec::new());
        self.forget_what_left();
        self.allowance = self.unfinal().min(self.allowance.plus(room));

        // What is committed cannot be taken out again, even if the chain no longer backs it.
        let funded = self.limit().max(self.funded.min(usage.committed));
        let funding = (escrow.clone(), channel.clone());
        moves.push(adjust(&mut self.funded, funded, funding, [EntryKind::Deposit, EntryKind::Withdrawal]));
        let claiming = (Chain, escrow.clone());
        moves.push(adjust(
            &mut self.entered_claims,
            claimed,
            claiming,
            [EntryKind::Claim, EntryKind::Reversal],
        ));

        if usage.used == usage.committed && !self.is_changing() {
            let collectable = if self.is_dormant { claimed } else { self.escrow.balance };
            let lost = usage.used.saturating_minus(collectable);
            moves.push(adjust(
                &mut self.written_off,
                lost,
                (Losses, escrow),
                [EntryKind::WriteOff, EntryKind::Reversal],
            ));

            let unspent = claimed.min(funded).saturating_minus(usage.used);
            // A claim that we do not remember was made for charges that a restored journal has forgotten.
            let remembered = self.claim.total.max(usage.used);
            let forgotten = claimed.saturating_minus(remembered).min(unspent);
            moves.push((EntryKind::Capture, (channel.clone(), Revenue), forgotten));
            if forgotten != Amount::ZERO {
                self.claim.total = remembered.plus(forgotten);
            }
            if self.escrow.balance == claimed {
                let credit = Credit(self.terms.payer.address.clone());
                moves.push((EntryKind::Withdrawal, (channel, credit), unspent.saturating_minus(forgotten)));
            }
        }

        if self.last_use.0 != usage.committed {
            self.last_use = (usage.committed, now);
        }
        if usage.used <= claimed && now.since(self.claimed_through) > CLAIMED_THROUGH_LAG {
            self.claimed_through = now;
        } else if self.claim.total <= claimed {
            self.claimed_through = self.claimed_through.max(self.claim.at);
        }
        moves.retain(|(.., amount)| *amount != Amount::ZERO);
        moves
    }
}

/// The entry that takes a running sum to `target`: of the first kind if it rises, and of the second if it falls.
fn adjust(
    sum: &mut Amount,
    target: Amount,
    (from, to): (LedgerAccount, LedgerAccount),
    [rise, fall]: [EntryKind; 2],
) -> Movement {
    let before = std::mem::replace(sum, target);
    match target.minus(before) {
        Some(more) => (rise, (from, to), more),
        None => (fall, (to, from), before.saturating_minus(target)),
    }
}
