//! Listening sockets.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::JoinSet;

use crate::NodeError;

const BACKLOG: u32 = 4096;
/// After an error such as having no file descriptor left, which would otherwise spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Gives the listener and the address that it got. `flag` is what an error tells the user to change.
pub fn bind(address: SocketAddr, flag: &'static str) -> Result<(TcpListener, SocketAddr), NodeError> {
    listen(address).and_then(|listener| listener.local_addr().map(|bound| (listener, bound))).map_err(|cause| {
        match cause.kind() {
            ErrorKind::AddrInUse => NodeError::PortInUse { flag, address },
            _ => NodeError::Listen { flag, address, cause },
        }
    })
}

pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Serves each connection in a task of its own, until this future is dropped, which ends them all. Each is given one of
/// `slots`, and none is accepted while there is no slot free.
pub async fn accept_each<F>(
    listener: TcpListener,
    slots: usize,
    serve: impl Fn(TcpStream, SocketAddr, OwnedSemaphorePermit) -> F,
) where
    F: Future<Output = ()> + Send + 'static,
{
    let slots = Arc::new(Semaphore::new(slots));
    let mut connections = JoinSet::new();
    while let Ok(slot) = slots.clone().acquire_owned().await {
        match listener.accept().await.and_then(|(stream, remote)| stream.set_nodelay(true).map(|()| (stream, remote))) {
            Ok((stream, remote)) => drop(connections.spawn(serve(stream, remote, slot))),
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
        while connections.try_join_next().is_some() {}
    }
}
