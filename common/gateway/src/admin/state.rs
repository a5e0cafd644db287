//! What the admin routes work on.

use std::path::PathBuf;
use std::sync::Arc;

use tollmesh_engine::Engine;
use tollmesh_settlement::PaymentService;

pub(crate) struct AdminState {
    pub engine: Arc<Engine>,
    pub payments: Arc<PaymentService>,
    pub payouts: Arc<crate::payouts::PayoutSender>,
    pub data_dir: PathBuf,
    pub token: String,
}
