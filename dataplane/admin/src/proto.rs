//! The generated gRPC messages, clients and servers.

tonic::include_proto!("orrery.v1");

/// The largest gRPC message that either side accepts: an envelope of 32 MiB, and the small ones coalesced with it.
pub const MESSAGE_BYTES_MAX: usize = 34 << 20;
