//! Makes the payment for a quote, on each family.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use tollmesh_core::payment::Refusal;
use tollmesh_core::time::Timestamp;

use super::offer::Quote;
use super::payer::Payer;
use crate::error::Unavailable;
use crate::payload::SignedTransfer;
use crate::wallet::Key;

#[cfg(feature = "evm")]
use {crate::evm, alloy::primitives::B256, alloy::primitives::Bytes, alloy::primitives::U256};
#[cfg(feature = "icp")]
use {crate::icp, ic_agent::Identity};
#[cfg(feature = "solana")]
use {
    crate::solana, crate::solana::programs, crate::solana::programs::Mint, ed25519_dalek::SigningKey,
    solana_sdk::hash::Hash, solana_sdk::pubkey::Pubkey,
};

/// A chain's clock can be well behind ours.
const BACKDATE_SECONDS: u64 = 600;
/// A Token-2022 transfer and a memo take about half of this.
const COMPUTE_UNITS: u32 = 40_000;

impl Quote {
    pub(super) fn extra<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<T, Unavailable> {
        let value = self.extra.get(key).and_then(|value| parse(value.as_str()?));
        value.ok_or_else(|| Unavailable(format!("the offer has no valid extra.{key}")))
    }

    #[cfg(feature = "evm")]
    pub(super) fn evm_domain(&self) -> Result<evm::Domain, Unavailable> {
        let text = |key| self.extra(key, |text| Some(text.to_owned()));
        Ok(checked(evm::Domain::new(
            &self.token.network,
            &self.token.address,
            &text("name")?,
            &text("version")?,
        )))
    }

    /// Believing a false claim of this costs nothing: the payment then cannot be settled.
    fn is_sandbox(&self) -> bool {
        self.extra.get("sandbox").is_some_and(|value| value == true)
    }
}

pub(super) fn checked<T>(value: Option<T>) -> T {
    value.expect("addresses are checked as they are read")
}

impl Payer {
    async fn sign(
        &self,
        quote: &Quote,
        last_icp_nonce: Option<&mut u64>,
    ) -> Result<SignedTransfer, Unavailable> {
        match &self.wallet.key {
            #[cfg(feature = "evm")]
            Key::Evm(secret) => self.sign_evm(quote, *secret).map(SignedTransfer::Evm),
            #[cfg(feature = "solana")]
            Key::Solana(key) => self.sign_solana(quote, key).await.map(SignedTransfer::Solana),
            #[cfg(feature = "icp")]
            Key::Icp(identity) => {
                let mut nonce = Timestamp::now().millis();
                if let Some(last) = last_icp_nonce {
                    nonce = nonce.max(*last + 1);
                    *last = nonce;
                }
                self.sign_icp(quote, identity, nonce).await.map(SignedTransfer::Icp)
            }
        }
    }

    /// The header that pays a quote, in any scheme but a channel's.
    pub(super) async fn payment(
        &self,
        quote: &Quote,
        last_icp_nonce: Option<&mut u64>,
    ) -> Result<(HeaderName, HeaderValue), Unavailable> {
        #[cfg(feature = "evm")]
        if quote.scheme == super::scheme::Scheme::Upto {
            return self.sign_permit(quote).await;
        }
        Ok(quote.header(&self.sign(quote, last_icp_nonce).await?, None))
    }

    #[cfg(feature = "evm")]
    pub(super) fn evm_secret(&self) -> Result<B256, Unavailable> {
        match self.wallet.key {
            Key::Evm(secret) => Ok(secret),
            #[cfg(any(feature = "solana", feature = "icp"))]
            _ => Err(Unavailable("this scheme needs an EVM key".to_owned())),
        }
    }

    #[cfg(feature = "evm")]
    async fn sign_permit(&self, quote: &Quote) -> Result<(HeaderName, HeaderValue), Unavailable> {
        use evm::upto::{self, Approval, PERMIT2, PermitFields, PermitToken, Permitted, WitnessFields};

        let (secret, domain, owner) =
            (self.evm_secret()?, quote.evm_domain()?, checked(evm::address(self.wallet.address())));
        let fields = PermitFields {
            from: owner,
            permitted: Permitted { token: domain.token, amount: quote.amount.units() },
            spender: upto::PROXY,
            nonce: U256::from_be_bytes(rand::random::<[u8; 32]>()),
            deadline: U256::from(Timestamp::now().seconds() + quote.seconds),
            witness: WitnessFields {
                to: checked(evm::address(&quote.pay_to)),
                facilitator: quote.extra("facilitatorAddress", evm::address)?,
                valid_after: U256::ZERO,
            },
        };
        let mut approval = None;
        if !quote.is_sandbox() {
            let node = evm::RpcClient::new(&[self.node_url(&quote.token.network)?]).map_err(Unavailable)?;
            let (allowance, nonce) = tokio::try_join!(
                node.read(domain.token, PermitToken::allowanceCall { owner, spender: PERMIT2 }, None),
                node.read(domain.token, PermitToken::noncesCall { owner }, None),
            )?;
            approval =
                (allowance < fields.permitted.amount).then(|| Approval::new(secret, &domain, &fields, nonce));
        }
        let extension = approval.map(|info| (upto::GAS_SPONSORING, serde_json::json!({"info": info})));
        Ok(quote.header(&fields.signed(secret, domain.chain_id), extension))
    }

