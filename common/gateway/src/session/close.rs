//! The ways in which a session ends, and what each means for its peers.

use tollmesh_core::session::frame::code;
use tollmesh_core::session::{Limit, Stop};

use super::peer::ReadError;

#[derive(Clone, Copy, Debug)]
pub(super) enum CloseCause {
    /// By a close frame, from either side.
    Closed,
    Expired(Limit),
    ClientGone,
    ClientViolation(u16, &'static str),
    /// Or the node in between.
    UpstreamGone,
    UpstreamViolation(u16, &'static str),
    OutOfMemory,
    /// It was idle, and another payer needed its place or its memory.
    Evicted,
    /// Its next slice could not be debited, through no fault of its key, or its coordinator has lost its lease.
    PaymentsUnavailable,
    Stopping,
}

impl CloseCause {
    pub fn of_client(error: ReadError) -> Self {
        match error {
            ReadError::Gone => Self::ClientGone,
            ReadError::Stopped(Stop::OutOfData) => Self::Expired(Limit::Data),
            ReadError::Stopped(Stop::Violation(code, reason)) => Self::ClientViolation(code, reason),
        }
    }

    pub fn of_upstream(error: ReadError) -> Self {
        match error {
            ReadError::Gone => Self::UpstreamGone,
            ReadError::Stopped(Stop::OutOfData) => Self::Expired(Limit::Data),
            ReadError::Stopped(Stop::Violation(code, reason)) => Self::UpstreamViolation(code, reason),
        }
    }

    /// Whether it is no fault or choice of the client's.
    pub fn cuts_short(self) -> bool {
        matches!(
            self,
            Self::UpstreamGone
                | Self::UpstreamViolation(..)
                | Self::OutOfMemory
                | Self::Evicted
                | Self::PaymentsUnavailable
                | Self::Stopping
        )
    }

    /// The close codes and reasons for the client and for an upstream. Without a greeting, the code is all that
    /// tells an expiry from the upstream's own goodbye.
    pub fn close_frames(self, has_greeting: bool) -> [(u16, &'static str); 2] {
        let away = (code::GOING_AWAY, "");
        match self {
            Self::Closed => [(code::NORMAL, ""); 2],
            Self::Expired(limit) if has_greeting => [(code::NORMAL, limit.reason()), away],
            Self::Expired(limit) => [(code::POLICY, limit.reason()), away],
            Self::PaymentsUnavailable => [(code::TRY_LATER, "payments cannot be taken now"), away],
            Self::ClientGone => [(code::GOING_AWAY, "no answer to a ping"), away],
            Self::ClientViolation(code, reason) => [(code, reason), away],
            Self::UpstreamGone => [(code::FAILED, "the upstream or its node was lost"), away],
            Self::UpstreamViolation(code, reason) => [(code::FAILED, reason), (code, reason)],
            Self::OutOfMemory => [(code::TRY_LATER, "the gateway has no room for this message"), away],
            Self::Evicted => [(code::TRY_LATER, "the gateway is full, and this session was idle"), away],
            Self::Stopping => [(code::GOING_AWAY, "the gateway is stopping"), away],
        }
    }
}
