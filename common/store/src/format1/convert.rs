//! Turns a journal of format 1 into the items of format 2, with an opening entry for each account.

use std::sync::Arc;

use tollmesh_core::digest::Hasher;
use tollmesh_core::ledger::{Entry, EntryKind, Labels, LedgerAccount, Position, Sums, Total};
use tollmesh_core::money::Amount;
use tollmesh_core::node::NodeId;
use tollmesh_core::payment::{Account, Asset, MoneyKind};
use tollmesh_core::reply::Outcome;
use tollmesh_core::run::{
    Backing, FundingSource, Order, ProductKind, RequestOrder, Retention, Run, RunId, Service, State,
    StoredRun,
};
use tollmesh_core::time::Timestamp;

use super::log::{Books, replay};
use super::tables::{LOG, Tables};
use crate::backend::payout::{Creditor, PaidPayout, open_row, paid_row};
use crate::backend::{BalanceKey, Edit, Identity, Item, META, MOVED, Rates, moved_error};
use crate::codec::decode;
use crate::error::JournalError;

type Take<'a> = &'a mut dyn FnMut(Item) -> Result<(), JournalError>;

pub(crate) fn convert(
    tables: &dyn Tables,
    kind: MoneyKind,
    rates: &Rates,
    take: Take<'_>,
) -> Result<(), JournalError> {
    if tables.get(META, MOVED)?.is_some() {
        return Err(moved_error());
    }
    let Some(identity) = tables.get(META, Identity::KEY)? else {
        // Release 1 stopped before it had written anything.
        return if tables.page(LOG, &[], 1)?.is_empty() {
            Ok(())
        } else {
            Err(JournalError::Damaged("its identity is missing".into()))
        };
    };
    Identity::read(&identity, kind)?;
    take(Item::Record(Edit::put(META, Identity::KEY, identity)))?;

    let books = replay(tables)?;
    take(Item::LastId(books.last_id))?;
    for (&id, balance) in &books.balances {
        let digest =
            balance.key.unwrap_or_else(|| Hasher::new("closed balance").part(id.0.to_be_bytes()).finish());
        take(Item::Key(BalanceKey {
            is_closed: balance.key.is_none(),
            ..BalanceKey::of_balance(id, digest, Arc::new(balance.buyer.clone()))
        }))?;
    }
    tables.walk("journal.history", &mut |_, row| {
        let (id, run, refund): (RunId, Run, Amount) = decode("a payment", &row)?;
        take(Item::Run(
            Box::new(StoredRun { retention: Retention::Ended { refund }, ..stored_run(&books, id, run)? }),
            None,
        ))
    })?;

    let mut opening = Opening { rates, time: Timestamp::now(), entries: Vec::new() };
    let mut in_runs = Sums::default();
    for (&id, (run, reply_bytes)) in &books.runs {
        let reply = if *reply_bytes > 0 { tables.get("journal.replies", &id.0.to_be_bytes())? } else { None };
        if *reply_bytes > 0 && reply.is_none() {
            return Err(JournalError::Damaged(format!("the reply of run {id} is missing")));
        }
        let reply = reply.filter(|reply| !is_nodes_word(run.request(), reply));
        let reply_bytes = if reply.is_some() { *reply_bytes } else { 0 };
        let stored = StoredRun { reply_bytes, ..stored_run(&books, id, run.clone())? };
        opening.open_run(&stored);
        let is_deposit = run.purchase().is_some_and(|purchase| purchase.product == ProductKind::Balance);
        // Format 1 counted this as served only when the run was forgotten.
        if !stored.is_unfinished() && !run.is_credited() && !is_deposit {
            in_runs.add(&stored.labels.payer.asset, Total::Served, run.amount.signed());
        }
        take(Item::Run(Box::new(stored), reply))?;
    }
    opening.open_accounts(&books, &in_runs);
    opening.finish(&books, take)?;

    books.payouts.iter().try_for_each(|(id, payout)| take(Item::Record(open_row(*id, payout))))?;
    tables.walk("journal.payouts", &mut |key, row| {
        let (id, (payout, transaction)) =
            (RunId(u64::from_be_bytes(decode("a payout's id", key)?)), decode("a payout", &row)?);
        take(Item::Record(paid_row(id, &PaidPayout { payout, transaction, at: None })))
    })?;
    for table in
        tables.names()?.iter().filter(|name| !name.starts_with("journal.") && !name.starts_with("streams"))
    {
        tables.walk(table, &mut |key, row| {
            // Settlement's rows begin with their format's number and the time until which they are needed.
            let expires_at = if table.starts_with("payments.") {
                decode::<(u32, Timestamp)>("a record", &row)?.1
            } else {
                Timestamp::MAX
            };
            take(Item::Record(Edit::put(table, key, row).expiring(expires_at)))
        })?;
    }
    Ok(())
}

