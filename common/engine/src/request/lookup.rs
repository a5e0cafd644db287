//! Decides who gets which reply. A caller can find a run in three places, which are tried in this order:
//!
//! 1. The run that its own payment paid for. A used payment is public, so it leads to that run and no other.
//! 2. The request's shared key, whose replies go to anyone who sends the request.
//! 3. Its payer's own key, once the caller has proved that it is that payer.

use std::sync::Arc;

use smallvec::SmallVec;
use tollmesh_core::key::RequestKey;
use tollmesh_core::payment::PaymentId;
use tollmesh_core::reply::{Freshness, Reply, ReplyQuery};
use tollmesh_core::request::Audience;
use tollmesh_core::run::{Payer, Retention, RunId, StoredRun};
use tollmesh_store::cache::CacheEntry;
use tollmesh_store::journal::{Claim, RunQuery, RunSet};

use super::stored::{CacheMiss, Stored, cache_entry, find, reply_of};
use crate::buyer::{Buyer, Credential};
use crate::error::EngineError;
use crate::sale::Lookup;
use crate::state::Engine;

/// Which runs under a key the caller may have the result of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    All,
    /// The one that its payment paid for.
    Only(RunId),
    /// It may pay for a new one, but has not proved that the key is its own.
    Unproved,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Assumption {
    NotMadeYet,
    Made,
    /// From now on, each look-up asks the journal.
    Dropped,
}

/// One caller's search for its reply, and where the last look-up left it.
pub(super) struct Search {
    /// About the shared key.
    pub query: ReplyQuery,
    audience: Audience,
    /// The caller has seen this read come back private, so it neither waits nor runs under the shared key.
    pub is_private: bool,
    miss: CacheMiss,
    /// The own key of the payer that the caller claims to be, and that payer.
    payer: Option<(RequestKey, Payer)>,
    is_payer_proved: bool,
    /// The run that the caller's payment paid for.
    pub own_run: Option<RunId>,
    /// Where the caller waits or leads next.
    pub key: RequestKey,
    pub access: Access,
    /// What the cache had under that key.
    pub entry: CacheEntry,
    /// What the journal had under all the keys that concern the caller.
    runs: Result<RunSet, EngineError>,
    /// Other payers' runs of this read whose settlement is stuck, and which were taken out of `runs`.
    bypassed: SmallVec<[RunId; 2]>,
    has_asked_journal: bool,
    /// A prepaid call that the cache cannot answer is nearly always new. So its first look-up assumes that the
    /// journal has nothing, and leaves the check to the step that begins its run.
    assumption: Assumption,
}

type Found = Option<Lookup<Arc<Reply>>>;

impl Search {
    pub fn new(query: ReplyQuery, audience: Audience, miss: CacheMiss) -> Self {
        Self {
            query,
            audience,
            is_private: false,
            miss,
            payer: None,
            is_payer_proved: false,
            own_run: None,
            key: query.key,
            access: Access::All,
            entry: CacheEntry::default(),
            runs: Ok(RunSet::default()),
            bypassed: SmallVec::new(),
            has_asked_journal: false,
            assumption: Assumption::NotMadeYet,
        }
    }

    pub async fn look_up(
        &mut self,
        engine: &Engine,
        buyer: &mut Buyer<'_>,
    ) -> Result<Lookup<Arc<Reply>>, EngineError> {
        loop {
            self.runs = self.load(engine, buyer).await;
            if let Some(payment) = buyer.payment_id()
                && let Some(found) = Box::pin(self.look_at_own_run(engine, payment)).await?
            {
                return Ok(found);
            }
            if let Some(found) = self.look_at_shared_key(engine, buyer).await? {
                return Ok(found);
            }
            if let Some(found) = self.look_at_payers_key(engine, buyer).await? {
                return Ok(found);
            }
            // The proof takes time, in which a replica may spend this same payment, so all is looked at again.
            Box::pin(buyer.prove(&engine.journal)).await;
        }
    }

