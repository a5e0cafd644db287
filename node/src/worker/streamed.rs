//! Passing a reply to the coordinator as it comes.

use async_trait::async_trait;
use bytes::Bytes;
use http::{Response, StatusCode};
use tokio::sync::oneshot;
use tollmesh_core::outbound::Outbound;
use tollmesh_core::reply::Answer;
use tollmesh_core::run::RunId;
use tollmesh_engine::{Broken, Feed, FetchError, Follower, Gate, Head, MemoryPermit};
use tollmesh_link::{Assignment, Report, STREAMED};
use tollmesh_link::{StreamError, send};

use super::{Responder, Worker, respond};

/// Notes whether anything can have been sent, and starts the stream if one is wanted.
#[derive(Default)]
pub(super) struct StreamingGate {
    pub is_open: bool,
    wants: Option<oneshot::Sender<Follower>>,
    feed: Option<Feed>,
}

#[async_trait]
impl Gate for StreamingGate {
    async fn open(&mut self) -> Result<(), FetchError> {
        self.is_open = true;
        Ok(())
    }

    fn streams(&self) -> bool {
        self.wants.is_some()
    }

    fn feed(&mut self, head: Head) -> Option<Feed> {
        let feed = Feed::new(head);
        self.wants.take()?.send(feed.follow()).ok()?;
        Some(self.feed.insert(feed).clone())
    }
}

impl Worker {
    pub(super) async fn stream(
        &self,
        job: &Assignment,
        run: RunId,
        outbound: &Outbound,
        mut responder: Responder,
        memory: &mut MemoryPermit,
    ) -> Result<(), StreamError> {
        let (wants, following) = oneshot::channel();
        let running = async {
            let mut gate = StreamingGate { wants: Some(wants), ..StreamingGate::default() };
            let report = self.run(job, run, outbound, &mut gate, memory).await;
            if let Some(feed) = gate.feed {
                feed.end(if matches!(report, Report::Answered(_)) { Ok(()) } else { Err(Broken) });
            }
            report
        };
        let passing = async { Some(pass_on(following.await.ok()?, job.id, &mut responder).await) };
        match tokio::join!(running, passing) {
            (_, Some(passed)) => passed,
            (report, None) => {
                let (head, body) = report.write(job.id);
                respond(responder, StatusCode::OK, head, body).await
            }
        }
    }
}

/// A stream that is dropped before its end is reset, which is how the coordinator learns of a break.
async fn pass_on(mut follower: Follower, job: u64, responder: &mut Responder) -> Result<(), StreamError> {
    let Head { status, headers, length } = &*follower.head;
    let mut answer = Answer { status: *status, reason: None, headers: headers.clone(), body: Bytes::new() };
    if length.is_none() {
        answer.headers.remove("content-length");
    }
    let (head, _) = Report::Answered(answer).write(job);
    let mut response = Response::new(());
    *response.status_mut() = STREAMED;
    let mut stream = responder.send_response(response, false)?;
    send(&mut stream, [&(head.len() as u32).to_be_bytes(), &head[..]].concat().into()).await?;
    while let Some(piece) = follower.next().await.map_err(|Broken| StreamError::Lost)? {
        send(&mut stream, piece).await?;
    }
    Ok(stream.send_data(Bytes::new(), true)?)
}
