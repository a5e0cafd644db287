//! Requests in absolute form and `CONNECT` tunnels, which go on to the gateway's forward proxy with a balance's key.

use std::io;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::response::Response;
use futures_util::stream;
use http::header::{HOST, PROXY_AUTHORIZATION};
use http::request::Parts;
use http::{Method, StatusCode};
use http_body_util::BodyExt as _;
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt as _, AsyncWrite, AsyncWriteExt as _, split};
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tollmesh_core::outbound::headers::GATEWAY_ERROR;
use tollmesh_payments::client::{Charge, Client, Error, ForwardMeter};
use url::Url;

use super::charges::ChargeLog;
use super::dial::Dialer;
use super::relay::{self, Refusal};

/// Longer than a gateway waits for a silent upstream.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(660);
const BUFFER_BYTES: usize = 64 * 1024;
/// Far above any error of a gateway's.
const ERROR_BYTES_MAX: usize = 64 * 1024;

pub struct Forwarder<'a> {
    pub client: &'a Client,
    pub gateway: &'a Url,
    pub dialer: &'a Dialer,
    pub charges: &'a ChargeLog,
    pub stopping: &'a CancellationToken,
}

/// A program's request, and where its response goes.
pub struct Call {
    pub name: String,
    pub head: Parts,
    pub body: Bytes,
    pub answer: oneshot::Sender<Response>,
}

impl Forwarder<'_> {
    /// Returns when the last byte has passed, and shows the charge then.
    pub async fn serve(&self, mut call: Call) {
        let (mut meter, mut response) = match self.open(&call).await {
            Ok(opened) => opened,
            Err(refusal) => {
                self.charges.record(
                    &call.name,
                    refusal.status.as_u16(),
                    &refusal.charge,
                    Some(&refusal.message),
                );
                return drop(call.answer.send(refusal.into_response()));
            }
        };
        let status = response.status();
        let failure = match call.head.extensions.remove::<OnUpgrade>() {
            Some(program) if call.head.method == Method::CONNECT && status.is_success() => {
                let _ = call.answer.send(Response::default());
                let tunnel = tunnel(program, hyper::upgrade::on(&mut response), &mut meter);
                self.stopping.run_until_cancelled(tunnel).await.and_then(Result::err)
            }
            _ => download(response, call.answer, &mut meter, call.body.len()).await.err(),
        };
        let failure = failure.map(|error| format!("cut off: {}", Refusal::of(&error).message));
        self.charges.record(&call.name, status.as_u16(), &meter.charge(), failure.as_deref());
    }

    async fn open(&self, call: &Call) -> Result<(ForwardMeter<'_>, http::Response<Incoming>), Refusal> {
        let meter = self.client.forward_meter(self.gateway, call.head.method == Method::CONNECT).await;
        let mut meter = meter.map_err(|error| Refusal::of(&error))?;
        loop {
            if call.answer.is_closed() {
                return Err(Refusal::new(StatusCode::BAD_REQUEST, "invalid_request", "the caller left"));
            }
            let sender = self.dialer.connect().await;
            let mut sender = sender.map_err(|error| Refusal::of(&Error::Unreachable(error.to_string())))?;
            let mut request = request_for(&call.head, call.body.clone());
            request.headers_mut().insert(PROXY_AUTHORIZATION, meter.authorization().await);
            let Ok(Ok(response)) = timeout(ANSWER_TIMEOUT, sender.send_request(request)).await else {
                let lost =
                    Refusal::new(StatusCode::BAD_GATEWAY, "answer_lost", "no answer came from the gateway");
                return Err(Refusal { charge: meter.charge(), ..lost });
            };
            if meter
                .answered(response.status(), response.headers())
                .await
                .map_err(|error| Refusal::of(&error))?
            {
                continue;
            }
            return match response.headers().contains_key(GATEWAY_ERROR) {
                true => Err(gateway_refusal(response, meter.charge()).await),
                false => Ok((meter, response)),
            };
        }
    }
}

