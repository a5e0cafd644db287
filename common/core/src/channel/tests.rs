use std::time::Duration;

use super::*;
use crate::digest::Digest;
use crate::ledger::EntryKind;
use crate::money::Amount;
use crate::order::RunId;
use crate::payment::{Account, Asset};
use crate::time::Timestamp;

const NOW: Timestamp = Timestamp::from_millis(1 << 40);

fn channel() -> Channel {
    let payer =
        Account { address: "payer".into(), asset: Asset { network: "net".into(), token: "token".into() } };
    let withdraw_delay = Duration::from_secs(900);
    let terms = ChannelTerms {
        id: Digest([1; 32]),
        payer,
        signer: "payer".into(),
        withdraw_delay,
        config: "".into(),
    };
    Channel::new(RunId(7), terms, NOW)
}

fn state(balance: u128, claimed: u128) -> EscrowState {
    EscrowState { balance: Amount::new(balance), claimed: Amount::new(claimed), ..EscrowState::default() }
}

fn observe(channel: &mut Channel, number: u64, finalized: u64, state: EscrowState) {
    let block = BlockId { number, hash: Digest([0; 32]) };
    channel.observe(&Reading { block, time: 1000, finalized, states: Vec::new() }, state, NOW);
}

fn rebalance(channel: &mut Channel, used: u128, room: u128) -> Vec<(EntryKind, u128)> {
    let usage = Usage { used: Amount::new(used), committed: Amount::new(used) };
    let moves = channel.rebalance(usage, Amount::new(room), NOW);
    moves.into_iter().map(|(kind, _, amount)| (kind, amount.units())).collect()
}

#[test]
fn a_deposit_can_be_spent_only_up_to_the_allowance_until_it_is_final() {
    let mut channel = channel();
    observe(&mut channel, 10, 5, state(100, 0));
    assert_eq!(rebalance(&mut channel, 0, 30), [(EntryKind::Deposit, 30)]);
    assert_eq!(rebalance(&mut channel, 0, 0), []);

    channel.resolve_pin(true);
    assert_eq!(rebalance(&mut channel, 0, 0), [(EntryKind::Deposit, 70)]);
    assert_eq!(channel.allowance, Amount::ZERO);
}

#[test]
fn a_new_deposit_does_not_pass_for_the_final_one_that_was_withdrawn() {
    let mut channel = channel();
    observe(&mut channel, 10, 10, state(100, 0));
    observe(&mut channel, 11, 10, EscrowState { withdrawing: Amount::new(100), ..state(100, 0) });
    observe(&mut channel, 12, 10, state(100, 0));
    rebalance(&mut channel, 0, 0);
    assert_eq!(channel.limit(), Amount::ZERO);
}

#[test]
fn a_node_that_lags_does_not_hide_a_withdrawal() {
    let mut channel = channel();
    observe(&mut channel, 11, 11, EscrowState { withdrawing: Amount::new(60), ..state(100, 0) });
    observe(&mut channel, 10, 10, state(100, 0));
    assert_eq!(channel.limit(), Amount::new(40));
}

#[test]
fn what_the_payer_withdrew_before_it_was_claimed_is_written_off() {
    let mut channel = channel();
    observe(&mut channel, 1, 1, state(100, 0));
    rebalance(&mut channel, 0, 0);
    observe(&mut channel, 2, 2, state(0, 0));
    assert_eq!(rebalance(&mut channel, 25, 0), [(EntryKind::Withdrawal, 75), (EntryKind::WriteOff, 25)]);
}

#[test]
fn a_claim_above_the_use_is_the_payers_credit_only_if_we_remember_making_it() {
    for (remembered, last) in [(40, EntryKind::Withdrawal), (0, EntryKind::Capture)] {
        let mut channel = channel();
        observe(&mut channel, 1, 1, state(40, 0));
        rebalance(&mut channel, 0, 0);
        channel.claim.total = Amount::new(remembered);
        observe(&mut channel, 2, 2, state(40, 40));
        assert_eq!(rebalance(&mut channel, 25, 0), [(EntryKind::Claim, 40), (last, 15)]);
    }
}

#[test]
fn a_claim_that_we_did_not_make_never_becomes_credit_by_being_seen_while_dormant() {
    let mut channel = channel();
    observe(&mut channel, 1, 1, state(100, 40));
    channel.is_dormant = true;
    assert_eq!(rebalance(&mut channel, 0, 0), [(EntryKind::Claim, 40)]);
    channel.wake(NOW);
    observe(&mut channel, 2, 2, state(40, 40));
    assert_eq!(rebalance(&mut channel, 0, 0), [(EntryKind::Deposit, 40), (EntryKind::Capture, 40)]);
}

#[test]
fn a_refund_adds_to_a_withdrawal_that_could_end_before_it() {
    for (withdrawal_began, backed) in [(1000, 50), (0, 0)] {
        let mut channel = channel();
        observe(
            &mut channel,
            1,
            1,
            EscrowState { withdrawing: Amount::new(50), withdrawal_began, ..state(100, 0) },
        );
        channel.refund = Some(Refund { nonce: 0, amount: Amount::new(50) });
        assert_eq!(channel.backed(), Amount::new(backed));
    }
}

#[test]
fn a_deposits_fee_is_counted_once_however_often_it_is_waited_for() {
    let (mut channel, fee) = (channel(), Amount::new(3));
    channel.sponsor_deposit(fee, Amount::ZERO, NOW);
    channel.sponsor_deposit(fee, Amount::ZERO, NOW);
    observe(&mut channel, 1, 1, state(100, 0));
    channel.sponsor_deposit(fee, Amount::new(100), NOW);
    assert_eq!(channel.fees, Amount::new(6));
}
