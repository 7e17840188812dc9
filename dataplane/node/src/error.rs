//! Why a node cannot start, or cannot go on. Each message is one line, and says what to do.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use orrery_store::StoreError;

#[derive(Debug, thiserror::Error)]
pub enum NodeError {
    #[error("{address} is in use: stop what listens there, or give {flag} another port")]
    PortInUse { flag: &'static str, address: SocketAddr },
    #[error("cannot listen on {address}: {cause}; give {flag} another address")]
    Listen { flag: &'static str, address: SocketAddr, cause: io::Error },
    #[error("the data folder {} is in use by another node: stop that one, or give --data another folder", .0.display())]
    FolderInUse(PathBuf),
    #[error("cannot write to the data folder {}: {cause}; make it writable, or give --data another", path.display())]
    FolderUnwritable { path: PathBuf, cause: io::Error },
    #[error(
        "the data folder {} has format {format}, written by Orrery {written_by}, and this release reads format \
         {newest_known}: run {written_by} or later",
        path.display()
    )]
    NewerFormat { path: PathBuf, format: u32, newest_known: u32, written_by: String },
    #[error("cannot tell the format of the data from {}: {cause}; restore it, or give --data an empty folder", path.display())]
    UnknownFormat { path: PathBuf, cause: String },
    #[error(
        "the data folder {} belongs to {owner}, not to {name}, and has been left as it is: give each node its own \
         volume, or this one an empty one",
        path.display()
    )]
    Foreign { path: PathBuf, owner: String, name: String },
    #[error("this node's data no longer counts, since {reason}; {advice}")]
    Fenced { reason: String, advice: String },
    #[error("cannot use {flag} {}: {cause}", path.display())]
    Unusable { flag: &'static str, path: PathBuf, cause: String },
    #[error("{cause}; {advice}")]
    Store { cause: StoreError, advice: String },
    #[error("{thread} met a bug and the node has stopped; what it acknowledged is on disk: {message}")]
    Panic { thread: &'static str, message: String },
    #[error("cannot start a thread: {0}")]
    Thread(io::Error),
}

impl NodeError {
    pub(crate) fn panic(thread: &'static str, payload: &(dyn std::any::Any + Send)) -> NodeError {
        let text = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref::<&str>().copied());
        NodeError::Panic { thread, message: text.unwrap_or("no message").into() }
    }
}
