//! A partly signed transaction, and the rules that make it safe to co-sign.

use bincode::Options as _;
use ed25519_dalek::{Signer as _, SigningKey, VerifyingKey};
use serde::{Serialize, Serializer};
use solana_sdk::hash::Hash;
use solana_sdk::instruction::Instruction;
use solana_sdk::message::{VersionedMessage, v0};
use solana_sdk::pubkey::Pubkey;
use solana_sdk::signature::Signature;
use solana_sdk::transaction::VersionedTransaction;
use tollmesh_core::money::Amount;
use tollmesh_core::payment::{PaymentId, Refusal, RefusalKind};

use super::programs::{self, Mint, address};
use crate::error::{wrong_amount, wrong_recipient};
use crate::wire::{Scalar, field, from_base64, to_base64};

/// The most that fits in a packet.
const TRANSACTION_BYTES_MAX: usize = 1232;
const INSTRUCTIONS_MAX: usize = 10;
/// The x402 specification's cap, of 5 lamports.
const MICROLAMPORTS_PER_UNIT_MAX: u64 = 5_000_000;
/// What a transaction that sets no limit can be charged for.
const UNITS_MAX: u32 = 1_400_000;
/// The Lighthouse instructions that only read. Phantom adds some that name the fee payer. Instructions 0 and 1
/// charge and refund rent, so they could spend from it.
const LIGHTHOUSE_ASSERTIONS: std::ops::RangeInclusive<u8> = 2..=17;

#[derive(Clone)]
pub struct Transfer {
    transaction: VersionedTransaction,
    message: Vec<u8>,
}

/// All that an acceptable transaction does.
pub struct Effects {
    pub mint: Mint,
    pub source: Pubkey,
    pub destination: Pubkey,
    pub authority: Pubkey,
    pub amount: u64,
    pub priority_fee_lamports: u64,
}

impl Transfer {
    pub fn parse(transaction: Scalar<'_>) -> Result<Self, String> {
        field("transaction", Some(transaction), "a Solana transaction in base64", |text| {
            Self::from_bytes(&from_base64(text.as_bytes())?)
        })
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        if bytes.len() > TRANSACTION_BYTES_MAX {
            return None;
        }
        let strict = bincode::options().with_fixint_encoding().reject_trailing_bytes();
        let transaction: VersionedTransaction = strict.deserialize(bytes).ok()?;
        // From here on there is a fee payer, a signature for each signer, and no index out of range.
        transaction.sanitize().ok()?;
        Some(Self { message: bincode::serialize(&transaction.message).ok()?, transaction })
    }

    /// A transaction that nobody has signed yet.
    pub fn new(fee_payer: &Pubkey, instructions: &[Instruction], blockhash: Hash) -> Self {
        let message =
            v0::Message::try_compile(fee_payer, instructions, &[], blockhash).expect("few accounts");
        let signatures = vec![Signature::default(); message.header.num_required_signatures.into()];
        let transaction = VersionedTransaction { signatures, message: VersionedMessage::V0(message) };
        Self {
            message: bincode::serialize(&transaction.message).expect("a message is plain data"),
            transaction,
        }
    }

    /// Adds the signature of `key`, if it is one of the signers.
    #[must_use]
    pub fn signed(mut self, key: &SigningKey) -> Self {
        let signers =
            self.transaction.message.static_account_keys().iter().zip(&mut self.transaction.signatures);
        for (_, signature) in
            signers.filter(|(signer, _)| signer.to_bytes() == key.verifying_key().to_bytes())
        {
            *signature = key.sign(&self.message).to_bytes().into();
        }
        self
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        bincode::serialize(&self.transaction).expect("a transaction is plain data")
    }

    /// A validator runs a message once, whatever signatures come with it.
    pub fn id(&self) -> PaymentId {
        PaymentId::of(&[b"solana", &self.message])
    }

    pub fn fee_payer(&self) -> Pubkey {
        self.transaction.message.static_account_keys()[0]
    }

    pub fn blockhash(&self) -> String {
        self.transaction.message.recent_blockhash().to_string()
    }

    /// The transaction's name on chain, once the fee payer has signed.
    pub fn signature(&self) -> String {
        self.transaction.signatures[0].to_string()
    }

    pub fn is_signature_of(&self, signer: &Pubkey, signature: &[u8]) -> bool {
        let (Ok(key), Ok(signature)) = (VerifyingKey::from_bytes(&signer.to_bytes()), signature.try_into())
        else {
            return false;
        };
        key.verify_strict(&self.message, &signature).is_ok()
    }

    /// Checks that this pays exactly `amount` of `token` to `pay_to`, and returns the payer.
    pub fn check(&self, token: &str, decimals: u8, pay_to: &str, amount: Amount) -> Result<String, Refusal> {
        let effects = self.effects()?;
        if address(token) != Some(effects.mint.address) || effects.mint.decimals != decimals {
            return Err(format!("the payment is in another asset than {token}").into());
        }
        if address(pay_to).map(|owner| effects.mint.account_of(&owner)) != Some(effects.destination) {
            return Err(wrong_recipient(effects.destination, &format!("the token account of {pay_to}")));
        }
        if u128::from(effects.amount) != amount.units() {
            return Err(wrong_amount(effects.amount, amount));
        }
        // Some facilitators skip this check, and a payment that verifies can spend its payer's credit.
        if !self.is_signature_of(&effects.authority, self.transaction.signatures[1].as_ref()) {
            return Err(RefusalKind::BadSignature.because("the signature is not the payer's"));
        }
        Ok(effects.authority.to_string())
    }

