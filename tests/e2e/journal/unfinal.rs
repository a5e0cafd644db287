//! Payments whose blocks are not final, and the debts that they leave if they are undone.

use tollmesh_store::journal::PayoutAmounts;

use super::*;

on_both_stores!(
    a_payout_takes_no_unfinal_credit_whatever_its_planner_had_read,
    what_work_gives_back_after_its_payment_was_undone_is_collected,
    a_node_loses_only_its_share_of_a_wallets_debts,
);

impl Books {
    async fn paid_unfinally(&self, order: Order, number: u8, units: u128) -> RunLock {
        let lock = self.begin(order, Money::Payment(number.into(), units)).await.unwrap();
        let landed = Settlement::Landed { transaction: "tx".into(), fee: Amount::ZERO, is_final: false };
        self.step(&lock, Event::Settled(landed)).await;
        lock
    }

    /// A balance of 50 units, all of which can be spent.
    async fn unfinal_balance(&self, number: u8) -> BalanceKey {
        let secret_digest = Digest([number; 32]);
        let purchase = Purchase {
            product: ProductKind::Balance,
            terms: "".into(),
            claim: None,
            salt: [0; 16],
            secret_digest,
        };
        let lock = self.paid_unfinally(Order::Purchase(Box::new(purchase)), number, 50).await;
        self.step(&lock, Event::Delivered).await;
        self.journal.finality.release_allowance(lock.id()).await.unwrap();
        BalanceKey::clone(&self.journal.balances.key(secret_digest).await.unwrap().unwrap())
    }

    async fn spend(&self, key: &BalanceKey, requests: std::ops::Range<u8>) {
        for number in requests {
            self.serve(self.paid(request(number, true), Money::Debit(key)).await.unwrap()).await;
        }
    }

    /// Tries to close each watch a few times, and says whether one is left.
    async fn close_watches(&self) -> bool {
        for _ in 0..4 {
            if let Some((id, watch)) = self.journal.finality.watched().await.unwrap().pop() {
                self.journal.finality.close(id, &watch).await.unwrap();
            }
        }
        !self.journal.finality.watched().await.unwrap().is_empty()
    }

    async fn owed_to_the_node(&self) -> u128 {
        let earnings = self.journal.payouts.earnings(Some(NODE)).await.unwrap();
        earnings.values().flatten().map(|earnings| earnings.owed.units()).sum()
    }
}

async fn a_payout_takes_no_unfinal_credit_whatever_its_planner_had_read(books: Books) {
    let lock = books.paid_unfinally(request(1, true), 1, 500).await;
    books.step(&lock, Event::Revoked).await;
    let amounts = PayoutAmounts { amount: Amount::new(500), ..Default::default() };
    let begin = async || books.journal.payouts.begin(Creditor::Payer, payer(), amounts).await.unwrap();
    assert!(begin().await.is_none());
    assert!(books.journal.finality.finalize(lock.id()).await.unwrap());
    assert!(begin().await.is_some());
}

async fn what_work_gives_back_after_its_payment_was_undone_is_collected(books: Books) {
    let key = books.unfinal_balance(1).await;
    books.spend(&key, 0..4).await;
    let under_way = books.paid(request(4, true), Money::Debit(&key)).await.unwrap();
    assert!(books.journal.finality.take_back(key.balance).await.unwrap());
    assert!(books.close_watches().await);

    books.step(&under_way, Event::Cancelled).await;
    assert!(!books.close_watches().await);
    assert_eq!(books.journal.balances.left(&key).await.unwrap(), Amount::ZERO);
    assert_eq!(books.journal.finality.unfinal_credit(&payer()).await.unwrap(), Amount::new(40));
    assert_eq!(books.owed_to_the_node().await, 0);
    books.audit().await;
}

async fn a_node_loses_only_its_share_of_a_wallets_debts(books: Books) {
    let keys = [books.unfinal_balance(1).await, books.unfinal_balance(2).await];
    for (key, requests) in keys.iter().zip([0..5, 5..10]) {
        books.spend(key, requests).await;
    }
    books.serve(books.paid(request(10, true), Money::Payment(3, 1000)).await.unwrap()).await;
    for key in &keys {
        assert!(books.journal.finality.take_back(key.balance).await.unwrap());
    }
    assert!(!books.close_watches().await);
    assert_eq!(books.owed_to_the_node().await, 800);
    books.audit().await;
}
