//! Which blocks images share, and where each block of an image is to come from.
//!
//! It is plain functions, with no store and no socket, so whoever knows the images' layouts can plan.

pub mod matrix;
pub mod plan;
