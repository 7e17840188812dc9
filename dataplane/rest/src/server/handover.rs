//! Passes a client's connection from one process to another, over a Unix socket. So `orrery dev` can keep a region's
//! port open whatever becomes of its only node, and yet stand between that node and no request.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
};
use tokio::io::Interest;
use tokio::net::{TcpStream, UnixListener, UnixStream};

const PATIENCE: Duration = Duration::from_secs(1);
const SPACE: usize = rustix::cmsg_space!(ScmRights(1));

/// Names the socket on which a node takes connections, in its environment. A node of format 1 would refuse a flag.
pub const HANDOVER_VARIABLE: &str = "ORRERY_HANDOVER";

pub struct Handover {
    listener: UnixListener,
    /// What a client must trust. The node offers it in place of the proxy.
    pub authority_pem: String,
}

impl Handover {
    /// The socket's folder must be private.
    pub fn bind(socket: &Path, authority_pem: String) -> io::Result<Handover> {
        let _ = std::fs::remove_file(socket);
        Ok(Handover { listener: UnixListener::bind(socket)?, authority_pem })
    }

    pub(super) async fn accept(&self) -> io::Result<UnixStream> {
        Ok(self.listener.accept().await?.0)
    }
}

/// After a success, drop `connection` unread.
pub async fn hand_over(connection: &TcpStream, socket: &Path) -> io::Result<()> {
    let carrier = UnixStream::connect(socket).await?;
    let send = || {
        let (descriptors, mut space) = ([connection.as_fd()], [MaybeUninit::uninit(); SPACE]);
        let mut rights = SendAncillaryBuffer::new(&mut space);
        rights.push(SendAncillaryMessage::ScmRights(&descriptors));
        Ok(rustix::net::sendmsg(&carrier, &[IoSlice::new(&[0])], &mut rights, SendFlags::empty())?)
    };
    carrier.async_io(Interest::WRITABLE, send).await.map(drop)
}

pub(super) async fn receive(carrier: UnixStream) -> io::Result<TcpStream> {
    let receive = || {
        let mut space = [MaybeUninit::uninit(); SPACE];
        let mut rights = RecvAncillaryBuffer::new(&mut space);
        rustix::net::recvmsg(&carrier, &mut [IoSliceMut::new(&mut [0])], &mut rights, RecvFlags::empty())?;
        Ok(rights.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
            _ => None,
        }))
    };
    let descriptor = tokio::time::timeout(PATIENCE, carrier.async_io(Interest::READABLE, receive)).await??;
    TcpStream::from_std(descriptor.ok_or(io::ErrorKind::UnexpectedEof)?.into())
}
