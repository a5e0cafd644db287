//! Reading a reply within the size limit: undoing its compression, and masking a target's credential.

use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use async_compression::tokio::bufread::{
    BrotliDecoder, DeflateDecoder, GzipDecoder, ZlibDecoder, ZstdDecoder,
};
use async_compression::zstd::DParameter;
use bytes::Bytes;
use futures_util::stream;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING};
use http::response::Parts;
use http::{HeaderMap, Response};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use hyper::ext::ReasonPhrase;
use tokio::io::{AsyncBufRead, AsyncRead, AsyncReadExt};
use tokio_util::io::StreamReader;
use tollmesh_core::reply::{Answer, Headers};
use tollmesh_core::targets::{Redactor, StreamRedactor, is_searchable_type};
use tollmesh_engine::{FetchError, Gate, Head, MemoryPermit, ReplyBuffer, SMALL_REPLY_BYTES};
use tollmesh_store::off_runtime;

use super::describe::describe;
use super::meter::SharedMeter;

const SHORT_BYTES_MAX: u64 = 64 * 1024;
const CODINGS_MAX: usize = 3;
/// How far a decoder's input may run ahead of its output. Empty blocks would otherwise take seconds, and yield nothing.
const IDLE_INPUT_MAX: usize = 512 * 1024;
/// 8 MiB, the most that HTTP lets a zstd frame ask of its reader.
const ZSTD_WINDOW_LOG: u32 = 23;

#[derive(Clone, Copy)]
pub(super) struct Reading<'a> {
    /// In bytes, decompressed.
    pub limit: u64,
    pub redactor: Option<&'a Redactor>,
    pub meter: SharedMeter<'a>,
    /// Whether compression is undone.
    pub decodes: bool,
}

/// Whether a reply is a series of events, each of which its caller wants at once.
pub(crate) fn is_event_stream(headers: &Headers) -> bool {
    let kind = String::from_utf8_lossy(headers.get("content-type").unwrap_or_default()).to_lowercase();
    ["text/event-stream", "ndjson", "jsonl", "json-seq", "multipart/x-mixed-replace"]
        .iter()
        .any(|name| kind.contains(name))
}

/// A short reply costs less if it is read whole, and sent in one write.
pub(super) fn is_worth_streaming(head: &Head) -> bool {
    head.length.is_none_or(|length| length > SHORT_BYTES_MAX) || is_event_stream(&head.headers)
}

/// A reply that has all arrived, and of which some may be on disk.
pub(super) struct Received {
    head: Parts,
    body: ReplyBuffer,
    /// Whether it was masked and passed on as it came, so that nothing more may be done to it.
    was_streamed: bool,
}

impl Received {
    pub fn streamed(head: Parts, body: ReplyBuffer) -> Self {
        Self { head, body, was_streamed: true }
    }

    /// It may wait for memory, so no deadline may run meanwhile.
    pub async fn finish(
        self,
        Reading { limit, redactor, meter, decodes }: Reading<'_>,
        memory: &mut MemoryPermit,
    ) -> Result<Answer, FetchError> {
        let Self { mut head, body, was_streamed } = self;
        let mut body = body.finish(memory).await?;
        if decodes && !was_streamed && !body.is_empty() && head.headers.contains_key(CONTENT_ENCODING) {
            let listed =
                head.headers.get_all(CONTENT_ENCODING).iter().map(|value| value.to_str().unwrap_or("?"));
            let codings: Vec<String> =
                listed.flat_map(|list| list.split(',')).map(|name| name.trim().to_lowercase()).collect();
            if let Some(decoded) = Box::pin(decode(body.clone(), &codings, limit, memory)).await? {
                body = decoded;
                head.headers.remove(CONTENT_ENCODING);
                head.headers.remove(CONTENT_LENGTH);
            }
        }
        if !was_streamed {
            body = off_runtime(body.len(), || meter.push_whole(body));
        }
        if let Some(redactor) = redactor.filter(|_| !was_streamed && !body.is_empty()) {
            body = off_runtime(body.len(), || masked(body, &head.headers, redactor))?;
        }
        let reason =
            head.extensions.get::<ReasonPhrase>().map(|reason| String::from_utf8_lossy(reason.as_bytes()));
        let reason = reason.filter(|reason| !reason.is_empty()).map(|reason| match redactor {
            Some(redactor) => redactor.mask_text(&reason).into(),
            None => Box::from(reason),
        });
        Ok(Answer { status: head.status.as_u16(), reason, headers: Headers::of(&head.headers), body })
    }
}

