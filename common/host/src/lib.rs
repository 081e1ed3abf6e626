//! The machine that a program runs on: durable changes to files, free space, threads that may block, queues, and
//! faults for tests.

pub mod durable;
pub mod fault;
pub mod queue;
pub mod space;
pub mod task;
pub mod text;