    async fn load(&mut self, engine: &Engine, buyer: &mut Buyer<'_>) -> Result<RunSet, EngineError> {
        let is_prepaid = matches!(buyer.credential(), Credential::Balance(_));
        if self.payer.is_none() && (is_prepaid || self.audience != Audience::Anyone) {
            self.payer = buyer
                .claimed_payer(&engine.journal)
                .await?
                .map(|payer| (payer.key_for(self.query.key), payer));
        }
        let was_cached =
            self.query.safe && self.audience != Audience::Payer && !self.miss.is_absent_from_memory;
        if self.assumption == Assumption::NotMadeYet && is_prepaid && self.payer.is_some() && !was_cached {
            self.assumption = Assumption::Made;
            return Ok(RunSet::default());
        }
        self.assumption = Assumption::Dropped;
        let keys = [self.query.key].into_iter().chain(self.own_key()).collect();
        let (journal, ReplyQuery { arrived, url, .. }) = (&engine.journal, self.query);
        let mut runs = journal
            .runs
            .find(&RunQuery { keys, arrived, payment: buyer.payment_id(), url: Some(url) })
            .await?;
        // One payer's stuck settlement does not block a read that another will pay for. A caller with no credential
        // is still told to wait: it may be that payer's own retry, which would sign again after a 402.
        self.bypassed.clear();
        if self.query.safe
            && runs.unresolved().next().is_some()
            && let Some(own) = buyer.claimed_payer(journal).await?
        {
            let is_anothers =
                |stored: &&Arc<StoredRun>| stored.key() == Some(self.query.key) && stored.run.payer() != own;
            self.bypassed = runs.unresolved().filter(is_anothers).map(|stored| stored.id).collect();
            runs.remove(&self.bypassed);
        }
        // Another coordinator may have written the URL just before this call arrived.
        if !std::mem::replace(&mut self.has_asked_journal, true) && journal.cluster.is_shared() {
            self.query.stale_through = journal.runs.stale_through(url);
        }
        Ok(runs)
    }

    fn own_key(&self) -> Option<RequestKey> {
        self.payer.as_ref().filter(|_| self.audience != Audience::Anyone).map(|(key, _)| *key)
    }

    /// Whether the last look-up did not ask the journal, so that its caller may be owed a reply after all.
    pub fn has_assumed(&self) -> bool {
        self.assumption == Assumption::Made
    }

    /// The finished runs that the last look-up found under a key.
    pub fn finished_under(&self, key: RequestKey) -> SmallVec<[(RunId, Freshness); 2]> {
        self.runs.as_ref().map(|runs| runs.finished_under(key)).unwrap_or_default()
    }

    /// Within its window, a payment gets its own run's reply, whatever the TTL and whatever was written since.
    async fn look_at_own_run(&mut self, engine: &Engine, payment: PaymentId) -> Result<Found, EngineError> {
        self.own_run = None;
        // While the journal is down, a cached reply is still served.
        let stored = self
            .runs
            .as_ref()
            .ok()
            .and_then(|runs| runs.of_payment(payment))
            .filter(|run| run.retention == Retention::Live);
        let Some(stored) = stored.cloned() else { return Ok(None) };
        let (id, run) = (stored.id, &stored.run);
        let shared = self.query.key;
        let order = run.request().filter(|_| run.is_for(shared));
        let Some(order) = order.filter(|_| run.freshness().is_none() || self.query.arrived < run.deadline)
        else {
            return Ok(None);
        };
        if self.query.conflicts_with(order.content()) {
            return Err(EngineError::Conflict);
        }
        let query = self.query.at(order.key);
        self.own_run = Some(id);
        (self.key, self.access) =
            (order.key, if order.key == shared { Access::All } else { Access::Only(id) });
        if stored.owner.is_some() {
            return Ok(Some(Lookup::InProgress));
        }
        if run.is_pending() {
            return Err(EngineError::SettlementPending.in_run(id));
        }
        if run.freshness().is_some() {
            match reply_of(engine, &query, &stored, false).await? {
                Some(reply) => return Ok(Some(Lookup::Answered(reply))),
                None if !query.safe => return Err(EngineError::ReplyExpired.in_run(id)),
                None if stored.reply_bytes > 0 || run.is_credited() => return Ok(None),
                None if !stored.has_free_rerun_after(0) => return Ok(None),
                None => {}
            }
        }
        // The work is still to do. Under the shared key, another run's reply will do as well.
        self.entry = cache_entry(engine, &query, CacheMiss::default()).await;
        let others = if order.key == shared {
            find(engine, &query, &self.entry, &self.runs).await?
        } else {
            Stored::Nothing
        };
        Ok(Some(match others {
            Stored::Reply(reply) => Lookup::Answered(reply),
            Stored::Busy => Lookup::InProgress,
            Stored::Paid(other) => Lookup::Paid(other),
            Stored::Nothing | Stored::Refused(_) => Lookup::Paid(stored),
        }))
    }

