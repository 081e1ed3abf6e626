//! What a step can tell every tracker when it commits. A transfer's progress is told by the transfer's id.

/// Some daemon may have a new job.
pub(crate) const JOBS: &str = "jobs";
