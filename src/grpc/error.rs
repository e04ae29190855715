//! The one place where errors become gRPC statuses. Go answers UNKNOWN to nearly everything, and its clients
//! retry on some other codes, so a failure gets a code of its own only where Go gives it one.

use tonic::{Code, Status};

use crate::{
    disk, erasure,
    format::{InvalidCollection, InvalidPlacement, InvalidTtl},
    node::{FetchError, NodeError},
    store::StoreError,
    volume::{JobError, ReadError},
};

impl From<NodeError> for Status {
    fn from(error: NodeError) -> Self {
        match error {
            NodeError::Store(error) => error.into(),
            other => Self::unknown(other.to_string()),
        }
    }
}

impl From<StoreError> for Status {
    fn from(error: StoreError) -> Self {
        let code = match error {
            StoreError::NotEmpty(_) | StoreError::Shards(_, erasure::Error::NothingLive) => {
                Code::FailedPrecondition
            }
            _ => Code::Unknown,
        };
        Self::new(code, error.to_string())
    }
}

impl From<FetchError> for Status {
    fn from(error: FetchError) -> Self {
        Self::unknown(error.to_string())
    }
}

impl From<disk::Error> for Status {
    fn from(error: disk::Error) -> Self {
        Self::unknown(error.to_string())
    }
}

impl From<JobError> for Status {
    fn from(error: JobError) -> Self {
        NodeError::from(error).into()
    }
}

impl From<ReadError> for Status {
    fn from(error: ReadError) -> Self {
        NodeError::from(error).into()
    }
}

impl From<InvalidCollection> for Status {
    fn from(error: InvalidCollection) -> Self {
        Self::invalid_argument(error.to_string())
    }
}

impl From<InvalidPlacement> for Status {
    fn from(error: InvalidPlacement) -> Self {
        Self::unknown(error.to_string())
    }
}

impl From<InvalidTtl> for Status {
    fn from(error: InvalidTtl) -> Self {
        Self::unknown(error.to_string())
    }
}

/// For the calls where Go tells a volume that has gone or moved from a failure, so that its callers move on.
pub(super) fn gone_or_failed(error: impl Into<NodeError>) -> Status {
    match error.into() {
        NodeError::Store(error @ (StoreError::NotFound(_) | StoreError::NotOnDisk(_))) => {
            Status::not_found(error.to_string())
        }
        other => other.into(),
    }
}
