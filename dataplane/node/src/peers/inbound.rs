//! The streams that other nodes open to this one. Envelopes are decoded here, outside the lanes.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures::stream::{self, BoxStream, StreamExt};
use orrery_admin::proto::peer_server::Peer;
use orrery_admin::proto::{Empty, Frame, Greeting};
use orrery_replication::Envelope;
use tonic::{Request, Response, Status, Streaming};

use super::Peers;
use super::link::Announcement;
use crate::inbox::{Entry, Inbox};

/// The longest name that DNS, and so Kubernetes, allows.
const NAME_BYTES_MAX: usize = 253;

pub struct PeerService(pub Arc<Peers>);

#[tonic::async_trait]
impl Peer for PeerService {
    type LinkStream = BoxStream<'static, Result<Empty, Status>>;

    async fn link(&self, request: Request<Streaming<Frame>>) -> Result<Response<Self::LinkStream>, Status> {
        let remote = *request.extensions().get::<SocketAddr>().expect("the peer port notes every request's source");
        let mut frames = request.into_inner();
        let greeting = frames.message().await?.and_then(|frame| frame.greeting);
        let greeting = greeting.ok_or_else(|| Status::invalid_argument("a stream must begin with a greeting"))?;
        let announcement = Arc::new(self.accept(&greeting, remote)?);
        self.0.link(&greeting.from).greeted(&announcement);

        // The answer yields nothing until the link ends, so it is the task that sends it that does the receiving.
        let inbox = self.0.local.inbox.clone();
        let receiving = async move { receive(&greeting.from, &announcement, frames, &inbox).await };
        Ok(Response::new(stream::once(receiving).boxed()))
    }
}

impl PeerService {
    fn accept(&self, greeting: &Greeting, remote: SocketAddr) -> Result<Announcement, Status> {
        let name = &self.0.local.state.config.name;
        if greeting.to != *name {
            return Err(Status::failed_precondition(format!("{name} answers at this address")));
        }
        let is_named = (1..=NAME_BYTES_MAX).contains(&greeting.from.len());
        let port = u16::try_from(greeting.port).ok().filter(|_| is_named);
        let port = port.ok_or_else(|| Status::invalid_argument("a greeting must give its sender's name and port"))?;
        let address = match greeting.advertised.as_str() {
            "" => SocketAddr::new(remote.ip().to_canonical(), port).to_string(),
            advertised => advertised.into(),
        };
        Ok(Announcement { address, disk_full: false.into() })
    }
}

async fn receive(
    peer: &str,
    announcement: &Announcement,
    mut frames: Streaming<Frame>,
    inbox: &Inbox,
) -> Result<Empty, Status> {
    let mut warned = false;
    while let Some(frame) = frames.message().await? {
        announcement.disk_full.store(frame.disk_full, Ordering::Relaxed);
        let room = inbox.room_for(frame.envelopes.iter().map(|envelope| envelope.len()).sum()).await;
        let mut envelopes = Vec::with_capacity(frame.envelopes.len().min(1024));
        for bytes in frame.envelopes {
            // A later release may send kinds of message that this one lacks. The rest of its stream is still good.
            match Envelope::decode(&bytes) {
                Ok(envelope) => envelopes.push(envelope),
                Err(_) if std::mem::replace(&mut warned, true) => {}
                Err(error) => tracing::warn!(peer, %error, "dropping messages that this release cannot read"),
            }
        }
        inbox.push(Entry::Frame(envelopes, room));
    }
    Ok(Empty {})
}
