//! A job and its outcome. Each is one message: a short head, and then a body that is never copied
//! into it.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, StatusCode};
use serde::{Deserialize, Serialize};
use tollmesh_core::guard::Guard;
use tollmesh_core::outbound::headers::is_hop_by_hop;
use tollmesh_core::outbound::{Outbound, Schemes, UpstreamUrl};
use tollmesh_core::reply::{Answer, Headers};

use crate::message::{MalformedMessage, encode};

/// Above the largest head that a node accepts of an upstream.
pub const HEAD_BYTES_MAX: usize = 256 * 1024;
/// The status of a report whose body is sent as it comes. Four bytes before its head give that head's size,
/// and a reset says that the body broke off.
pub const STREAMED: StatusCode = StatusCode::PARTIAL_CONTENT;
const HEADERS_MAX: usize = 4096;
const REASON_BYTES_MAX: usize = 1000;

/// A request, with the bounds within which its coordinator waits for it.
pub struct Assignment {
    pub id: u64,
    pub timeout: Duration,
    pub reply_size: u64,
    /// Whether the report may be [`STREAMED`].
    pub streams: bool,
}

#[derive(Serialize, Deserialize)]
struct Head<'a> {
    id: u64,
    timeout_millis: u64,
    reply_size: u64,
    streams: bool,
    method: &'a str,
    url: &'a str,
    #[serde(borrow)]
    headers: Vec<(&'a str, &'a [u8])>,
}

impl Assignment {
    /// The request's body follows it.
    pub fn head(&self, outbound: &Outbound) -> Vec<u8> {
        encode(&Head {
            id: self.id,
            timeout_millis: self.timeout.as_millis().try_into().unwrap_or(u64::MAX),
            reply_size: self.reply_size,
            streams: self.streams,
            method: outbound.method.as_str(),
            url: &outbound.target.to_string(),
            headers: outbound.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes())).collect(),
        })
    }

    /// With the request, or why the node declines it: its own guard applies, whatever its coordinator's allowed.
    pub fn read(message: &Bytes, guard: Guard) -> Result<(Self, Result<Outbound, String>), MalformedMessage> {
        let malformed = MalformedMessage("the job cannot be read");
        let (head, body) = postcard::take_from_bytes::<Head<'_>>(message).map_err(|_| malformed)?;
        let header = |(name, value): &(&str, &[u8])| {
            Some((HeaderName::try_from(*name).ok()?, HeaderValue::from_bytes(value).ok()?))
        };
        let method = Method::try_from(head.method).map_err(|_| malformed)?;
        let headers = head.headers.iter().map(header).collect::<Option<_>>().ok_or(malformed)?;
        let outbound = UpstreamUrl::parse("the URL", head.url, Schemes::Http, guard)
            .map(|(target, _)| Outbound { method, target, headers, body: message.slice_ref(body) })
            .map_err(|error| error.to_string());
        let timeout = Duration::from_millis(head.timeout_millis);
        Ok((Self { id: head.id, timeout, reply_size: head.reply_size, streams: head.streams }, outbound))
    }
}

/// What a node says became of a job.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Report {
    Answered(#[serde(with = "without_body")] Answer),
    /// It would not take the job, and sent nothing.
    Declined(String),
    Unreachable(String),
    ConnectTimeout,
    Broken(String),
    Timeout,
    TooLarge,
}

impl Report {
    /// The head and the body.
    pub fn write(self, job: u64) -> (Vec<u8>, Bytes) {
        let head = encode(&(job, &self));
        (head, if let Self::Answered(answer) = self { answer.body } else { Bytes::new() })
    }

    /// Accepts only what an upstream could have caused an honest node to say.
    pub fn read(message: &Bytes, job: &Assignment) -> Result<Self, MalformedMessage> {
        let head = &message[..message.len().min(HEAD_BYTES_MAX)];
        let ((id, mut report), rest) = postcard::take_from_bytes::<(u64, Self)>(head)
            .map_err(|_| MalformedMessage("its report cannot be read"))?;
        if id != job.id {
            return Err(MalformedMessage("it answered a job that it was not given"));
        }
        match &mut report {
            Self::Answered(answer) => {
                answer.body = message.slice(head.len() - rest.len()..);
                if answer.body.len() as u64 > job.reply_size {
                    return Err(MalformedMessage("its reply is over the limit"));
                }
                if !(100..=999).contains(&answer.status) || !is_well_formed(&answer.headers) {
                    return Err(MalformedMessage("its reply is not HTTP"));
                }
            }
            Self::Declined(why) | Self::Unreachable(why) | Self::Broken(why) => {
                why.truncate(why.floor_char_boundary(REASON_BYTES_MAX));
            }
            Self::ConnectTimeout | Self::Timeout | Self::TooLarge => {}
        }
        Ok(report)
    }
}

/// The rules on cookies and on framing know a header only by its lower-case name.
fn is_well_formed(headers: &Headers) -> bool {
    let is_name = |name: &str| name.bytes().all(|byte| byte.is_ascii_graphic() && !byte.is_ascii_uppercase());
    headers
        .iter()
        .enumerate()
        .all(|(index, (name, _))| index < HEADERS_MAX && is_name(name) && !is_hop_by_hop(name))
}

mod without_body {
    use serde::{Deserializer, Serializer};

    use super::{Answer, Bytes, Deserialize, Serialize};

    pub fn serialize<S: Serializer>(answer: &Answer, serializer: S) -> Result<S::Ok, S::Error> {
        (answer.status, &answer.reason, &answer.headers).serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Answer, D::Error> {
        let (status, reason, headers) = Deserialize::deserialize(deserializer)?;
        Ok(Answer { status, reason, headers, body: Bytes::new() })
    }
}
