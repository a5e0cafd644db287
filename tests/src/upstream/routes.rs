//! What every upstream answers, by the first segment of the path.
//!
//! | Path | Answer |
//! |---|---|
//! | `/echo` | the request's body, under its content type |
//! | `/me` | the request's `authorization` and `cookie`, with two cookies that name the call |
//! | `/status/N` | the default body under that status |
//! | `/bytes/N` | that many bytes of text |
//! | `/slow/N` | the default answer after that many milliseconds |
//! | `/hops/N` | a 302 to `/hops/N-1`, and the default answer at 0 |
//! | `/half` | the start of a 200 with no stated length, then a broken connection or stream |
//! | `/hangup` | a broken connection or stream, with no answer |
//! | `/endless` | a 200 that trickles for ever |
//! | any other | `{"call": N, "target": …}`, where N counts all calls, so no two answers are alike |

use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use http::Response;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::Frame;
use serde_json::json;
use tokio::time::sleep;

use super::Seen;

pub type Body = UnsyncBoxBody<Bytes, io::Error>;

const JSON: (&str, &str) = ("content-type", "application/json");

/// A whole answer, for [`super::Upstream::route`].
pub fn response(status: u16, headers: &[(&str, impl AsRef<str>)], body: impl Into<Bytes>) -> Response<Body> {
    let mut head = Response::builder().status(status);
    for (name, value) in headers {
        head = head.header(*name, value.as_ref());
    }
    head.body(Full::new(body.into()).map_err(|never| match never {}).boxed_unsync()).expect("a valid head")
}

pub(crate) fn streamed(chunks: impl Stream<Item = io::Result<Bytes>> + Send + 'static) -> Response<Body> {
    Response::new(StreamBody::new(chunks.map_ok(Frame::data)).boxed_unsync())
}

pub(super) async fn built_in(seen: &Seen, call: usize) -> io::Result<Response<Body>> {
    let mut segments = seen.path().split('/').skip(1);
    let name = segments.next().unwrap_or_default();
    let number = segments.next().and_then(|segment| segment.parse::<u32>().ok());
    let default =
        |status| response(status, &[JSON], json!({"call": call, "target": seen.target}).to_string());
    Ok(match (name, number) {
        ("echo", _) => {
            let kind = seen.header("content-type").unwrap_or("text/plain");
            response(200, &[("content-type", kind)], seen.body.clone())
        }
        ("me", _) => {
            let body =
                json!({"authorization": seen.header("authorization"), "cookie": seen.header("cookie")});
            let session = format!("session={call}; Expires=Wed, 21 Oct 2099 07:28:00 GMT");
            response(200, &[JSON, ("set-cookie", &session), ("set-cookie", "theme=dark")], body.to_string())
        }
        ("status", Some(status)) => default(status.try_into().map_err(io::Error::other)?),
        ("bytes", Some(length)) => {
            response(200, &[("content-type", "text/plain")], vec![b'x'; length as usize])
        }
        ("slow", Some(milliseconds)) => {
            sleep(Duration::from_millis(milliseconds.into())).await;
            default(200)
        }
        ("hops", Some(left @ 1..)) => response(302, &[("location", format!("/hops/{}", left - 1))], ""),
        ("half", _) => {
            let start = stream::iter([Ok(Bytes::from_static(br#"{"items": [1, 2"#))]);
            streamed(start.chain(stream::once(async {
                // The pause makes the server send what it has before it breaks off.
                sleep(Duration::from_millis(50)).await;
                Err(io::ErrorKind::BrokenPipe.into())
            })))
        }
        ("hangup", _) => return Err(io::ErrorKind::ConnectionAborted.into()),
        ("endless", _) => streamed(stream::repeat(()).then(|()| async {
            sleep(Duration::from_millis(50)).await;
            Ok(Bytes::from_static(b"more\n"))
        })),
        _ => default(200),
    })
}
