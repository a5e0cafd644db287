//! A rail is one scheme on one network, with the handler that settles it. This module builds rails from the config.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::network::{Family, Network};
use tollmesh_program::problems::{Code, Problem, Problems, Severity};

use crate::chain::{Chain, ChainCheckError, Keys, NetworkContext};
use crate::config::{ChainPlan, ConfigError, FacilitatorPlan, Mode, RailPlan};
use crate::evm::EvmChain;
use crate::facilitator::{Facilitated, Facilitator};
use crate::icp::IcpChain;
use crate::order::PaymentOrder;
use crate::pricing::Pricing;
use crate::sandbox::Sandbox;
use crate::scheme::{ChainObserver, Offer, PayoutSender, SchemeHandler, SchemeId, Support};
use crate::solana::SolanaChain;
use crate::store::SettlementStore;

const VERIFY_TIMEOUT: Duration = Duration::from_secs(15);
/// The longest that one chain delays the start.
const CHECK_TIMEOUT: Duration = Duration::from_secs(10);
/// How often a chain's fees and our fee key are looked at, while all is well and while it is not.
const PROBE_INTERVAL: (Duration, Duration) = (Duration::from_secs(15), Duration::from_secs(2));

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
    /// The name of its table.
    pub name: String,
    pub network: Arc<Network>,
    pub pricing: Arc<Pricing>,
    pub is_exclusive: bool,
    /// `None` where a settled payment is final at once.
    pub observer: Option<Arc<dyn ChainObserver>>,
    pub handler: Arc<dyn SchemeHandler>,
    pub payout_sender: Option<Arc<dyn PayoutSender>>,
    /// Whether we settle by ourselves, and so can for others.
    pub is_own: bool,
    chain: Option<Arc<dyn Chain>>,
}

