//! Who may be given a request's reply without paying for it.

use crate::targets::Reuse;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    /// Whoever sends the same request. A request's identity is part of its key, so for a request that has
    /// one, this means whoever has that identity.
    Anyone,
    /// Anyone, unless the upstream marks the reply as private. Then it goes to its payer alone.
    AnyoneUnlessPrivate,
    /// Only the wallet or the balance that paid for it.
    Payer,
}

impl Audience {
    /// `reuse` is the operator's choice for a target's route, which overrides the default.
    pub fn of(is_read: bool, has_identity: bool, reuse: Option<Reuse>) -> Self {
        match reuse {
            Some(Reuse::All) => Self::Anyone,
            Some(Reuse::Payer | Reuse::None) => Self::Payer,
            None if has_identity => Self::Anyone,
            None if is_read => Self::AnyoneUnlessPrivate,
            None => Self::Payer,
        }
    }
}
