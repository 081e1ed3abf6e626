//! Whoever makes the plans of one transfer.

use async_trait::async_trait;
use blockferry_host::queue::Turn;
use blockferry_model::{
    failure::Result,
    ids::ImageId,
    plan::{Exclusions, Overlap, Plan, Source},
};

use crate::supply::Supply;

#[async_trait]
pub trait Planner: Send + Sync {
    /// How much of what the site lacks of the image it would get with each of these others.
    async fn overlap(&self, others: &[ImageId]) -> Result<Overlap>;

    /// A plan that passes [`Plan::check`]. If no source is left for some block, the failure is `Unreachable`.
    /// `turn` is to be told as the plan grows.
    async fn plan(&self, exclusions: &Exclusions, turn: &mut Turn<'_>) -> Result<Plan>;

    /// Reaches one of a plan's sources.
    async fn supply(&self, plan: &Plan, source: &Source) -> Result<Box<dyn Supply>>;
}
