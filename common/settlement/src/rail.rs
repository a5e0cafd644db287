//! A rail is one scheme on one network, with the handler that settles it. This module builds rails from the config.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::timeout;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::network::{Family, Network};

use crate::chain::{Chain, ChainCheckError, Keys};
use crate::config::{ChainPlan, ConfigError, FacilitatorPlan, Mode, RailPlan};
use crate::evm::EvmChain;
use crate::facilitator::{Facilitated, Facilitator};
use crate::icp::IcpChain;
use crate::order::PaymentOrder;
use crate::sandbox::Sandbox;
use crate::scheme::{ChainObserver, Offer, PayoutSender, SchemeHandler, SchemeId, Support};
use crate::solana::SolanaChain;
use crate::store::SettlementStore;

const VERIFY_TIMEOUT: Duration = Duration::from_secs(15);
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
    pub scheme: SchemeId,
    pub network: Arc<Network>,
    pub handler: Arc<dyn SchemeHandler>,
    pub payout_sender: Option<Arc<dyn PayoutSender>>,
    /// Whether we settle by ourselves, and so can for others.
    pub is_own: bool,
    chain: Option<Arc<dyn Chain>>,
}

impl Rail {
    /// `None` if the facilitator does not support this network.
    pub async fn offer(&self) -> Result<Option<Arc<Offer>>, Unavailable> {
        let mut support = self.handler.support();
        if matches!(support, Support::Unknown(_)) {
            self.handler.ask_support().await;
            support = self.handler.support();
        }
        match support {
            Support::Offered(offer) => Ok(Some(offer)),
            Support::Unsupported(_) => Ok(None),
            Support::Unknown(why) => Err(why),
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

    pub async fn verify(&self, order: &PaymentOrder) -> Result<(), VerifyError> {
        within_verify_timeout(self.handler.verify(order)).await
    }

    pub async fn prove(&self, order: &PaymentOrder) -> Result<(), VerifyError> {
        within_verify_timeout(self.handler.prove(order)).await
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
struct ChainConnection {
    chain: Arc<dyn Chain>,
    observer: Option<Arc<dyn ChainObserver>>,
    pays_out: bool,
}

/// Builds rails. They share its store, its facilitator connections and its background tasks.
pub(crate) struct RailBuilder {
    store: SettlementStore,
    facilitators: Vec<(FacilitatorPlan, Arc<Facilitator>)>,
    pub offers_version: Arc<AtomicU64>,
    pub tasks: JoinSet<()>,
}

impl RailBuilder {
    pub fn new(store: SettlementStore) -> Self {
        Self { store, facilitators: Vec::new(), offers_version: Arc::default(), tasks: JoinSet::new() }
    }

    pub async fn build(&mut self, plan: RailPlan) -> Result<Rail, OpenError> {
        let table = format!("payments.{}", plan.network.family);
        self.rail(plan).await.map_err(|message| OpenError::Network { table, message })
    }

    async fn rail(&mut self, plan: RailPlan) -> Result<Rail, String> {
        let scheme = SchemeId::exact(plan.network.family);
        let network = Arc::new(plan.network);
        let connection = match plan.chain {
            Some(chain) => Some(self.connect(&network, chain).await?),
            None => None,
        };
        let payout_sender = connection
            .as_ref()
            .filter(|connection| connection.pays_out)
            .map(|connection| connection.chain.clone() as _);
        let chain = connection.as_ref().map(|connection| connection.chain.clone());
        match (plan.mode, connection) {
            (Mode::Sandbox, _) => {
                let sandbox = Arc::new(Sandbox::new(network.clone(), self.store.clone()));
                Ok(Rail {
                    scheme,
                    network,
                    handler: sandbox.clone(),
                    payout_sender: Some(sandbox),
                    is_own: true,
                    chain,
                })
            }
            (Mode::Facilitator(facilitator), connection) => {
                let facilitator = self.facilitator(*facilitator).await?;
                let handler = Facilitated::new(
                    facilitator,
                    network.clone(),
                    connection.and_then(|connection| connection.observer),
                );
                Ok(Rail { scheme, network, handler: Arc::new(handler), payout_sender, is_own: false, chain })
            }
            (Mode::Chain, connection) => Ok(Rail {
                scheme,
                network,
                handler: connection.ok_or("rpc_url is missing")?.chain,
                payout_sender,
                is_own: true,
                chain,
            }),
        }
    }

    async fn connect(&mut self, network: &Arc<Network>, plan: ChainPlan) -> Result<ChainConnection, String> {
        let keys = Keys::load(&plan, network.family)?;
        let store = self.store.clone();
        let (chain, observer): (Arc<dyn Chain>, Option<Arc<dyn ChainObserver>>) = match network.family {
            Family::Evm => {
                let chain =
                    Arc::new(EvmChain::new(network.clone(), plan, &keys, store, &mut self.tasks).await?);
                (chain.clone(), Some(chain))
            }
            Family::Solana => {
                let chain = Arc::new(SolanaChain::new(network.clone(), &plan, &keys, store)?);
                (chain.clone(), Some(chain))
            }
            // A facilitator chooses its own memo, so its transfer cannot be told from another on the ledger.
            Family::Icp => (Arc::new(IcpChain::new(network.clone(), &plan, &keys, store)?), None),
        };
        let silence = || Err(ChainCheckError::Down(Unavailable("no answer in time".to_owned())));
        match timeout(CHECK_TIMEOUT, chain.check()).await.unwrap_or_else(|_| silence()) {
            Ok(()) => {}
            Err(ChainCheckError::Wrong(problems)) => return Err(problems),
            Err(ChainCheckError::Down(why)) => {
                tracing::warn!(
                    network = network.id(),
                    "the chain is down, and will be checked when it is back: {why}"
                );
            }
        }
        Ok(ChainConnection { chain, observer, pays_out: keys.payout.is_some() })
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
