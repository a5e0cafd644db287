//! One network with its way to settle, and how these are built from the config.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tollmesh_core::time::Timestamp;

use crate::book::{Book, SWEEP_EVERY};
use crate::cashier::VERIFY_TIMEOUT;
use crate::config::{ConfigError, FacilitatorPlan, Mode, RailPlan};
use crate::facilitator::{Facilitated, Facilitator};
use crate::network::Network;
use crate::order::Order;
use crate::sandbox::Sandbox;
use crate::settler::{Listing, Offer, Settler, Treasury, Unavailable, VerifyError};

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(transparent)]
    Config(ConfigError),
    /// A key file is wrong, or a chain contradicts the config.
    #[error("{table}: {message}")]
    Network { table: String, message: String },
}

pub(crate) struct Rail {
    pub network: Arc<Network>,
    pub settler: Arc<dyn Settler>,
    pub treasury: Option<Arc<dyn Treasury>>,
    /// Whether we settle by ourselves, and so can for others.
    pub is_own: bool,
}

impl Rail {
    /// `None` if the facilitator does not support this network.
    pub async fn offer(&self) -> Result<Option<Arc<Offer>>, Unavailable> {
        let mut listing = self.settler.listing();
        if matches!(listing, Listing::Unknown(_)) {
            self.settler.ask_listing().await;
            listing = self.settler.listing();
        }
        match listing {
            Listing::Offered(offer) => Ok(Some(offer)),
            Listing::Unlisted(_) => Ok(None),
            Listing::Unknown(why) => Err(why),
        }
    }

    pub async fn verify(&self, order: &Order) -> Result<(), VerifyError> {
        timeout(VERIFY_TIMEOUT, self.settler.verify(order)).await.unwrap_or_else(|_| {
            Err(VerifyError::Unavailable(format!(
                "the payment could not be checked within {VERIFY_TIMEOUT:?}"
            )))
        })
    }
}

/// What rails share.
pub(crate) struct Workshop {
    book: Book,
    facilitators: Vec<(FacilitatorPlan, Arc<Facilitator>)>,
    pub offers_version: Arc<AtomicU64>,
    pub tasks: JoinSet<()>,
}

impl Workshop {
    pub fn new(book: Book) -> Self {
        let mut tasks = JoinSet::new();
        tasks.spawn(sweep(book.clone()));
        Self { book, facilitators: Vec::new(), offers_version: Arc::default(), tasks }
    }

    pub async fn build(&mut self, plan: RailPlan) -> Result<Rail, OpenError> {
        let table = format!("payments.{}", plan.network.family);
        self.rail(plan).await.map_err(|message| OpenError::Network { table, message })
    }

    async fn rail(&mut self, plan: RailPlan) -> Result<Rail, String> {
        let network = Arc::new(plan.network);
        match plan.mode {
            Mode::Sandbox => {
                let sandbox = Arc::new(Sandbox::new(network.clone(), self.book.clone()));
                Ok(Rail { network, settler: sandbox.clone(), treasury: Some(sandbox), is_own: true })
            }
            Mode::Facilitator(facilitator) => {
                let facilitator = self.facilitator(*facilitator).await?;
                let settler = Arc::new(Facilitated::new(facilitator, network.clone(), None));
                Ok(Rail { network, settler, treasury: None, is_own: false })
            }
            Mode::Chain => Err("settle = \"chain\" is not supported by this version".to_owned()),
        }
    }

    async fn facilitator(&mut self, plan: FacilitatorPlan) -> Result<Arc<Facilitator>, String> {
        if let Some((_, known)) = self.facilitators.iter().find(|(other, _)| *other == plan) {
            return Ok(known.clone());
        }
        let facilitator = Arc::new(Facilitator::new(&plan, self.offers_version.clone())?);
        facilitator.learn().await;
        self.tasks.spawn(facilitator.clone().keep_learning());
        self.facilitators.push((plan, facilitator.clone()));
        Ok(facilitator)
    }

    pub fn facilitator_name(&self) -> Option<String> {
        self.facilitators.first().map(|(_, facilitator)| facilitator.name().to_owned())
    }
}

async fn sweep(book: Book) {
    loop {
        sleep(SWEEP_EVERY).await;
        let book = book.clone();
        if let Ok(Err(error)) = tokio::task::spawn_blocking(move || book.sweep(Timestamp::now())).await {
            tracing::warn!(%error, "old payment records could not be swept");
        }
    }
}