impl Rail {
    pub fn table(&self) -> String {
        format!("payments.{}", self.name)
    }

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
        if self.pricing.would_lose_money() {
            return Err(Unavailable(UNDER_THE_FEE.into()));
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

const UNDER_THE_FEE: &str =
    "minimum_charge does not cover the network's fee now, so payments are refused; raise it, or leave it out";

/// Keeps a chain's problems up to date. `settles` is false if it is used only for payouts.
async fn keep_probing(
    chain: Arc<dyn Chain>,
    NetworkContext { table, pricing, problems, .. }: NetworkContext,
    settles: bool,
) {
    let severity = if settles { Severity::Outage } else { Severity::Warning };
    let mut probed_at = Instant::now();
    loop {
        tokio::time::sleep(PROBE_INTERVAL.1).await;
        let has_problem = problems.list().iter().any(|problem| problem.subject == *table);
        if has_problem || probed_at.elapsed() >= PROBE_INTERVAL.0 {
            let failure = chain.probe().await.err().map(|why| why.0);
            let failure = failure.or(pricing.would_lose_money().then(|| UNDER_THE_FEE.to_owned()));
            // Where a facilitator settles, a passing problem is its own, which this probe says nothing about.
            let is_passing =
                |problem: &Problem| problem.subject == *table && problem.severity == Severity::Passing;
            if settles || failure.is_some() || !problems.list().iter().any(is_passing) {
                problems.set(Code::PaymentsUnavailable, &table, severity, failure);
            }
            probed_at = Instant::now();
        }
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
    pub problems: Problems,
}

impl RailBuilder {
    pub fn new(store: SettlementStore) -> Self {
        Self {
            store,
            facilitators: Vec::new(),
            offers_version: Arc::default(),
            tasks: JoinSet::new(),
            problems: Problems::default(),
        }
    }

    pub async fn build(&mut self, plan: RailPlan) -> Result<Rail, OpenError> {
        let table = format!("payments.{}", plan.name);
        self.rail(plan).await.map_err(|message| OpenError::Network { table, message })
    }

    async fn rail(&mut self, plan: RailPlan) -> Result<Rail, String> {
        let RailPlan { name, network, pricing, is_exclusive, mode, chain } = plan;
        let context = NetworkContext {
            table: format!("payments.{name}").into(),
            network: Arc::new(network),
            pricing: Arc::new(pricing),
            store: self.store.clone(),
            problems: self.problems.clone(),
        };
        let connection = match chain {
            Some(chain) => Some(self.connect(&context, chain).await?),
            None => None,
        };
        let mut payout_sender: Option<Arc<dyn PayoutSender>> = connection
            .as_ref()
            .filter(|connection| connection.pays_out)
            .map(|connection| connection.chain.clone() as _);
        let (chain, observer) = connection.map(|connection| (connection.chain, connection.observer)).unzip();
        let (is_own, observer) = (!matches!(mode, Mode::Facilitator(_)), observer.flatten());
        let handler: Arc<dyn SchemeHandler> = match mode {
            Mode::Sandbox => {
                let sandbox = Arc::new(Sandbox::new(context.network.clone(), self.store.clone()));
                payout_sender = Some(sandbox.clone());
                sandbox
            }
            Mode::Facilitator(plan) => {
                Arc::new(Facilitated::new(self.facilitator(*plan).await?, context.clone(), observer.clone()))
            }
            Mode::Chain => chain.clone().ok_or("rpc_url is missing")?,
        };
        let NetworkContext { network, pricing, .. } = context;
        let scheme = SchemeId::exact(network.family);
        Ok(Rail {
            scheme,
            name,
            network,
            pricing,
            is_exclusive,
            observer,
            handler,
            payout_sender,
            is_own,
            chain,
        })
    }

    async fn connect(
        &mut self,
        context: &NetworkContext,
        plan: ChainPlan,
    ) -> Result<ChainConnection, String> {
        let network = &context.network;
        let keys = Keys::load(&plan, network.family)?;
        let (chain, observer): (Arc<dyn Chain>, Option<Arc<dyn ChainObserver>>) = match network.family {
            Family::Evm => {
                let chain = Arc::new(EvmChain::new(context.clone(), plan, &keys, &mut self.tasks).await?);
                (chain.clone(), Some(chain))
            }
            Family::Solana => {
                let chain = Arc::new(SolanaChain::new(context.clone(), &plan, &keys)?);
                (chain.clone(), Some(chain))
            }
            // A facilitator chooses its own memo, so its transfer cannot be told from another on the ledger.
            Family::Icp => {
                (Arc::new(IcpChain::new(network.clone(), &plan, &keys, self.store.clone())?), None)
            }
        };
        let silence = || Err(ChainCheckError::Down(Unavailable("no answer in time".to_owned())));
        match timeout(CHECK_TIMEOUT, chain.check()).await.unwrap_or_else(|_| silence()) {
            Ok(()) => drop(timeout(CHECK_TIMEOUT, chain.probe()).await),
            Err(ChainCheckError::Wrong(problems)) => return Err(problems),
            Err(ChainCheckError::Down(why)) => {
                tracing::warn!(
                    network = network.id(),
                    "the chain is down, and will be checked when it is back: {why}"
                );
            }
        }
        if keys.submitter().is_some() {
            self.tasks.spawn(keep_probing(chain.clone(), context.clone(), keys.settler.is_some()));
        }
        Ok(ChainConnection { chain, observer, pays_out: keys.payout.is_some() })
    }

    async fn facilitator(&mut self, plan: FacilitatorPlan) -> Result<Arc<Facilitator>, String> {
        if let Some((_, known)) = self.facilitators.iter().find(|(other, _)| *other == plan) {
            return Ok(known.clone());
        }
        let facilitator = Arc::new(Facilitator::new(&plan, self.offers_version.clone())?);
        facilitator.fetch_supported().await;
        self.tasks.spawn(facilitator.clone().keep_refreshing());
        self.facilitators.push((plan, facilitator.clone()));
        Ok(facilitator)
    }

    pub fn facilitator_name(&self) -> Option<String> {
        self.facilitators.first().map(|(_, facilitator)| facilitator.name().to_owned())
    }
}
