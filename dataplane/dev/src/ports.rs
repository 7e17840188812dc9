//! Which region has which port.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use anyhow::anyhow;
use orrery_node::listen;
use orrery_proxy::Proxy;
use tokio::net::TcpListener;

/// A port stays open after its region has gone, to tell clients so.
pub struct Ports {
    address: IpAddr,
    first: u16,
    /// The region of each port from `first` on.
    regions: Vec<Option<String>>,
    /// Bound, and not yet served.
    fresh: Vec<(u16, TcpListener)>,
}

impl Ports {
    pub fn new(address: IpAddr, first: u16) -> Ports {
        Ports { address, first, regions: Vec::new(), fresh: Vec::new() }
    }

    /// Gives each region that has none the lowest free port, in order. A region never changes its port while `dev`
    /// runs, since clients hold it. On failure no region gets one.
    pub fn assign(&mut self, regions: &[String]) -> anyhow::Result<()> {
        let new: Vec<_> = regions.iter().filter(|region| self.port_of(region).is_none()).collect();
        let free = self.regions.iter().filter(|region| region.is_none()).count();
        for region in new.iter().skip(free) {
            let port = u16::try_from(usize::from(self.first) + self.regions.len());
            let port = port.map_err(|_| anyhow!("no port is left for {region}: choose a lower --port"))?;
            let listeners = self.listen(port).map_err(|error| self.explain(&error, port, region))?;
            self.fresh.extend(listeners.into_iter().map(|listener| (port, listener)));
            self.regions.push(None);
        }
        for (slot, region) in self.regions.iter_mut().filter(|slot| slot.is_none()).zip(new) {
            *slot = Some(region.clone());
        }
        Ok(())
    }

    pub fn release(&mut self, region: &str) {
        self.regions.iter_mut().for_each(|slot| drop(slot.take_if(|name| name == region)));
    }

    pub fn port_of(&self, region: &str) -> Option<u16> {
        self.regions().find(|(_, name)| *name == region).map(|(port, _)| port)
    }

    pub fn regions(&self) -> impl Iterator<Item = (u16, &str)> {
        (self.first..=u16::MAX).zip(&self.regions).filter_map(|(port, region)| Some((port, region.as_deref()?)))
    }

    /// How a client on this machine reaches a port.
    pub fn endpoint(&self, port: u16) -> String {
        if self.address == Ipv4Addr::LOCALHOST || self.address.is_unspecified() {
            format!("http://localhost:{port}/")
        } else {
            format!("http://{}/", SocketAddr::new(self.address, port))
        }
    }

    pub fn serve(&mut self, proxy: &Arc<Proxy>) {
        for (port, listener) in self.fresh.drain(..) {
            proxy.spawn(port, listener);
        }
    }

    fn listen(&self, port: u16) -> io::Result<Vec<TcpListener>> {
        let mut listeners = vec![listen(SocketAddr::new(self.address, port))?];
        // `localhost` is also ::1 where there is IPv6, and some clients try nothing else.
        if self.address == Ipv4Addr::LOCALHOST {
            match listen((Ipv6Addr::LOCALHOST, port).into()) {
                Err(error) if error.kind() == ErrorKind::AddrInUse => return Err(error),
                listener => listeners.extend(listener),
            }
        }
        Ok(listeners)
    }

    fn explain(&self, error: &io::Error, port: u16, region: &str) -> anyhow::Error {
        match error.kind() {
            ErrorKind::AddrInUse => {
                anyhow!("port {port}, for {region}, is in use: stop what listens there, or choose another --port")
            }
            ErrorKind::AddrNotAvailable => {
                anyhow!("{} is not an address of this machine: choose another with --listen", self.address)
            }
            _ => anyhow!("cannot listen on port {port}, for {region} ({error}): choose another --port"),
        }
    }
}
