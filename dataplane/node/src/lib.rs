//! Drives replication with threads, a disk and sockets.
