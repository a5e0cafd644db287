//! The current coordinator, running on a copy of a committed journal.

use std::time::Instant;

use futures_util::future::OptionFuture;
use serde::Deserialize;
use serde_json::{Map, Value, json};
use tollmesh_tests::{
    Call, Daemon, Facilitator, Payer, Payment, Program, Settle, TIMEOUT, Upstream, admin_command,
    eventually_within, run,
};

use super::store::{Request, StoreCopy, read_manifest, without_new_fields};

type Row = Map<String, Value>;

/// What the admin commands print.
#[derive(Deserialize)]
pub struct Books {
    audit: Vec<Row>,
    payments: Vec<Row>,
    pub unanswered: Vec<Row>,
    balances: Vec<Row>,
    payouts: Vec<Row>,
    nodes: Vec<Row>,
    /// Format 1 has neither of these lists.
    channels: Option<Vec<Row>>,
    credits: Option<Vec<Row>>,
}

impl Books {
    /// All that an upgrade must keep.
    fn comparable(&self) -> Value {
        // When an answered run's money counts as served is the journal's own affair, so only the sum is compared.
        let audit = self.audit.iter().cloned().map(|mut row| {
            let mut take = |column| row.remove(column).unwrap().as_str().unwrap().parse::<u128>().unwrap();
            let sum = take("served") + take("in_runs");
            row.insert("served or in runs".into(), sum.to_string().into());
            row
        });
        // The words for what is owed vary, for one because payouts are held after a restore. Whether a payout
        // has begun must not.
        let payouts = self.payouts.iter().cloned().map(|mut row| {
            let has_begun = row.remove("state").unwrap().as_str().unwrap().contains("sending");
            row.insert("has begun".into(), has_begun.into());
            row
        });
        json!({
            "audit": Vec::from_iter(audit),
            "payments": self.payments,
            "unanswered": self.unanswered,
            "balances": self.balances,
            "payouts": Vec::from_iter(payouts),
            "nodes": self.nodes,
            "channels": self.channels,
            "credits": self.credits,
        })
    }
}

pub struct Upgraded {
    pub store: StoreCopy,
    /// The target that answered the journal's maker.
    pub shop: Upstream,
    /// It settles nothing until a test says so, which keeps the journal's pending payments pending.
    pub facilitator: Facilitator,
    /// As the journal's maker reported them.
    pub books: Books,
}

impl Upgraded {
    /// Returns once the coordinator has recovered from its maker's crash, and shows the same books.
    pub async fn start(name: &str) -> Self {
        let mut upgraded = Self::new(name).await;
        upgraded.recover().await;
        upgraded
    }

    pub async fn recover(&mut self) {
        self.store.daemon.start().await;
        self.until_recovered().await;
    }

    /// Its coordinator has not been started.
    pub async fn new(name: &str) -> Self {
        let facilitator = Facilitator::start().await;
        let shop = Upstream::start().await;
        let addresses = [("$FACILITATOR", facilitator.url()), ("$SHOP", shop.url(""))];
        let store = StoreCopy::new(Program::Coordinator, name, &addresses).await;
        facilitator.on_settle(Settle::Fail);
        facilitator.freeze_clock(store.clock);
        let upgraded = Self { store, shop, facilitator, books: read_manifest(name) };
        if upgraded.daemon().folder().join("journal.backup").exists() {
            upgraded.command(&["restore", "journal.backup", "--config", "tollmesh.toml"]).await;
        }
        upgraded
    }

    pub fn daemon(&self) -> &Daemon {
        &self.store.daemon
    }

    pub fn call(&self, request: &Request) -> Call {
        request.to(self.daemon())
    }

    #[track_caller]
    pub fn assert_nothing_was_sent(&self) {
        let sent = [self.store.upstream.log(), self.shop.log()].concat();
        assert!(sent.is_empty(), "{sent:?}");
    }

    /// On PostgreSQL, the runs of the coordinator that was killed are taken over just after the start.
    async fn until_recovered(&self) {
        let (start, expected) = (Instant::now(), self.books.comparable());
        let is_over = async || self.current_books().await == expected || start.elapsed() > TIMEOUT / 2;
        eventually_within(2 * TIMEOUT, "the books are as recorded", is_over).await;
        self.assert_books_unchanged().await;
    }

    /// This also shows that `audit` passes.
    pub async fn assert_books_unchanged(&self) {
        let (found, expected) = (self.current_books().await, self.books.comparable());
        for (name, rows) in expected.as_object().unwrap() {
            assert_eq!(found[name], *rows, "{name}");
        }
    }

    async fn current_books(&self) -> Value {
        let books = Books {
            audit: self.table(&["audit"]).await,
            payments: self.payments().await,
            unanswered: self.table(&["payments", "unanswered"]).await,
            balances: self.table(&["balances", "list"]).await,
            payouts: self.table(&["payouts", "list"]).await,
            nodes: self.table(&["nodes", "list"]).await,
            channels: OptionFuture::from(self.books.channels.is_some().then(|| self.table(&["channels"])))
                .await,
            credits: OptionFuture::from(
                self.books.credits.is_some().then(|| self.table(&["credits", "list"])),
            )
            .await,
        };
        without_new_fields(&books.comparable(), &self.books.comparable())
    }

    pub async fn payments(&self) -> Vec<Row> {
        let export = self.command(&["payments", "export"]).await;
        let mut reader = csv::Reader::from_reader(export.as_bytes());
        let head = reader.headers().unwrap().clone();
        reader.records().map(|cells| row(&head, &cells.unwrap())).collect()
    }

    /// The rows of the table in a command's output, without the sentences around it.
    async fn table(&self, words: &[&str]) -> Vec<Row> {
        let output = self.command(words).await;
        let cells_of =
            |line| Vec::from_iter(str::split(line, "  ").map(str::trim).filter(|cell| !cell.is_empty()));
        let mut lines = output.lines().map(cells_of).filter(|cells| cells.len() > 1);
        let head = lines.next().unwrap_or_else(|| panic!("{words:?} printed no table: {output}"));
        lines.map(|cells| row(head.iter().copied(), cells)).collect()
    }

    /// The output of an admin command that must succeed.
    pub async fn command(&self, words: &[&str]) -> String {
        let mut command = admin_command(self.daemon(), words);
        let ended =
            run(command.current_dir(self.daemon().folder()).envs(self.store.clock.environment())).await;
        assert!(ended.status.success(), "{words:?}: {ended:?}");
        ended.stdout
    }

    /// A new payment of the price of a `POST` to `path`, which is valid by the coordinator's clock.
    pub async fn payment(&self, payer: &Payer, path: &str) -> Payment {
        let (challenge, now) = (self.daemon().post(path, "{}").await.challenge(), self.store.clock.unix_time);
        let validity = json!({"validAfter": (now - 600).to_string(), "validBefore": (now + 60).to_string()});
        payer.sign_changed(&challenge, validity)
    }
}

fn row<'a>(head: impl IntoIterator<Item = &'a str>, cells: impl IntoIterator<Item = &'a str>) -> Row {
    head.into_iter().zip(cells).map(|(column, cell)| (column.to_owned(), cell.into())).collect()
}