    #[cfg(feature = "evm")]
    fn sign_evm(&self, quote: &Quote, secret: B256) -> Result<evm::Authorization, Unavailable> {
        let now = Timestamp::now().seconds();
        let authorization = evm::Authorization {
            from: checked(evm::address(self.wallet.address())),
            to: checked(evm::address(&quote.pay_to)),
            value: U256::from(quote.amount.units()),
            valid_after: U256::from(now.saturating_sub(BACKDATE_SECONDS)),
            valid_before: U256::from(now + quote.seconds),
            nonce: B256::from(rand::random::<[u8; 32]>()),
            signature: Bytes::new(),
        };
        Ok(authorization.signed(secret, &quote.evm_domain()?))
    }

    #[cfg(feature = "solana")]
    async fn sign_solana(&self, quote: &Quote, key: &SigningKey) -> Result<solana::Transfer, Unavailable> {
        let payer = Pubkey::new_from_array(key.verifying_key().to_bytes());
        // As its own fee payer, the wallet would spend SOL that no limit counts.
        let fee_payer =
            quote.extra("feePayer", |text| solana::address(text).filter(|other| *other != payer))?;
        let amount = u64::try_from(quote.amount.units())
            .map_err(|_| Unavailable("the amount is too large".to_owned()))?;
        let address = checked(solana::address(&quote.token.address));
        let (program, blockhash) = if quote.is_sandbox() {
            (programs::TOKEN, Hash::new_from_array(rand::random()))
        } else {
            let node =
                solana::RpcClient::new(&[self.node_url(&quote.token.network)?]).map_err(Unavailable)?;
            let (mint, blockhash) = tokio::try_join!(node.mint(address), node.blockhash())?;
            (
                mint.ok_or_else(|| Unavailable(format!("the node knows no mint {address}")))?.0.program,
                blockhash,
            )
        };
        let mint = Mint { address, program, decimals: quote.token.decimals };
        let nonce = || hex::encode(rand::random::<[u8; 16]>());
        let memo = quote
            .extra("memo", |text| (text.len() <= 256).then(|| text.to_owned()))
            .unwrap_or_else(|_| nonce());
        let [limit, price] = programs::compute_budget(COMPUTE_UNITS, 1);
        let transfer = mint.transfer(&payer, &checked(solana::address(&quote.pay_to)), amount);
        Ok(solana::Transfer::new(&fee_payer, &[limit, price, transfer, programs::memo(&memo)], blockhash)
            .signed(key))
    }

    #[cfg(feature = "icp")]
    async fn sign_icp(
        &self,
        quote: &Quote,
        identity: &Arc<dyn Identity>,
        nonce: u64,
    ) -> Result<icp::Authorization, Unavailable> {
        let expires = Timestamp::now() + Duration::from_secs(quote.seconds);
        if !quote.is_sandbox() {
            let spender = quote.extra("facilitatorPrincipal", icp::address)?;
            let url = self.node_url(&quote.token.network)?;
            let ledger =
                icp::Ledger::new(&url, checked(icp::address(&quote.token.address)), identity.clone());
            let ledger = ledger.map_err(Unavailable)?;
            let payer = ledger.caller;
            let (fee, balance, allowance) =
                tokio::try_join!(ledger.fee(), ledger.balance(payer), ledger.allowance(payer, spender))?;
            let needed = quote.amount.plus(fee);
            if allowance.at(expires) < needed {
                // An approval costs a fee even if the payment then fails.
                if balance < needed.plus(fee) {
                    return Err(Unavailable(Refusal::insufficient_funds(balance, needed.plus(fee)).message));
                }
                ledger.approve(spender, needed, expires).await?;
            }
        }
        let pay_to = checked(icp::address(&quote.pay_to));
        icp::Authorization::new(identity.as_ref(), pay_to, quote.amount, nonce, expires).map_err(Unavailable)
    }
}
