//! The contract call that redeems an authorization, for a plain key or a contract wallet.

use alloy::primitives::{Address, B256, Bytes, address};
use alloy::sol_types::{SolCall as _, SolValue as _};
use tollmesh_core::payment::RefusalKind;
use tollmesh_payments::error::VerifyError;
use tollmesh_payments::evm::contracts::{ContractWallet, Multicall3, Token, WalletToken};
use tollmesh_payments::evm::rpc::RpcClient;
use tollmesh_payments::evm::{Authorization, Domain, bad_signature};

pub(super) const MULTICALL3: Address = address!("0xcA11bde05977b3631167028862bE2a173976CA11");
const ERC_6492_SUFFIX: [u8; 32] =
    alloy::hex!("6492649264926492649264926492649264926492649264926492649264926492");

/// Enough to deploy a passkey wallet and check its signature in Solidity, several times over.
const SIGNATURE_CHECK_GAS: u64 = 3_000_000;

#[derive(Clone)]
pub(super) struct Call {
    pub to: Address,
    pub data: Bytes,
}

/// A signature of a wallet that may not exist yet, with the call that would deploy it.
struct Wrapped {
    factory: Address,
    deployment: Bytes,
    signature: Bytes,
}

fn unwrap(signature: &[u8]) -> Result<Option<Wrapped>, VerifyError> {
    let Some(encoded) = signature.strip_suffix(&ERC_6492_SUFFIX) else { return Ok(None) };
    match <(Address, Bytes, Bytes)>::abi_decode_params(encoded) {
        Ok((factory, deployment, signature)) => Ok(Some(Wrapped { factory, deployment, signature })),
        Err(_) => {
            Err(RefusalKind::BadSignature.because("the signature's ERC-6492 wrapping is malformed").into())
        }
    }
}

/// Whether a wallet agrees with its signature is left to the token, when the call is tried.
pub(super) async fn redeeming(
    node: &RpcClient,
    domain: &Domain,
    factories: &[Address],
    authorization: &Authorization,
) -> Result<Call, VerifyError> {
    let Authorization { from, to, value, valid_after, valid_before, nonce, .. } = *authorization;
    let wrapped = unwrap(&authorization.signature)?;
    let signature = wrapped.as_ref().map_or(&authorization.signature, |wrapped| &wrapped.signature);
    if let Some(plain) = authorization.payers_signature(signature, domain) {
        let (v, r, s) = (27 + u8::from(plain.v()), plain.r().into(), plain.s().into());
        let call = Token::transferWithAuthorizationCall::new((
            from,
            to,
            value,
            valid_after,
            valid_before,
            nonce,
            v,
            r,
            s,
        ));
        return Ok(Call { to: domain.token, data: call.abi_encode().into() });
    }

    let arguments = (from, to, value, valid_after, valid_before, nonce, signature.clone());
    let transfer: Bytes = WalletToken::transferWithAuthorizationCall::new(arguments).abi_encode().into();
    if node.has_code(from).await? {
        return Ok(Call { to: domain.token, data: transfer });
    }
    let Wrapped { factory, deployment, .. } = wrapped.ok_or_else(|| VerifyError::Refused(bad_signature()))?;
    if !factories.contains(&factory) {
        return Err(VerifyError::refused(format!(
            "the payer's wallet is not deployed, and its factory {factory} is not accepted here"
        )));
    }
    // One transaction, so that no wallet is deployed without paying; and from Multicall3, so that
    // the payer's call is never made in our key's name. Someone else may deploy the wallet first.
    let calls = vec![
        Multicall3::Call3 { target: factory, allowFailure: true, callData: deployment },
        Multicall3::Call3 { target: domain.token, allowFailure: false, callData: transfer },
    ];
    Ok(Call { to: MULTICALL3, data: Multicall3::aggregate3Call { calls }.abi_encode().into() })
}

/// Checks the signature alone, so that the payer's funds do not matter. A plain key needs no node.
pub(super) async fn check_signature(
    node: &RpcClient,
    domain: &Domain,
    authorization: &Authorization,
) -> Result<(), VerifyError> {
    let wrapped = unwrap(&authorization.signature)?;
    let signature = wrapped.as_ref().map_or(&authorization.signature, |wrapped| &wrapped.signature);
    if authorization.payers_signature(signature, domain).is_some() {
        return Ok(());
    }
    let (wallet, hash) = (authorization.from, authorization.digest(domain));
    let question: Bytes =
        ContractWallet::isValidSignatureCall { hash, signature: signature.clone() }.abi_encode().into();
    let answer = if node.has_code(wallet).await? {
        node.call(wallet, question, SIGNATURE_CHECK_GAS).await?
    } else if let Some(Wrapped { factory, deployment, .. }) = wrapped {
        // Any factory will do here, since the deployment is only simulated and costs us nothing.
        let calls = vec![
            Multicall3::Call3 { target: factory, allowFailure: true, callData: deployment },
            Multicall3::Call3 { target: wallet, allowFailure: false, callData: question },
        ];
        let data = Multicall3::aggregate3Call { calls }.abi_encode().into();
        match node.call(MULTICALL3, data, SIGNATURE_CHECK_GAS).await? {
            Some(returned) => Multicall3::aggregate3Call::abi_decode_returns(&returned)
                .map_err(|_| VerifyError::Unavailable(format!("there is no Multicall3 at {MULTICALL3}")))?
                .pop()
                .map(|result| result.returnData),
            None => None,
        }
    } else {
        None
    };
    // The whole word is compared, because a contract that echoes its input also starts with the selector.
    let approval = B256::right_padding_from(&ContractWallet::isValidSignatureCall::SELECTOR);
    match answer.is_some_and(|answer| answer.starts_with(approval.as_slice())) {
        true => Ok(()),
        false => Err(VerifyError::Refused(bad_signature())),
    }
}
