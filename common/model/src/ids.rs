//! The uuids that name images, libraries and transfers.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::failure::Malformed;

macro_rules! uuid_type {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub Uuid);

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(formatter)
            }
        }

        impl FromStr for $name {
            type Err = Malformed;
            fn from_str(text: &str) -> Result<Self, Malformed> {
                text.parse().map(Self).map_err(|_| Malformed("an id is not a uuid"))
            }
        }
    };
}

uuid_type! {
    /// Cut from the image's seal, so the same content has the same id everywhere.
    ImageId
}
uuid_type! {
    /// Random, so that CI runners that share a site name inherit nothing from each other.
    LibraryId
}
uuid_type! {
    /// Random. It follows a transfer through the logs of the tracker and both agents.
    TransferId
}

impl ImageId {
    pub const SHORT: usize = 8;

    /// A prefix that is enough for people.
    pub fn short(self) -> String {
        self.to_string()[..Self::SHORT].into()
    }
}

impl TransferId {
    /// What is logged within this carries the id, in the same field in every process.
    pub fn span(self) -> tracing::Span {
        // A span is left out of a log whose level is above its own, and a warning needs the id most.
        tracing::error_span!("transfer", transfer = %self)
    }
}

/// Parses a list of ids or names from a message.
pub fn parse_all<T: FromStr, C: FromIterator<T>>(texts: &[String]) -> Result<C, T::Err> {
    texts.iter().map(|text| text.parse()).collect()
}

/// Writes a list of ids or names for a message.
pub fn texts<T: ToString>(items: impl IntoIterator<Item = T>) -> Vec<String> {
    items.into_iter().map(|item| item.to_string()).collect()
}
