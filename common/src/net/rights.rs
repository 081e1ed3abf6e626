//! What each role may do, and what each call needs.

use std::fmt;

use clap::ValueEnum;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Sees statuses, tags and the matrix
    Reader,
    /// Also receives, as the site of its name, and can neither add, push nor tag
    Fetcher,
    /// Adds, pushes and tags, and can fetch no blocks
    Publisher,
    /// Is both a fetcher and a publisher, as the site of its name
    Site,
    /// May do everything
    Admin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    Read,
    /// To speak for a library, and to supply a transfer from it.
    Hold,
    /// To add images, push them and move tags.
    Publish,
    /// To be sent blocks, and to run a daemon.
    Receive,
    /// To read all that the tracker keeps.
    Administer,
    /// To decide what others may do. Credentials that are held to some tags or sites lack it.
    Govern,
}

impl Role {
    pub fn has(self, right: Right) -> bool {
        match right {
            Right::Read => true,
            Right::Hold => self != Self::Reader,
            Right::Publish => matches!(self, Self::Publisher | Self::Site | Self::Admin),
            Right::Receive => matches!(self, Self::Fetcher | Self::Site | Self::Admin),
            Right::Administer | Right::Govern => self == Self::Admin,
        }
    }

    /// Whether it speaks for the site of its name, and for no other.
    pub fn is_of_a_site(self) -> bool {
        matches!(self, Self::Fetcher | Self::Site)
    }
}

impl fmt::Display for Role {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        serde::Serialize::serialize(self, formatter)
    }
}

impl Right {
    /// The least roles that have it, for a refusal.
    pub(super) fn holders(self) -> &'static str {
        match self {
            Self::Read => "reader",
            Self::Hold => "publisher or fetcher",
            Self::Publish => "publisher",
            Self::Receive => "site or fetcher",
            Self::Administer | Self::Govern => "admin",
        }
    }
}

/// Who gets through to a method.
#[derive(Clone, Copy)]
pub(super) enum Entry {
    /// The request carries its own proof.
    Open,
    With(Right),
}

/// A method that is not here is served to nobody.
pub(super) fn entry(path: &str) -> Option<Entry> {
    let path = path.strip_prefix('/')?;
    Some(Entry::With(match path.strip_prefix("blockferry.v1.").unwrap_or(path).split_once('/')? {
        ("Authority", "Certify") => return Some(Entry::Open),
        ("Tracker", "GetImage" | "ListImages" | "ListSites" | "GetMatrix" | "ListTags" | "GetReleases")
        | ("Tracker", "ListQuotas" | "GetRollout" | "GetFleet" | "ListHooks")
        | ("Analysis", "Survey" | "GetEvolution" | "GetTree" | "PlanOverlays" | "Place" | "GetForecast")
        | ("grpc.health.v1.Health", "Check" | "Watch")
        | ("grpc.reflection.v1.ServerReflection" | "grpc.reflection.v1alpha.ServerReflection", _) => {
            Right::Read
        }
        (
            "Tracker",
            "Sync" | "Announce" | "IsLeased" | "Deliver" | "DeliverStrictly" | "Plan" | "CheckGrant",
        )
        | ("Site", "Supply") => Right::Hold,
        (
            "Tracker",
            "MoveTag" | "MoveTagAt" | "DeleteTag" | "DraftRelease" | "StartRollout" | "SteerRollout",
        )
        | ("Tracker", "KeepBootOrder") => Right::Publish,
        ("Tracker", "GetOverlap" | "GetDepots" | "Report" | "ArrangeRelay" | "CheckPeer" | "Attend")
        | ("Tracker", "AskSite" | "ReportChore" | "GetBootOrder")
        | ("Site", "Fetch") => Right::Receive,
        ("Tracker", "Backup" | "Check" | "ListCertificates") => Right::Administer,
        ("Tracker", "Invite" | "Revoke" | "RevokeCertificate" | "SetQuota" | "RetireSite") => Right::Govern,
        _ => return None,
    }))
}
