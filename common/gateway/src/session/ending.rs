//! The ways in which a session ends, and what each means for its money and its peers.

use tollmesh_core::session::frame::code;
use tollmesh_core::session::{Limit, Stop};

use super::peer::Halt;

#[derive(Clone, Copy, Debug)]
pub(super) enum Ending {
    /// By a close frame, from either side.
    Closed,
    Expired(Limit),
    ClientGone,
    ClientViolation(u16, &'static str),
    /// Or the node in between.
    UpstreamGone,
    UpstreamViolation(u16, &'static str),
    NoRoom,
    Stopping,
}

impl Ending {
    pub fn of_client(halt: Halt) -> Self {
        match halt {
            Halt::Gone => Self::ClientGone,
            Halt::Stopped(Stop::OutOfData) => Self::Expired(Limit::Data),
            Halt::Stopped(Stop::Violation(code, reason)) => Self::ClientViolation(code, reason),
        }
    }

    pub fn of_upstream(halt: Halt) -> Self {
        match halt {
            Halt::Gone => Self::UpstreamGone,
            Halt::Stopped(Stop::OutOfData) => Self::Expired(Limit::Data),
            Halt::Stopped(Stop::Violation(code, reason)) => Self::UpstreamViolation(code, reason),
        }
    }

    /// Whether the rest is credited.
    pub fn cuts_short(self) -> bool {
        matches!(self, Self::UpstreamGone | Self::UpstreamViolation(..) | Self::NoRoom | Self::Stopping)
    }

    /// The close codes and reasons for the client and for an upstream.
    pub fn last_words(self) -> [(u16, &'static str); 2] {
        let away = (code::GOING_AWAY, "");
        match self {
            Self::Closed => [(code::NORMAL, ""); 2],
            Self::Expired(limit) => [(code::NORMAL, limit.reason()), away],
            Self::ClientGone => [(code::GOING_AWAY, "no answer to a ping"), away],
            Self::ClientViolation(code, reason) => [(code, reason), away],
            Self::UpstreamGone => [(code::FAILED, "the upstream or its node was lost"), away],
            Self::UpstreamViolation(code, reason) => [(code::FAILED, reason), (code, reason)],
            Self::NoRoom => [(code::TRY_LATER, "the gateway has no room for this message"), away],
            Self::Stopping => [(code::GOING_AWAY, "the gateway is stopping"), away],
        }
    }
}
