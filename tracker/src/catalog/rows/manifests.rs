//! The rows of manifests' nodes and of their fingerprints, and those that say which may be reclaimed.

use blockferry_model::{
    block::{Checksum, Fingerprint},
    manifest::{Branch, Child, NodeName, Seal},
    time::Timestamp,
};
use blockferry_planner::matrix::{BlockId, Layout};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{
    form::{Form, Stored, record},
    row::row,
};

pub(crate) struct Node {
    /// How many times branches and images name it.
    pub(crate) uses: u64,
    pub(crate) summary: Summary,
    pub(crate) body: Body,
}
record!(Node { uses: u64, summary: Summary, body: Body });
row!(Node, Nodes, by NodeName);

/// What lies under a node, so that limits are checked without walking there.
#[derive(Clone, Copy, Default)]
pub(crate) struct Summary {
    pub(crate) height: u8,
    /// The blocks from its first to its last, zeros included.
    pub(crate) reach: u64,
    pub(crate) blocks: u64,
    pub(crate) runs: u64,
    pub(crate) checksum: Checksum,
}
record!(Summary { height: u8, reach: u64, blocks: u64, runs: u64, checksum: Checksum });

pub(crate) enum Body {
    Span {
        seal: Seal,
        layout: Layout,
    },
    Branch(Branch),
    /// A draft's word for the span of that name. Like the next, it is stored under a stand-in for its name.
    DraftSpan {
        name: NodeName,
        layout: Layout,
    },
    /// Its children are named as they are stored.
    DraftBranch(Branch),
}
record!(Branch { children: Vec<Child> });

#[derive(Serialize, Deserialize)]
pub(crate) enum BodyForm {
    Span(Form<Seal>, Form<Layout>),
    Branch(Form<Branch>),
    DraftSpan(Form<NodeName>, Form<Layout>),
    DraftBranch(Form<Branch>),
}

impl Stored for Body {
    type Form = BodyForm;

    fn to_form(&self) -> BodyForm {
        match self {
            Self::Span { seal, layout } => BodyForm::Span(seal.to_form(), layout.to_form()),
            Self::Branch(branch) => BodyForm::Branch(branch.to_form()),
            Self::DraftSpan { name, layout } => BodyForm::DraftSpan(name.to_form(), layout.to_form()),
            Self::DraftBranch(branch) => BodyForm::DraftBranch(branch.to_form()),
        }
    }

    fn from_form(form: BodyForm) -> Option<Self> {
        match form {
            BodyForm::Span(seal, layout) => {
                Some(Self::Span { seal: Seal::from_form(seal)?, layout: Layout::from_form(layout)? })
            }
            BodyForm::Branch(branch) => Branch::from_form(branch).map(Self::Branch),
            BodyForm::DraftSpan(name, layout) => {
                Some(Self::DraftSpan { name: NodeName::from_form(name)?, layout: Layout::from_form(layout)? })
            }
            BodyForm::DraftBranch(branch) => Branch::from_form(branch).map(Self::DraftBranch),
        }
    }
}

/// The first bytes of a fingerprint.
pub(crate) type Prefix = [u8; 6];

/// The ids whose fingerprints begin alike.
#[derive(Default)]
pub(crate) struct Alike(pub(crate) Vec<BlockId>);
record!(Alike(Vec<BlockId>));
row!(Alike, FingerprintIndex, by Prefix);

/// The fingerprints of consecutive block ids.
#[derive(Default)]
pub(crate) struct Page(pub(crate) Vec<Fingerprint>);
record!(Page(Vec<Fingerprint>));
row!(Page, Fingerprints, by u64);

/// A node that nothing names: it is being announced, or is to be reclaimed.
pub(crate) struct UnusedNode;
record!(UnusedNode {});
row!(UnusedNode, UnusedNodes, by NodeName);

/// A page of block ids of which some may be in no cluster.
pub(crate) struct UnusedBlocks;
record!(UnusedBlocks {});
row!(UnusedBlocks, UnusedBlocks, by u64);

/// While it runs, an announcement leases all nodes: it relies on those that it was told are known.
pub(crate) struct Announcement {
    pub(crate) expires: Timestamp,
}
record!(Announcement { expires: Timestamp });
row!(Announcement, Announcements, by Uuid);