fn stored_run(books: &Books, id: RunId, mut run: Run) -> Result<StoredRun, JournalError> {
    // Format 1 had one kind of flag, and stored only the facilitator's reason for it.
    if let FundingSource::Payment(bound) = &mut run.funds {
        bound.flag = bound.flag.take().map(|reason| format!("said used: {reason}"));
    }
    // Format 1 counted a session's use in millionths of its amount.
    if let State::InSession { used } = &mut run.state {
        *used = run.amount.scaled(*used, Amount::new(1_000_000));
    }
    let (payer, key) = match &run.funds {
        FundingSource::Payment(bound) => (&bound.payment.payer, None),
        FundingSource::Channel(_) | FundingSource::LimitedKey { .. } => {
            return Err(JournalError::Damaged(
                "a run of format 1 names a channel or a key with a limit".into(),
            ));
        }
        FundingSource::Balance(balance) => {
            let missing = || JournalError::Damaged(format!("the balance that paid for run {id} is missing"));
            (&books.balances.get(balance).ok_or_else(missing)?.buyer, Some(*balance))
        }
    };
    let route = match &run.order {
        Order::Request(order) if order.service == Service::Proxy => "POST /proxy",
        // Format 1 did not record which target it was.
        Order::Request(_) => "",
        Order::Purchase(purchase) => purchase.product.route(),
    };
    let labels = Labels { key, route: route.into(), ..Labels::of_payer(Arc::new(payer.clone())) };
    Ok(StoredRun { id, ..StoredRun::new(run, Arc::new(labels), Backing::Chain) })
}

struct Opening<'a> {
    rates: &'a Rates,
    time: Timestamp,
    entries: Vec<Entry>,
}

