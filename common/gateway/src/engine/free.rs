//! A target's free route. It has no run and keeps nothing, and callers share only a request in flight.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tollmesh_core::reply::{Life, Outcome, Recorded, Reply};
use tollmesh_core::request::ProxyRequest;
use tollmesh_core::run::{RequestOrder, RunId};

use super::feed::{Feed, Head};
use super::flights::{Landing, Lead};
use super::proxy::RUN_BYTES;
use super::{Engine, FetchError, Gate, Served};
use crate::budget::Room;
use crate::failure::Failure;

const LOOK_EVERY: Duration = Duration::from_secs(1);

struct FreeGate<'a>(&'a Engine, &'a ProxyRequest);

#[async_trait]
impl Gate for FreeGate<'_> {
    async fn open(&mut self) -> Result<(), FetchError> {
        Ok(())
    }

    fn streams(&self) -> bool {
        true
    }

    fn feed(&mut self, head: Head) -> Option<Feed> {
        self.0.flights.go_live(self.1, head)
    }
}

impl Engine {
    pub async fn give(self: &Arc<Self>, request: ProxyRequest, mut room: Room) -> Result<Served, Failure> {
        self.targets.admit(&request.job).await?;
        let lead = loop {
            match Lead::take(self, &request.wanted) {
                Ok(lead) => break lead,
                Err(waiting) => {
                    if let Ok(given) = waiting.await {
                        return Served::shared(given?, &request.wanted);
                    }
                }
            }
        };
        room.take(RUN_BYTES)?;
        let waiting = self.flights.join(&request.wanted).ok_or(Failure::Internal)?;
        tokio::spawn(lead.give(request, room.unpaid()));
        Ok(Served { given: waiting.await.map_err(|_| Failure::Internal)??, cached: false })
    }

    async fn fetch_free(&self, request: &ProxyRequest, room: &mut Room) -> Landing {
        let ProxyRequest { job, wanted, .. } = request;
        let outcome = match self.targets.execute(job, &mut FreeGate(self, request), room).await {
            Ok(fetched) => fetched.into_outcome(request),
            Err(FetchError::TooLarge) => Outcome::TooLarge,
            Err(error) if !wanted.safe && !error.sent_nothing() => Outcome::Unknown,
            Err(error) => return Err(self.failure_of(error)),
        };
        let life = Life::of(&outcome, &RequestOrder::of(wanted), self.now());
        Ok(Arc::new(Reply::new(Recorded { run: RunId::default(), life, content: wanted.content(), outcome })))
    }
}

impl Lead {
    /// A read that nobody paid for and nobody waits for is dropped, so that it ties up nothing.
    async fn give(mut self, request: ProxyRequest, mut room: Room) {
        let engine = &self.engine;
        let deserted = async {
            while !engine.flights.desert(&request.wanted.key) {
                tokio::time::sleep(LOOK_EVERY).await;
            }
        };
        self.landing = tokio::select! {
            landing = engine.fetch_free(&request, &mut room) => Some(landing),
            () = deserted, if request.wanted.safe => None,
        };
    }
}
