//! The admin API of a node, and the certificates that guard it.
