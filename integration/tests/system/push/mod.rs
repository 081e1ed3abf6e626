//! The main job: a disk goes from development to production.

mod drafts;
mod identity;
mod matrix;
mod patches;
mod reuse;
mod service;
mod sharing;
mod shown;
mod sizes;
mod verification;
