//! The gRPC contract, package `blockferry.v1`, and how the model travels in it.

#![allow(clippy::large_enum_variant)]

mod convert;
pub mod hello;
pub mod status;

tonic::include_proto!("blockferry.v1");

/// The contract as a `FileDescriptorSet`, for reflection.
pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");
