//! A job whose reply is wanted as it comes.

use bytes::Bytes;
use h2::RecvStream;
use http::{Method, StatusCode};
use tokio::time::{Instant, timeout_at};
use tollmesh_core::outbound::Outbound;
use tollmesh_core::reply::Answer;
use tollmesh_engine::{Feed, Gate, Head, MemoryPermit};
use tollmesh_link::{Assignment, HEAD_BYTES_MAX, Report, STREAMED};
use tollmesh_link::{StreamError, receive, send_message};

use super::{LATE, Link, LinkError, TRANSIT};

fn failed(why: impl ToString) -> LinkError {
    LinkError::Failed(why.to_string())
}

impl Link {
    /// Once callers have seen a head, any failure is reported as a broken reply, which is tried nowhere else.
    pub async fn run_streamed(
        &self,
        job: &Assignment,
        outbound: &Outbound,
        gate: &mut dyn Gate,
        memory: &mut MemoryPermit,
    ) -> Result<Report, LinkError> {
        let (response, mut stream) = self.open(self.job_uri.clone()).ok_or(LinkError::Unsent)?;
        let (deadline, permits) =
            (Instant::now() + job.timeout + TRANSIT, &mut [&mut self.budget.permit(), memory]);
        let opening = async {
            let _ = send_message(&mut stream, job.head(outbound), outbound.body.clone()).await;
            let (head, mut body) = response.await?.into_parts();
            if head.status != STREAMED {
                return Ok((receive(body, job.reply_size + HEAD_BYTES_MAX as u64, permits).await?, None));
            }
            let (message, rest) = receive_head(&mut body).await?;
            Ok::<_, StreamError>((message, Some((rest, body))))
        };
        let (message, more) =
            timeout_at(deadline, opening).await.map_err(|_| failed(LATE))?.map_err(failed)?;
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
        let pumped = timeout_at(deadline, pump(first, body, &feed, limit, permits)).await;
        answer.body = feed.seal();
        if !matches!(pumped, Ok(Ok(()))) || length.is_some_and(|length| length != answer.body.len() as u64) {
            return Ok(Report::Broken(format!("its stream through node {} broke off", self.id)));
        }
        Ok(Report::Answered(answer))
    }
}

fn head_of(answer: &Answer, outbound: &Outbound) -> Option<Head> {
    let stated = answer.headers.get("content-length");
    let length = stated.and_then(|length| str::from_utf8(length).ok()?.trim().parse().ok());
    let status = StatusCode::from_u16(answer.status).ok().filter(|_| outbound.method != Method::HEAD)?;
    Head::of_stream(status, answer.headers.clone(), length)
}

async fn next(body: &mut RecvStream) -> Result<Option<Bytes>, StreamError> {
    let Some(piece) = body.data().await.transpose()? else { return Ok(None) };
    body.flow_control().release_capacity(piece.len())?;
    Ok(Some(piece))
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
        read.extend(next(body).await?.ok_or(StreamError::Lost)?);
    }
}

async fn pump(
    mut piece: Bytes,
    mut body: RecvStream,
    feed: &Feed,
    mut left: u64,
    permits: &mut [&mut MemoryPermit],
) -> Result<(), StreamError> {
    loop {
        left = left.checked_sub(piece.len() as u64).ok_or(StreamError::TooLong)?;
        for memory in &mut *permits {
            memory.grow(piece.len()).await;
        }
        feed.append(&piece);
        match next(&mut body).await? {
            Some(more) => piece = more,
            None => return Ok(()),
        }
    }
}