    pub fn check_fee_payer(&self, ours: &str) -> Result<(), String> {
        match address(ours) == Some(self.fee_payer()) {
            true => Ok(()),
            false => Err(format!("the transaction's fee payer is not {ours}")),
        }
    }

    /// Whether it has one memo, and that is `expected`.
    pub fn has_memo(&self, expected: &str) -> bool {
        let message = &self.transaction.message;
        let is_memo = |program: u8| message.static_account_keys()[usize::from(program)] == programs::MEMO;
        let memos = message.instructions().iter().filter(|instruction| is_memo(instruction.program_id_index));
        memos.map(|memo| &memo.data[..]).eq([expected.as_bytes()])
    }

    /// For a ledger that has no delegates and no other token accounts.
    pub fn check_source_is_the_payers(&self) -> Result<(), String> {
        let effects = self.effects()?;
        match effects.source == effects.mint.account_of(&effects.authority) {
            true => Ok(()),
            false => Err("the transfer's source is not the payer's token account".to_owned()),
        }
    }

    /// Whether it spends from the payer's own token account, with no guard that could fail it.
    pub fn is_plain(&self) -> bool {
        let keys = self.transaction.message.static_account_keys();
        !keys.contains(&programs::LIGHTHOUSE) && self.check_source_is_the_payers().is_ok()
    }

    /// Refuses all but one transfer, a compute budget, memos and Lighthouse guards, in any order.
    pub fn effects(&self) -> Result<Effects, String> {
        let message = &self.transaction.message;
        let keys = message.static_account_keys();
        if message.address_table_lookups().is_some_and(|lookups| !lookups.is_empty()) {
            return Err("the transaction uses address lookup tables".to_owned());
        }
        if message.instructions().len() > INSTRUCTIONS_MAX {
            return Err(format!("the transaction has more than {INSTRUCTIONS_MAX} instructions"));
        }
        let (mut units, mut price, mut transfer) = (None, None, None);
        for instruction in message.instructions() {
            // A program can reach only the accounts that it is handed, so this keeps our signature
            // good for nothing but the fee. Keys are compared, as one may be listed twice.
            let accounts: Vec<Pubkey> =
                instruction.accounts.iter().map(|&at| keys[usize::from(at)]).collect();
            let program = keys[usize::from(instruction.program_id_index)];
            let only_asserts = program == programs::LIGHTHOUSE
                && instruction.data.first().is_some_and(|kind| LIGHTHOUSE_ASSERTIONS.contains(kind));
            if accounts.contains(&keys[0]) && !only_asserts {
                return Err("an instruction uses the fee payer's account".to_owned());
            }
            let repeated = match (program, &instruction.data[..], &accounts[..]) {
                (programs::MEMO | programs::LIGHTHOUSE, _, _) => false,
                (programs::COMPUTE_BUDGET, &[programs::SET_UNIT_LIMIT, a, b, c, d], _) => {
                    units.replace(u32::from_le_bytes([a, b, c, d])).is_some()
                }
                (programs::COMPUTE_BUDGET, &[programs::SET_UNIT_PRICE, a, b, c, d, e, f, g, h], _) => {
                    price.replace(u64::from_le_bytes([a, b, c, d, e, f, g, h])).is_some()
                }
                (
                    programs::TOKEN | programs::TOKEN_2022,
                    &[programs::TRANSFER_CHECKED, a, b, c, d, e, f, g, h, decimals],
                    &[source, mint, destination, authority, ..],
                ) => {
                    let mint = Mint { address: mint, program, decimals };
                    let amount = u64::from_le_bytes([a, b, c, d, e, f, g, h]);
                    let effects =
                        Effects { mint, source, destination, authority, amount, priority_fee_lamports: 0 };
                    transfer.replace(effects).is_some()
                }
                _ => {
                    return Err(format!(
                        "the transaction has an instruction for {program} that is not allowed"
                    ));
                }
            };
            if repeated {
                return Err(format!("the transaction repeats an instruction for {program}"));
            }
        }
        let transfer = transfer.ok_or("the transaction has no TransferChecked instruction")?;
        // Each further signature would cost the fee payer again.
        if self.transaction.signatures.len() != 2 || keys[1] != transfer.authority {
            return Err(
                "the transaction's signers must be the fee payer and the payer, and nobody else".to_owned()
            );
        }
        let price = price.unwrap_or(0);
        if price > MICROLAMPORTS_PER_UNIT_MAX {
            return Err(format!(
                "the compute unit price is {price}, above {MICROLAMPORTS_PER_UNIT_MAX} microlamports"
            ));
        }
        let units = u64::from(units.unwrap_or(UNITS_MAX).min(UNITS_MAX));
        Ok(Effects { priority_fee_lamports: (units * price).div_ceil(1_000_000), ..transfer })
    }
}

impl Serialize for Transfer {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map([("transaction", to_base64(self.to_bytes()))])
    }
}
