//! The `exact` scheme on ICP: we spend the payer's ICRC-2 approval, once for each signed authorization.

mod settler;

pub(crate) use self::settler::IcpChain;
