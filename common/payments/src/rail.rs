//! One network with its way to settle, and how these are built from the config.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tollmesh_core::time::Timestamp;

use crate::book::{Book, SWEEP_EVERY};
use crate::cashier::VERIFY_TIMEOUT;
use crate::chain::{Chain, Fault, Keys};
use crate::config::{ChainPlan, ConfigError, FacilitatorPlan, Mode, RailPlan};
use crate::evm::EvmChain;
use crate::facilitator::{Facilitated, Facilitator};
use crate::icp::IcpChain;
use crate::network::{Family, Network};
use crate::order::Order;
use crate::sandbox::Sandbox;
use crate::settler::{Listing, Offer, Settler, Treasury, Unavailable, VerifyError, Witness};
use crate::solana::SolanaChain;

/// The longest that one chain delays the start.
const CHECK_TIMEOUT: Duration = Duration::from_secs(10);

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
    chain: Option<Arc<dyn Chain>>,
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

    pub async fn check(&self) -> Result<(), Unavailable> {
        if let Some(chain) = &self.chain {
            timeout(CHECK_TIMEOUT, chain.check())
                .await
                .map_err(|_| Unavailable("no answer in time".into()))??;
        }
        self.offer().await?.map(drop).ok_or_else(|| Unavailable("its facilitator does not support it".into()))
    }

    pub async fn verify(&self, order: &Order) -> Result<(), VerifyError> {
        within_verify_timeout(self.settler.verify(order)).await
    }

    pub async fn prove(&self, order: &Order) -> Result<(), VerifyError> {
        within_verify_timeout(self.settler.prove(order)).await
    }
}

async fn within_verify_timeout(
    check: impl Future<Output = Result<(), VerifyError>>,
) -> Result<(), VerifyError> {
    timeout(VERIFY_TIMEOUT, check).await.unwrap_or_else(|_| {
        Err(VerifyError::Unavailable(format!("the payment could not be checked within {VERIFY_TIMEOUT:?}")))
    })
}

/// A chain that we have an `rpc_url` for.
struct Link {
    chain: Arc<dyn Chain>,
    witness: Option<Arc<dyn Witness>>,
    pays_out: bool,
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
        let link = match plan.chain {
            Some(chain) => Some(self.link(&network, chain).await?),
            None => None,
        };
        let treasury = link.as_ref().filter(|link| link.pays_out).map(|link| link.chain.clone() as _);
        let chain = link.as_ref().map(|link| link.chain.clone());
        match (plan.mode, link) {
            (Mode::Sandbox, _) => {
                let sandbox = Arc::new(Sandbox::new(network.clone(), self.book.clone()));
                Ok(Rail { network, settler: sandbox.clone(), treasury: Some(sandbox), is_own: true, chain })
            }
            (Mode::Facilitator(facilitator), link) => {
                let facilitator = self.facilitator(*facilitator).await?;
                let settler =
                    Facilitated::new(facilitator, network.clone(), link.and_then(|link| link.witness));
                Ok(Rail { network, settler: Arc::new(settler), treasury, is_own: false, chain })
            }
            (Mode::Chain, link) => Ok(Rail {
                network,
                settler: link.ok_or("rpc_url is missing")?.chain,
                treasury,
                is_own: true,
                chain,
            }),
        }
    }

    async fn link(&mut self, network: &Arc<Network>, plan: ChainPlan) -> Result<Link, String> {
        let keys = Keys::load(&plan, network.family)?;
        let book = self.book.clone();
        let (chain, witness): (Arc<dyn Chain>, Option<Arc<dyn Witness>>) = match network.family {
            Family::Evm => {
                let chain = Arc::new(EvmChain::new(network.clone(), plan, &keys, book, &mut self.tasks)?);
                (chain.clone(), Some(chain))
            }
            Family::Solana => {
                let chain = Arc::new(SolanaChain::new(network.clone(), &plan, &keys, book)?);
                (chain.clone(), Some(chain))
            }
            // A facilitator chooses its own memo, so its transfer cannot be told from another on the ledger.
            Family::Icp => (Arc::new(IcpChain::new(network.clone(), &plan, &keys, book)?), None),
        };
        let silence = || Err(Fault::Down(Unavailable("no answer in time".to_owned())));
        match timeout(CHECK_TIMEOUT, chain.check()).await.unwrap_or_else(|_| silence()) {
            Ok(()) => {}
            Err(Fault::Wrong(problems)) => return Err(problems),
            Err(Fault::Down(why)) => {
                tracing::warn!(
                    network = network.id(),
                    "the chain is down, and will be checked when it is back: {why}"
                );
            }
        }
        Ok(Link { chain, witness, pays_out: keys.payout.is_some() })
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