/// With a `gate`, a successful reply that needs no decoding is fed to callers as it comes.
pub(super) async fn receive(
    response: Response<Incoming>,
    Reading { limit, redactor, meter, .. }: Reading<'_>,
    gate: Option<&mut (dyn Gate + '_)>,
    memory: &mut MemoryPermit,
    delivered: &mut bool,
) -> Result<Received, FetchError> {
    let (mut head, mut incoming) = response.into_parts();
    if incoming.size_hint().lower() > limit {
        return Err(Box::pin(too_large(incoming, meter)).await);
    }
    let is_plain = || head.headers.get_all(CONTENT_ENCODING).iter().all(|coding| coding == "identity");
    let may_be_shown = |headers: &HeaderMap| redactor.is_none() || is_searchable(headers);
    let can_stream = |_: &_| !incoming.is_end_stream() && is_plain() && may_be_shown(&head.headers);
    let feed = gate.filter(can_stream).and_then(|gate| {
        head.headers.remove(CONTENT_ENCODING);
        gate.feed(Head::of_stream(head.status, Headers::of(&head.headers), meter.length_of(&incoming))?)
    });
    let was_streamed = feed.is_some();
    let mut masking = redactor.filter(|_| was_streamed).map(Redactor::stream);
    let (mut body, mut size) = (ReplyBuffer::new(feed), 0);
    while !incoming.is_end_stream()
        && let Some(frame) = incoming.frame().await
    {
        let frame = frame.map_err(|error| FetchError::Broken(describe(&error)))?;
        let Some(mut piece) = meter.data_of(frame) else { continue };
        size += piece.len() as u64;
        if size > limit {
            meter.push(piece);
            return Err(Box::pin(too_large(incoming, meter)).await);
        }
        if was_streamed {
            piece = meter.push(piece);
        }
        if let Some(masking) = &mut masking {
            piece = masking.push(&piece).into();
        }
        body.push(piece, memory).await?;
        *delivered |= body.has_fed();
    }
    if was_streamed {
        body.push(held_back(meter, masking), memory).await?;
    }
    Ok(Received { head, body, was_streamed })
}

/// A model has run whether or not its reply fits, so its usage, which comes last, is still read and charged.
async fn too_large(mut incoming: Incoming, meter: SharedMeter<'_>) -> FetchError {
    if !meter.needs_plain_body() {
        return FetchError::TooLarge;
    }
    while meter.needs_rest()
        && let Some(Ok(frame)) = incoming.frame().await
    {
        meter.push(meter.data_of(frame).unwrap_or_default());
    }
    FetchError::CutShort
}

/// The end of a streamed body, which its meter or its redactor has not passed on yet.
pub(super) fn held_back(meter: SharedMeter<'_>, masking: Option<StreamRedactor<'_>>) -> Bytes {
    let rest = meter.finish();
    let Some(mut masking) = masking else { return rest };
    [masking.push(&rest), masking.finish()].concat().into()
}

/// Whether a secret would be found in a body that has these headers. A coding that was undone is no longer
/// among them.
pub(super) fn is_searchable(headers: &HeaderMap) -> bool {
    let is_only = |name, coding: &str| {
        headers.get_all(name).iter().all(|value| value.as_bytes().eq_ignore_ascii_case(coding.as_bytes()))
    };
    is_only(CONTENT_ENCODING, "identity")
        && is_only(TRANSFER_ENCODING, "chunked")
        && headers.get_all(CONTENT_TYPE).iter().all(|value| is_searchable_type(value.as_bytes()))
}

/// A body that cannot be searched is withheld, because a buyer may be able to decode what we could not.
fn masked(body: Bytes, headers: &HeaderMap, redactor: &Redactor) -> Result<Bytes, FetchError> {
    if !is_searchable(headers) {
        let why = "its compression or charset cannot be searched for the target's credential";
        tracing::warn!("a target's reply was withheld: {why}");
        return Err(FetchError::Broken(why.into()));
    }
    let mut body = Vec::from(body);
    redactor.mask(&mut body);
    Ok(body.into())
}

/// `None` if a coding is unknown or its data is bad: the body then stays as it came.
async fn decode(
    mut body: Bytes,
    codings: &[String],
    limit: u64,
    memory: &mut MemoryPermit,
) -> Result<Option<Bytes>, FetchError> {
    if codings.len() > CODINGS_MAX {
        return Ok(None);
    }
    for coding in codings.iter().rev().filter(|coding| !matches!(coding.as_str(), "" | "identity")) {
        let (held_before, short) = (memory.size(), limit.min(SMALL_REPLY_BYTES as u64));
        let mut plain =
            inflate(coding, &body, if memory.is_overdrawn() { limit } else { short }, memory).await;
        // The turn lasts until the reply has its memory. Those behind it stay compressed, and so cannot fill the spool.
        let mut _turn = None;
        if matches!(plain, Err(FetchError::TooLarge)) && short < limit && !memory.is_overdrawn() {
            memory.shrink_to(held_before);
            _turn = Some(memory.turn_to_decode().await);
            plain = inflate(coding, &body, limit, memory).await;
        }
        let Some(plain) = plain? else { return Ok(None) };
        body = plain.finish(memory).await?;
    }
    Ok(Some(body))
}

async fn inflate(
    coding: &str,
    body: &[u8],
    limit: u64,
    memory: &mut MemoryPermit,
) -> Result<Option<ReplyBuffer>, FetchError> {
    let allowance = AtomicUsize::new(IDLE_INPUT_MAX);
    let pieces = body.chunks(16 * 1024).map(|piece| {
        let left = allowance.load(Relaxed).checked_sub(piece.len()).ok_or(io::ErrorKind::InvalidData)?;
        allowance.store(left, Relaxed);
        Ok::<_, io::Error>(piece)
    });
    let Some(mut decoder) = decoder(coding, body, StreamReader::new(stream::iter(pieces))) else {
        return Ok(None);
    };
    let (mut plain, mut piece) = (ReplyBuffer::default(), vec![0; 64 * 1024]);
    loop {
        let Ok(count) = decoder.read(&mut piece).await else { return Ok(None) };
        if count == 0 {
            return Ok(Some(plain));
        }
        if (plain.size() + count) as u64 > limit {
            return Err(FetchError::TooLarge);
        }
        allowance.store((allowance.load(Relaxed) + 2 * count).min(IDLE_INPUT_MAX), Relaxed);
        plain.push(Bytes::copy_from_slice(&piece[..count]), memory).await?;
        if plain.size() > SMALL_REPLY_BYTES {
            tokio::task::yield_now().await;
        }
    }
}

fn decoder<'a>(
    coding: &str,
    start: &[u8],
    bytes: impl AsyncBufRead + Send + Unpin + 'a,
) -> Option<Box<dyn AsyncRead + Send + Unpin + 'a>> {
    // `deflate` means zlib, but some servers send the bare stream.
    let is_zlib = matches!(*start, [first, second, ..] if first & 0x0F == 8 && u16::from_be_bytes([first, second]) % 31 == 0);
    Some(match coding {
        "gzip" | "x-gzip" => {
            let mut decoder = GzipDecoder::new(bytes);
            decoder.multiple_members(true);
            Box::new(decoder)
        }
        "zstd" => {
            let mut decoder = ZstdDecoder::with_params(bytes, &[DParameter::window_log_max(ZSTD_WINDOW_LOG)]);
            decoder.multiple_members(true);
            Box::new(decoder)
        }
        "deflate" if is_zlib => Box::new(ZlibDecoder::new(bytes)),
        "deflate" => Box::new(DeflateDecoder::new(bytes)),
        "br" => Box::new(BrotliDecoder::new(bytes)),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use async_compression::tokio::bufread::GzipEncoder;
    use tollmesh_core::limits::Limits;
    use tollmesh_core::shares::CallerId;
    use tollmesh_engine::MemoryBudget;

    use super::*;

    async fn gzip(plain: &[u8]) -> Vec<u8> {
        let mut packed = Vec::new();
        GzipEncoder::new(plain).read_to_end(&mut packed).await.unwrap();
        packed
    }

    #[tokio::test]
    async fn replies_that_wait_for_memory_stay_compressed() {
        const SIZE: usize = 1 << 20;
        let limits = Limits { in_flight_size: SIZE as u64, ..Limits::default() };
        let (budget, packed) = (MemoryBudget::new(&limits, std::env::temp_dir()), gzip(&vec![0; SIZE]).await);
        let decoded = async || {
            let mut memory = budget.permit(CallerId::of("payer"));
            decode(packed.clone().into(), &["gzip".into()], 1 << 30, &mut memory).await.ok().unwrap();
            memory
        };
        let first = decoded().await;
        assert!(first.is_overdrawn());
        let mut others =
            Box::pin(futures_util::future::join_all([(); 5].map(async |()| drop(decoded().await))));
        assert!(tokio::time::timeout(std::time::Duration::from_secs(1), &mut others).await.is_err());
        assert!(budget.spool.used() <= SIZE as u64);
        drop(first);
        others.await;
    }

    #[tokio::test]
    async fn noise_is_decoded_and_a_megabyte_of_empty_members_is_given_up() {
        let mut memory = MemoryBudget::new(&Limits::default(), std::env::temp_dir()).permit(CallerId::MANY);
        let mut decoded = async |body: Vec<u8>| {
            decode(body.into(), &["gzip".into()], 1 << 30, &mut memory).await.ok().unwrap()
        };
        let noise: Vec<u8> = (0..1_500_000).map(|_| rand::random()).collect();
        assert_eq!(decoded(gzip(&noise).await).await, Some(noise.into()));
        assert_eq!(decoded(gzip(b"").await.repeat(50_000)).await, None);
    }
}
