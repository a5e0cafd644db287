//! The programs that a payment may call, and the instructions of theirs that we write.

use solana_sdk::instruction::{AccountMeta, Instruction};
use solana_sdk::pubkey::Pubkey;

pub const TOKEN: Pubkey = Pubkey::from_str_const("TokenkegQfeZyiNwAJbNbGKPFXCWuBvf9Ss623VQ5DA");
pub const TOKEN_2022: Pubkey = Pubkey::from_str_const("TokenzQdBNbLqP5VEhdkAS6EPFLC1PHnBqCXEpPxuEb");
pub const COMPUTE_BUDGET: Pubkey = Pubkey::from_str_const("ComputeBudget111111111111111111111111111111");
pub const MEMO: Pubkey = Pubkey::from_str_const("MemoSq4gqABAXKb96qnH8TysNcWxMyWCqXgDLGmfcHr");
/// Wallets add its assertions to guard their users.
pub const LIGHTHOUSE: Pubkey = Pubkey::from_str_const("L2TExMFKdjpN9kozasaurPirfHy9P8sbXoAN1qA3S95");
pub const ASSOCIATED_TOKEN: Pubkey = Pubkey::from_str_const("ATokenGPvbdGVxr1b2hvZbsiqW5xWH25efTNsLJA8knL");

pub const SET_UNIT_LIMIT: u8 = 2;
pub const SET_UNIT_PRICE: u8 = 3;
pub const TRANSFER_CHECKED: u8 = 12;

#[derive(Clone, Copy)]
pub struct Mint {
    pub address: Pubkey,
    pub program: Pubkey,
    pub decimals: u8,
}

impl Mint {
    /// The owner's associated token account.
    pub fn account_of(&self, owner: &Pubkey) -> Pubkey {
        let seeds = [owner.as_ref(), self.program.as_ref(), self.address.as_ref()];
        Pubkey::find_program_address(&seeds, &ASSOCIATED_TOKEN).0
    }

    pub fn transfer(&self, from: &Pubkey, to: &Pubkey, amount: u64) -> Instruction {
        Instruction {
            program_id: self.program,
            accounts: vec![
                AccountMeta::new(self.account_of(from), false),
                AccountMeta::new_readonly(self.address, false),
                AccountMeta::new(self.account_of(to), false),
                AccountMeta::new_readonly(*from, true),
            ],
            data: [&[TRANSFER_CHECKED][..], &amount.to_le_bytes(), &[self.decimals]].concat(),
        }
    }
}

pub fn compute_budget(units: u32, microlamports_per_unit: u64) -> [Instruction; 2] {
    [(SET_UNIT_LIMIT, &units.to_le_bytes()[..]), (SET_UNIT_PRICE, &microlamports_per_unit.to_le_bytes())].map(
        |(tag, value)| Instruction {
            program_id: COMPUTE_BUDGET,
            accounts: Vec::new(),
            data: [&[tag], value].concat(),
        },
    )
}

pub fn memo(text: &str) -> Instruction {
    Instruction { program_id: MEMO, accounts: Vec::new(), data: text.into() }
}

pub fn address(text: &str) -> Option<Pubkey> {
    text.trim().parse().ok()
}
