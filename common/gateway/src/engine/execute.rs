//! Executing a run that is paid for, and recording what came of it.

use std::time::Duration;

use async_trait::async_trait;
use tollmesh_core::reply::Outcome;
use tollmesh_core::request::{Form, ProxyRequest};
use tollmesh_core::run::{Event, Run, RunId, Service};
use tollmesh_core::time::Timestamp;
use tollmesh_store::cache::Shelf;
use tollmesh_store::journal::{Hold, StepError};

use super::flights::Landing;
use super::{Engine, Feed, FetchError, Gate, Head, resend};
use crate::budget::Room;
use crate::failure::Failure;

/// Every read's reply is kept this long, for callers who arrived in time and were slow to join.
const STRAGGLERS: Duration = Duration::from_secs(2);

struct RunGate<'a> {
    engine: &'a Engine,
    hold: &'a Hold,
    request: &'a ProxyRequest,
    is_open: bool,
}

#[async_trait]
impl Gate for RunGate<'_> {
    async fn open(&mut self) -> Result<(), FetchError> {
        if !self.is_open {
            let wanted = &self.request.wanted;
            let (event, now) = (Event::Connected { content: wanted.content() }, self.engine.now());
            if !wanted.safe {
                let is_resent = wanted.service == Service::Resent;
                let edits =
                    if is_resent { resend::keeping(self.hold.id(), self.request) } else { Vec::new() };
                self.hold.commit(event, None, edits, now).await.map_err(|_| FetchError::Stopped)?;
            // A read that is run again is `Done` already, and has no connection to record.
            } else if let Err(StepError::Journal(_)) = self.hold.step(event, None, now) {
                return Err(FetchError::Stopped);
            }
            self.is_open = true;
        }
        Ok(())
    }

    fn run(&self) -> Option<RunId> {
        Some(self.hold.id())
    }

    fn streams(&self) -> bool {
        match self.request.wanted.service {
            Service::Proxy => self.request.wanted.form == Form::Stream,
            Service::Target => true,
            Service::Resent => false,
        }
    }

    fn feed(&mut self, head: Head) -> Option<Feed> {
        self.engine.flights.go_live(self.request, head)
    }
}

impl Engine {
    /// `shelf` is what the cache has under the key. A payment can ask for its reply until `owed_until`.
    pub(super) async fn execute(
        &self,
        hold: Hold,
        request: &ProxyRequest,
        shelf: Shelf,
        owed_until: Option<Timestamp>,
        room: &mut Room,
    ) -> Landing {
        let wanted = &request.wanted;
        let mut gate = RunGate { engine: self, hold: &hold, request, is_open: false };
        let fetched = match wanted.service {
            Service::Proxy => self.executor.execute(&request.job, &mut gate, room).await,
            Service::Target => self.targets.execute(&request.job, &mut gate, room).await,
            Service::Resent => {
                let begun = self.journal.run(hold.id())?.filter(Run::is_unanswered);
                gate.is_open = begun.is_some();
                Box::pin(self.resend(begun, request, &mut gate, room)).await?
            }
        };
        let is_target = wanted.service != Service::Proxy;
        let (outcome, earner) = match fetched {
            Ok(fetched) => {
                let earner = fetched.earner;
                (fetched.into_outcome(request), earner)
            }
            Err(FetchError::TooLarge) => (Outcome::TooLarge, None),
            Err(error) if wanted.safe && is_target && !error.sent_nothing() => (Outcome::Unknown, None),
            Err(error) if !wanted.safe && gate.is_open && !error.sent_nothing() => (Outcome::Unknown, None),
            Err(error) => {
                if !wanted.safe && gate.is_open {
                    hold.commit(Event::NeverConnected, None, Vec::new(), self.now()).await?;
                } else if wanted.safe && !error.sent_nothing() {
                    let _ = gate.open().await;
                }
                return Err(self.failure_of(error));
            }
        };

        let now = self.now();
        let cached = shelf.replies.iter().map(|reply| reply.recorded.life);
        let (reply, commit) = hold.reply(outcome, (wanted.safe, wanted.content()), cached, earner, now)?;
        match commit {
            Some(commit) => {
                commit.await?;
                self.cache.put_copy(reply.clone(), owed_until);
            }
            None => {
                // A target's read that has no reply on the disk is credited, so nobody sees its end before.
                if is_target {
                    self.journal.commit().await?;
                }
                self.cache.put(&wanted.key, shelf, reply.clone(), owed_until.max(Some(now + STRAGGLERS)));
            }
        }
        Ok(reply)
    }

    pub(super) fn failure_of(&self, error: FetchError) -> Failure {
        match error {
            FetchError::Unreachable(why) => Failure::Unreachable(why),
            FetchError::Broken(why) => Failure::UpstreamFailed(why),
            FetchError::ConnectTimeout | FetchError::Timeout => Failure::UpstreamTimeout,
            FetchError::TooLarge => Failure::ReplyTooLarge,
            FetchError::Stopped => self.journal.failure().map_or(Failure::Internal, Failure::Journal),
        }
    }
}
