//! The gRPC contract, package `blockferry.v1`.

#![allow(clippy::large_enum_variant)]

tonic::include_proto!("blockferry.v1");

/// The contract as a `FileDescriptorSet`, for reflection.
pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");