    /// `None` if the payer's own key has to be looked at too.
    async fn look_at_shared_key(&mut self, engine: &Engine, buyer: &Buyer<'_>) -> Result<Found, EngineError> {
        // A write is looked for here even if it is its payer's alone. Release 1 stored every write under the
        // shared key, and so does `reuse = "all"`, and none of those may be sent again.
        if self.query.safe && !self.runs_under_shared_key() {
            return Ok(None);
        }
        (self.key, self.access) = (self.query.key, Access::All);
        self.entry = cache_entry(engine, &self.query, std::mem::take(&mut self.miss)).await;
        let stored = self.counting_flight(
            engine,
            buyer,
            self.key,
            find(engine, &self.query, &self.entry, &self.runs).await?,
        );
        if matches!(stored, Stored::Nothing) && self.audience != Audience::Anyone {
            return Ok(None);
        }
        lookup_of(stored).map(Some)
    }

    /// `None` if there is something, and the caller must first prove that it is the payer.
    async fn look_at_payers_key(
        &mut self,
        engine: &Engine,
        buyer: &mut Buyer<'_>,
    ) -> Result<Found, EngineError> {
        let Some((key, _)) = self.payer else {
            return self.runs.as_ref().map(|_| Some(Lookup::New)).map_err(Clone::clone);
        };
        let query = self.query.at(key);
        let entry = cache_entry(engine, &query, CacheMiss::default()).await;
        let stored =
            self.counting_flight(engine, buyer, key, find(engine, &query, &entry, &self.runs).await?);
        let (proof, is_new) = (buyer.proof(), matches!(stored, Stored::Nothing));
        self.is_payer_proved = proof == Some(Ok(()));
        if !is_new || !self.runs_under_shared_key() {
            (self.key, self.entry) = (key, entry);
            self.access = if self.is_payer_proved { Access::All } else { Access::Unproved };
        }
        if is_new {
            return Ok(Some(Lookup::New));
        }
        proof.map(|proof| proof.and_then(|()| lookup_of(stored))).transpose()
    }

    /// A leader has its flight a moment before the journal has its run. Joining it saves verifying a payment,
    /// or a challenge. A balance needs neither, and learns of the flight when it tries to lead.
    fn counting_flight(&self, engine: &Engine, buyer: &Buyer<'_>, key: RequestKey, stored: Stored) -> Stored {
        let is_prepaid = matches!(buyer.credential(), Credential::Balance(_));
        match stored {
            Stored::Nothing if !is_prepaid && engine.flights.contains(&key) => Stored::Busy,
            stored => stored,
        }
    }

    fn runs_under_shared_key(&self) -> bool {
        self.audience != Audience::Payer && !self.is_private
    }

    /// False if the key for a new run depends on a payer who was not known at the last look-up.
    pub fn has_key_for_new_run(&self) -> bool {
        self.audience == Audience::Anyone || self.payer.is_some()
    }

    /// Whether the reply of the run that the caller leads would go to anyone, unless it proves private.
    pub fn may_prove_private(&self) -> bool {
        self.audience == Audience::AnyoneUnlessPrivate && self.key == self.query.key
    }

    /// Whether the caller may have the private reply of a run that was paid for earlier.
    pub fn is_entitled_to(&self, run: RunId, payer: &Payer) -> bool {
        self.own_run == Some(run)
            || (self.is_payer_proved && self.payer.as_ref().is_some_and(|(_, own)| own == payer))
    }

    /// What the journal must still find nothing new under, in the step that begins the caller's run.
    pub fn claims(&self) -> SmallVec<[Claim; 2]> {
        let none = RunSet::default();
        let (runs, ReplyQuery { key: shared, arrived, safe, .. }) =
            (self.runs.as_ref().unwrap_or(&none), self.query);
        let mut claims = SmallVec::from_iter([runs.claim(self.key, arrived, None)]);
        // One of the payer's replicas may have begun it under the other of its two keys.
        if let Some((own, payer)) =
            self.own_key().zip(self.payer.as_ref()).filter(|_| !safe || self.audience != Audience::Payer)
        {
            let payer = Some(payer.1.clone()).filter(|_| !self.has_assumed());
            claims.push(runs.claim(if self.key == own { shared } else { own }, arrived, payer));
        }
        claims.iter_mut().for_each(|claim: &mut Claim| claim.seen.extend_from_slice(&self.bypassed));
        claims
    }
}

fn lookup_of(stored: Stored) -> Result<Lookup<Arc<Reply>>, EngineError> {
    match stored {
        Stored::Reply(reply) => Ok(Lookup::Answered(reply)),
        Stored::Busy => Ok(Lookup::InProgress),
        Stored::Paid(run) => Ok(Lookup::Paid(run)),
        Stored::Nothing => Ok(Lookup::New),
        Stored::Refused(failure) => Err(failure),
    }
}
