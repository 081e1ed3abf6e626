//! The machine that a program runs on: durable changes to files, threads that may block, queues, and faults for tests.

pub mod durable;
pub mod fault;
pub mod queue;
pub mod task;