fn request_for(head: &Parts, body: Bytes) -> http::Request<Body> {
    let mut request = http::Request::new(body.into());
    (*request.method_mut(), *request.uri_mut()) = (head.method.clone(), head.uri.clone());
    *request.headers_mut() = relay::forwarded_headers(&head.headers);
    let host =
        head.uri.authority().and_then(|authority| authority.as_str().rsplit('@').next()?.try_into().ok());
    request.headers_mut().extend(host.map(|host| (HOST, host)));
    request
}

async fn gateway_refusal(response: http::Response<Incoming>, charge: Charge) -> Refusal {
    let (head, body) = response.into_parts();
    let body = axum::body::to_bytes(Body::new(body), ERROR_BYTES_MAX).await.unwrap_or_default();
    let body: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
    let [code, why] = ["code", "error"].map(|name| body[name].as_str().unwrap_or_default());
    let refusal = match head.status {
        // A 407 would make the program ask its user for a password, which this proxy does not take.
        StatusCode::PROXY_AUTHENTICATION_REQUIRED => Refusal::new(
            StatusCode::PAYMENT_REQUIRED,
            "cannot_pay",
            "the gateway does not know the balance's key",
        ),
        status => Refusal::new(status, code, why),
    };
    Refusal { charge, ..refusal }
}

async fn download(
    response: http::Response<Incoming>,
    answer: oneshot::Sender<Response>,
    meter: &mut ForwardMeter<'_>,
    bytes_sent: usize,
) -> Result<(), Error> {
    let ((head, mut body), (pieces, mut received)) =
        (response.into_parts(), mpsc::channel::<io::Result<Bytes>>(4));
    let received = stream::poll_fn(move |context| received.poll_recv(context));
    let _ = answer.send(relay::response(head.status, &head.headers, Body::from_stream(received), None));
    let mut uncounted = bytes_sent;
    let ending = loop {
        let frame = tokio::select! {
            frame = body.frame() => frame,
            () = pieces.closed() => None,
        };
        let piece = match frame {
            None => return meter.count(uncounted).await,
            Some(Err(_)) => break Ok(()),
            Some(Ok(frame)) => frame.into_data().unwrap_or_default(),
        };
        if let Err(error) = meter.count(std::mem::take(&mut uncounted) + piece.len()).await {
            break Err(error);
        }
        let _ = pieces.send(Ok(piece)).await;
    };
    // The program's connection is then closed short of the body's end.
    let _ = pieces.send(Err(io::Error::other("the reply broke off"))).await;
    ending
}

async fn tunnel(program: OnUpgrade, gateway: OnUpgrade, meter: &mut ForwardMeter<'_>) -> Result<(), Error> {
    let Ok((program, gateway)) = tokio::try_join!(program, gateway) else { return Ok(()) };
    let ((from_program, to_program), (from_gateway, to_gateway)) =
        (split(TokioIo::new(program)), split(TokioIo::new(gateway)));
    let meter = Mutex::new(meter);
    match tokio::try_join!(pump(from_program, to_gateway, &meter), pump(from_gateway, to_program, &meter)) {
        Err(Some(error)) => Err(error),
        _ => Ok(()),
    }
}

/// Copies one way, and passes a half-close on. Its error is `None` if a peer was lost.
async fn pump(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    meter: &Mutex<&mut ForwardMeter<'_>>,
) -> Result<(), Option<Error>> {
    let mut buffer = vec![0; BUFFER_BYTES];
    loop {
        let length = from.read(&mut buffer).await.map_err(|_| None)?;
        if length == 0 {
            // The other direction may still have last words to deliver.
            let _ = to.shutdown().await;
            return Ok(());
        }
        meter.lock().await.count(length).await?;
        to.write_all(&buffer[..length]).await.and(to.flush().await).map_err(|_| None)?;
    }
}
