//! What can go wrong with a node.

use std::time::Duration;

use super::remote::MAX_REQUESTS;
use crate::gateway::liquidcan::DataType;

/// Why a node cannot be made, or cannot do what was asked.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The server's address was given for a node.
    #[error("address 1 is the server's; a node's is 2 to 30")]
    ServerAddress,
    /// A name cannot be sent.
    #[error("the name {name:?} must have 1 to {limit} ASCII characters")]
    #[non_exhaustive]
    BadName {
        /// The name.
        name: String,
        /// The most characters that it may have.
        limit: usize,
    },
    /// Two fields have this name.
    #[error("two fields are named {0:?}; rename one")]
    DuplicateField(String),
    /// No value lies within this parameter's limits.
    #[error("no value lies within the limits of {0:?}; give the least first")]
    BadLimits(String),
    /// There are more fields than ids.
    #[error("a node has at most 127 telemetry values and 127 parameters")]
    TooManyFields,
    /// A period or the safe-state time is too short or too long.
    #[error("a time must be between 0.1 ms and a day, and {0:?} is not")]
    TimeOutOfRange(Duration),
    /// No field has this name.
    #[error("no field is named {0:?}")]
    UnknownField(String),
    /// Another node's telemetry was to be written or locked.
    #[error("{0:?} is telemetry, which can only be read")]
    NotAParameter(String),
    /// A value has another type than its field.
    #[error("{field:?} takes {expected} values only")]
    #[non_exhaustive]
    WrongType {
        /// The field's name.
        field: String,
        /// The field's type.
        expected: DataType,
    },
    /// The parameter is locked, or held at its safe value.
    #[error("{0:?} is locked, or held at its safe value")]
    Locked(String),
    /// Too many requests to other nodes are open.
    #[error("{MAX_REQUESTS} requests are open already; wait for their answers")]
    Busy,
    /// The other node did not answer within two seconds. It may have acted all the same.
    #[error("the other node did not answer")]
    Timeout,
}
