//! A rail is one network, with what settles each scheme on it. This module builds rails from the config.

use crate::check_queue::CheckQueue;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};
use tollmesh_core::channel::Escrow;
use tollmesh_core::money::Amount;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::evm::{Domain, channel, upto};
use tollmesh_payments::network::{Family, Network};
use tollmesh_payments::wire::{Extra, PAYMENT_SECONDS};
use tollmesh_program::problems::{Code, Problem, Problems, Severity};

use crate::chain::{Chain, ChainCheckError, Keys, NetworkContext};
use crate::challenge::{Charge, Schemes, Standing};
use crate::channels::{Authorizer, ChainEscrow, ChannelRail};
use crate::config::{ChainPlan, ConfigError, FacilitatorPlan, Mode, RailPlan, SchemesPlan};
use crate::evm::EvmChain;
use crate::facilitator::{Facilitated, Facilitator};
use crate::icp::IcpChain;
use crate::order::PaymentOrder;
use crate::pricing::Pricing;
use crate::relay::Relay;
use crate::sandbox::{Sandbox, SandboxEscrow};
use crate::scheme::{ChainObserver, Offer, PayoutSender, SchemeHandler, SchemeId, Support};
use crate::solana::SolanaChain;
use crate::store::SettlementStore;
use crate::upto::{ChainPermits, PermitSettler, UptoRail, permit_seconds};