impl Opening<'_> {
    fn add(
        &mut self,
        accounts: (LedgerAccount, LedgerAccount),
        amount: Amount,
        labels: Labels,
        node: Option<NodeId>,
        run: Option<RunId>,
    ) {
        if amount != Amount::ZERO {
            let (rate, position) = (
                self.rates.get(&labels.payer.asset).copied(),
                Position { time: self.time, id: self.entries.len() as u64 + 1 },
            );
            self.entries.push(Entry {
                position,
                node,
                run,
                ..Entry::new(EntryKind::Opening, accounts, amount, Arc::new(labels), rate)
            });
        }
    }

    fn open_run(&mut self, run: &StoredRun) {
        self.add(
            (LedgerAccount::Chain, LedgerAccount::Work),
            run.held(),
            Labels::clone(&run.labels),
            None,
            Some(run.id),
        );
    }

    fn open_wallets(&mut self, wallet: &Account, account: LedgerAccount, amount: Amount) {
        self.add(
            (LedgerAccount::Chain, account),
            amount,
            Labels::of_payer(Arc::new(wallet.clone())),
            None,
            None,
        );
    }

    /// What was paid out is entered too, so that the totals since the journal began carry on.
    fn open_accounts(&mut self, books: &Books, served_in_runs: &Sums) {
        use LedgerAccount::{Balance, Chain, Credit, Node, Paying, Refunding, Revenue};

        let labels = |asset: &Asset| Labels::of_asset(asset.clone());
        for (asset, totals) in &books.totals {
            self.add(
                (Chain, Revenue),
                totals.served.plus(served_in_runs.amount(asset, &Total::Served)),
                labels(asset),
                None,
                None,
            );
            self.add((Chain, Refunding), totals.returned, labels(asset), None, None);
            self.add((Refunding, Chain), totals.returned, labels(asset), None, None);
        }
        books
            .credits
            .iter()
            .for_each(|(wallet, amount)| self.open_wallets(wallet, Credit(wallet.address.clone()), *amount));
        books
            .balances
            .iter()
            .for_each(|(id, balance)| self.open_wallets(&balance.buyer, Balance(*id), balance.left));
        for payout in books.payouts.values().filter(|payout| payout.creditor == Creditor::Payer) {
            self.open_wallets(&payout.to, Refunding, payout.amount);
        }
        for (&node, earnings) in
            books.earnings.iter().flat_map(|(node, all)| all.iter().map(move |earnings| (node, earnings)))
        {
            let sent = earnings.earned.minus(earnings.owed).unwrap_or_default();
            for (accounts, amount) in [
                ((Revenue, Node(node)), earnings.earned),
                ((Node(node), Paying), sent),
                ((Paying, Chain), earnings.paid),
            ] {
                self.add(accounts, amount, labels(&earnings.asset), Some(node), None);
            }
        }
    }

    /// Refuses books in which the accounts do not add up to what was received.
    fn finish(self, books: &Books, take: Take<'_>) -> Result<(), JournalError> {
        let mut sums = Sums::default();
        self.entries.iter().for_each(|entry| sums.add_entry(entry));
        for asset in books.totals.keys().chain(self.entries.iter().map(Entry::asset)) {
            let received = books.totals.get(asset).map(|totals| totals.received).unwrap_or_default();
            if sums.amount(asset, &Total::Received) != received {
                return Err(JournalError::Damaged(format!("its books do not balance on {}", asset.network)));
            }
        }
        self.entries.into_iter().try_for_each(|entry| take(Item::Entry(Box::new(entry))))?;
        sums.iter()
            .try_for_each(|(asset, total, sum)| take(Item::Total(asset.clone(), total.to_string(), sum)))
    }
}

/// In release 1 any node could forge a read's reply, and the same key now promises that none did. So such a reply is
/// left behind, and the read runs again.
fn is_nodes_word(order: Option<&RequestOrder>, reply: &[u8]) -> bool {
    order.is_some_and(|order| order.safe)
        && matches!(decode("a reply", reply), Ok(Outcome::Answered { node: Some(_), .. }))
}

#[cfg(test)]
mod tests {
    use tollmesh_core::digest::Digest;
    use tollmesh_core::key::RequestKey;
    use tollmesh_core::node::NodeId;
    use tollmesh_core::reply::{Answer, Headers};
    use tollmesh_core::run::Service;

    use super::*;
    use crate::codec::encode;

    #[test]
    fn only_a_read_that_a_node_answered_loses_its_reply() {
        let is_dropped = |safe, node| {
            let key = RequestKey(Digest([0; 32]));
            let order = RequestOrder { key, content: None, ttl_millis: 0, safe, service: Service::Proxy };
            let answer = Answer { status: 200, reason: None, headers: Headers::default(), body: "1".into() };
            is_nodes_word(Some(&order), &encode(&Outcome::Answered { answer, node }))
        };
        let node = Some(NodeId([1; 6]));
        assert_eq!(
            [is_dropped(true, node), is_dropped(true, None), is_dropped(false, node)],
            [true, false, false]
        );
    }
}
