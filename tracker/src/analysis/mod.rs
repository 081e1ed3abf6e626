//! Answers that follow from the matrix and the layouts, as pure functions. They touch no store and no socket.

pub(crate) mod evolution;
pub(crate) mod forecast;
pub(crate) mod labels;
pub(crate) mod overlap;
pub(crate) mod placement;
pub(crate) mod sharing;
pub(crate) mod tree;
