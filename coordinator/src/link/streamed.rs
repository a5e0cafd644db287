//! A job whose reply is wanted as it comes.

use bytes::Bytes;
use h2::RecvStream;
use http::{Method, StatusCode};
use tokio::time::{Instant, timeout_at};
use tollmesh_core::outbound::Outbound;
use tollmesh_core::reply::Answer;
use tollmesh_core::run::RunId;
use tollmesh_engine::{Gate, Head, MemoryPermit, ReplyBuffer};
use tollmesh_link::{Assignment, HEAD_BYTES_MAX, Report, STREAMED, StreamError, next_piece, send_message};

use super::{LATE, Link, LinkError, TRANSIT, failed, fill, lost};

impl Link {
    /// Once callers have seen a head, any failure is reported as a broken reply, which is tried nowhere else.
    pub async fn run_streamed(
        &self,
        job: &Assignment,
        run: RunId,
        outbound: &Outbound,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> Result<Report, LinkError> {
        let (response, mut stream) = self.open(self.job_uri.clone(), Some(run)).ok_or(LinkError::Unsent)?;
        let (deadline, mut whole) = (Instant::now() + job.timeout + TRANSIT, ReplyBuffer::default());
        let opening = async {
            let _ = send_message(&mut stream, job.head(outbound), outbound.body.clone()).await;
            let (head, mut body) = response.await.map_err(lost)?.into_parts();
            if head.status != STREAMED {
                return fill(&mut whole, body, job.reply_size + HEAD_BYTES_MAX as u64, memory)
                    .await
                    .map(|()| None);
            }
            let (message, rest) = receive_head(&mut body).await.map_err(failed)?;
            Ok(Some((message, (rest, body))))
        };
        let (message, more) = match timeout_at(deadline, opening).await.map_err(|_| failed(LATE))?? {
            Some((message, more)) => (message, Some(more)),
            None => (whole.finish(memory).await.map_err(failed)?, None),
        };
        let (mut answer, (first, body)) = match (Report::read(&message, job).map_err(failed)?, more) {
            (report, None) => return Ok(report),
            (Report::Answered(answer), Some(more)) => (answer, more),
            (_, Some(_)) => return Err(failed("it streamed what is no reply")),
        };
        let head =
            head_of(&answer, outbound).ok_or_else(|| failed("it streamed a reply that has no body"))?;
        let length = head.length;
        let feed = gate.feed(head).ok_or_else(|| failed("it streamed a reply that nobody follows"))?;
        let limit = length.map_or(job.reply_size, |length| length.min(job.reply_size));
        let mut buffer = ReplyBuffer::new(Some(feed));
        let pumping = async {
            let left = limit.checked_sub(first.len() as u64)?;
            buffer.push(first, memory).await.ok()?;
            fill(&mut buffer, body, left, memory).await.ok()
        };
        let has_ended = timeout_at(deadline, pumping).await.is_ok_and(|ended| ended.is_some());
        let is_whole = has_ended && length.is_none_or(|length| length == buffer.size() as u64);
        let body = if is_whole { buffer.finish(memory).await.ok() } else { None };
        let Some(body) = body else {
            return Ok(Report::Broken(format!("its stream through node {} broke off", self.id)));
        };
        answer.body = body;
        Ok(Report::Answered(answer))
    }
}

fn head_of(answer: &Answer, outbound: &Outbound) -> Option<Head> {
    let stated = answer.headers.get("content-length");
    let length = stated.and_then(|length| str::from_utf8(length).ok()?.trim().parse().ok());
    let status = StatusCode::from_u16(answer.status).ok().filter(|_| outbound.method != Method::HEAD)?;
    Head::of_stream(status, answer.headers.clone(), length)
}

/// The report's head, and what came of the body with it.
async fn receive_head(body: &mut RecvStream) -> Result<(Bytes, Bytes), StreamError> {
    let mut read = Vec::new();
    loop {
        if let Some((size, rest)) = read.split_first_chunk() {
            let size = u32::from_be_bytes(*size) as usize;
            if size > HEAD_BYTES_MAX {
                return Err(StreamError::TooLong);
            }
            if let Some((head, rest)) = rest.split_at_checked(size) {
                return Ok((Bytes::copy_from_slice(head), Bytes::copy_from_slice(rest)));
            }
        }
        read.extend(next_piece(body, &mut { u64::MAX }).await?.ok_or(StreamError::Lost)?);
    }
}
