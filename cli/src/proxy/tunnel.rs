use axum::response::Response;
pub struct TunnelContext<'a> {
    pub client: &'a tollmesh_payments::client::Client,
    pub routes: &'a super::routes::Routes,
    pub charges: &'a super::charges::ChargeLog,
    pub stopping: &'a tokio_util::sync::CancellationToken,
}
pub async fn serve(
    _: TunnelContext<'_>,
    _: http::Request<hyper::body::Incoming>,
    _: tokio::sync::oneshot::Sender<Response>,
) {
}