const VERIFY_TIMEOUT: Duration = Duration::from_secs(15);
/// The longest that one chain delays the start.
const CHECK_TIMEOUT: Duration = Duration::from_secs(10);
/// How often a chain's fees and our fee key are looked at, while all is well and while it is not.
const PROBE_INTERVAL: (Duration, Duration) = (Duration::from_secs(15), Duration::from_secs(2));

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(transparent)]
    Config(ConfigError),
    #[error(transparent)]
    Journal(tollmesh_store::JournalError),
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
    pub has_exact: bool,
    /// These two are present wherever they could be offered, so that what was sold earlier is still collected.
    pub channels: Option<ChannelRail>,
    pub upto: Option<UptoRail>,
    pub checks: CheckQueue,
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

    /// The offers in other schemes than `exact`: each one's scheme, amount, time limit in seconds, and `extra`.
    pub fn other_offers(
        &self,
        charge: &Charge<'_>,
        standing: &Standing,
    ) -> Vec<(&'static str, Amount, u64, Extra)> {
        let (asset, mut offers) = (&self.network.asset, Vec::new());
        if let (Some(rail), Schemes::All { timeout }) = (&self.upto, charge.schemes) {
            let unsettled =
                standing.unsettled.iter().filter(|(of, _)| of == asset).map(|(_, amount)| *amount).sum();
            let offer = rail.offer(charge.price, unsettled);
            offers
                .extend(offer.map(|(amount, extra)| (upto::SCHEME, amount, permit_seconds(timeout), extra)));
        }
        // A client takes the first such offer for the one that a correction is about.
        let is_wanted = charge.schemes != Schemes::Exact
            && standing.correction.as_ref().is_none_or(|(of, _)| of == asset);
        let offer = self.channels.as_ref().filter(|_| is_wanted).and_then(ChannelRail::offer);
        if let Some((mut extra, amount)) =
            offer.zip(self.network.rate.amount(self.pricing.bare(charge.price)))
        {
            extra.extend(standing.correction.iter().flat_map(|(_, more)| more.clone()));
            offers.push((channel::SCHEME, amount, PAYMENT_SECONDS, extra));
        }
        offers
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
        self.offer().await?.ok_or_else(|| Unavailable("its facilitator does not support it".into()))?;
        let lacks_channels =
            self.channels.as_ref().is_some_and(|rail| rail.plan.has_channels && rail.offer().is_none());
        let lacks_upto =
            self.upto.as_ref().is_some_and(|rail| rail.plan.has_upto && rail.settler.settler().is_none());
        match lacks_channels || lacks_upto {
            true => Err(Unavailable("its facilitator does not support all of its schemes".into())),
            false => Ok(()),
        }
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

pub(crate) async fn within_verify_timeout<T>(
    check: impl Future<Output = Result<T, VerifyError>>,
) -> Result<T, VerifyError> {
    timeout(VERIFY_TIMEOUT, check).await.unwrap_or_else(|_| {
        Err(VerifyError::Unavailable(format!("the payment could not be checked within {VERIFY_TIMEOUT:?}")))
    })
}

/// A chain that we have an `rpc_url` for.
struct ChainConnection {
    chain: Arc<dyn Chain>,
    observer: Option<Arc<dyn ChainObserver>>,
    pays_out: bool,
    evm: Option<Arc<EvmChain>>,
}

/// Where the schemes that need x402's contracts are settled.
enum Backend {
    Sandbox(Arc<Sandbox>),
    Chain(Arc<EvmChain>, Option<Arc<Facilitator>>),
}

/// Builds rails. They share its store, its facilitator connections and its background tasks.
pub(crate) struct RailBuilder {
    store: SettlementStore,
    facilitators: Vec<(FacilitatorPlan, Arc<Facilitator>)>,
    pub offers_version: Arc<AtomicU64>,
    pub tasks: JoinSet<()>,
    pub problems: Problems,
    authorizer: Authorizer,
}

impl RailBuilder {
    pub fn new(store: SettlementStore, server_key: &[u8; 32]) -> Self {
        Self {
            store,
            authorizer: Authorizer::of(server_key),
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
        let RailPlan { name, network, pricing, is_exclusive, mode, chain, schemes } = plan;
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
        let evm = connection.as_ref().and_then(|connection| connection.evm.clone());
        let mut backend = evm.clone().map(|chain| Backend::Chain(chain, None));
        let (chain, observer) = connection.map(|connection| (connection.chain, connection.observer)).unzip();
        let (is_own, observer) = (!matches!(mode, Mode::Facilitator(_)), observer.flatten());
        let handler: Arc<dyn SchemeHandler> = match mode {
            Mode::Sandbox => {
                let sandbox = Arc::new(Sandbox::new(context.network.clone(), self.store.clone()));
                payout_sender = Some(sandbox.clone());
                backend = Some(Backend::Sandbox(sandbox.clone()));
                sandbox
            }
            Mode::Facilitator(plan) => {
                let facilitator = self.facilitator(*plan).await?;
                backend = evm.map(|chain| Backend::Chain(chain, Some(facilitator.clone())));
                Arc::new(Facilitated::new(facilitator, context.clone(), observer.clone()))
            }
            Mode::Chain => chain.clone().ok_or("rpc_url is missing")?,
        };
        let (channels, upto) = match backend.zip(context.network.evm_domain()) {
            Some((backend, domain)) => {
                Some(self.contract_schemes(&context, schemes, backend, domain).await?).unzip()
            }
            None => (None, None),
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
            has_exact: schemes.has_exact,
            channels,
            upto,
            checks: CheckQueue::new(chain.is_some()),
            chain,
        })
    }

    async fn contract_schemes(
        &mut self,
        context: &NetworkContext,
        plan: SchemesPlan,
        backend: Backend,
        domain: Domain,
    ) -> Result<(ChannelRail, UptoRail), String> {
        let (domains, minimum_deposit) =
            ((domain, channel::separator(domain.chain_id)), plan.minimum_deposit);
        let is_own = !matches!(backend, Backend::Chain(_, Some(_)));
        let (escrow, relay, settler): (Arc<dyn Escrow>, _, Arc<dyn PermitSettler>) = match backend {
            Backend::Sandbox(sandbox) => {
                (Arc::new(SandboxEscrow { sandbox: sandbox.clone(), minimum_deposit }), None, sandbox)
            }
            Backend::Chain(chain, facilitator) => {
                let relay = |contracts| {
                    Arc::new(Relay::new(context.clone(), chain.clone(), facilitator.clone(), contracts))
                };
                let (escrow, permits) = (
                    relay([channel::ESCROW, channel::DEPOSIT_COLLECTOR]),
                    relay([upto::PROXY, upto::PERMIT2]),
                );
                for (relay, _) in [(&escrow, plan.has_channels), (&permits, plan.has_upto)]
                    .into_iter()
                    .filter(|(_, is_on)| *is_on)
                {
                    if let Ok(Err(ChainCheckError::Wrong(problems))) =
                        timeout(CHECK_TIMEOUT, relay.check()).await
                    {
                        return Err(problems);
                    }
                }
                let permits = Arc::new(ChainPermits(permits));
                if plan.has_upto {
                    self.tasks.spawn(permits.clone().keep_announcing());
                }
                let secret = self.authorizer.secret;
                (
                    Arc::new(ChainEscrow { relay: escrow.clone(), secret, domains, minimum_deposit }),
                    Some(escrow),
                    permits,
                )
            }
        };
        Ok((
            ChannelRail {
                context: context.clone(),
                plan,
                escrow,
                relay,
                authorizer: self.authorizer.address,
                domains,
            },
            UptoRail { context: context.clone(), plan, settler, domain, is_own },
        ))
    }

    async fn connect(
        &mut self,
        context: &NetworkContext,
        plan: ChainPlan,
    ) -> Result<ChainConnection, String> {
        let network = &context.network;
        let keys = Keys::load(&plan, network.family)?;
        let mut evm = None;
        let (chain, observer): (Arc<dyn Chain>, Option<Arc<dyn ChainObserver>>) = match network.family {
            Family::Evm => {
                let chain = Arc::new(EvmChain::new(context.clone(), plan, &keys, &mut self.tasks).await?);
                evm = Some(chain.clone());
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
        Ok(ChainConnection { chain, observer, pays_out: keys.payout.is_some(), evm })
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
