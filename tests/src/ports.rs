//! Hands out runs of consecutive ports that no other test on the machine uses.

use std::fs::File;
use std::net::{Ipv4Addr, TcpListener};
use std::ops::Range;

/// Below the ports that the kernel gives to outgoing connections, so that none is taken while `dev` restarts.
const RANGE: Range<u16> = 12_000..18_000;
const RUN_LENGTH: u16 = 10;

/// Ten ports, reserved until this is dropped.
pub struct Ports {
    first: u16,
    _lock: File,
}

impl Ports {
    pub fn reserve() -> Ports {
        RANGE.step_by(RUN_LENGTH.into()).find_map(Ports::try_reserve).expect("no run of ports is free")
    }

    fn try_reserve(first: u16) -> Option<Ports> {
        let lock = File::create(std::env::temp_dir().join(format!("orrery-test-port-{first}.lock"))).ok()?;
        lock.try_lock().ok()?;
        let free = (first..first + RUN_LENGTH).all(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok());
        free.then_some(Ports { first, _lock: lock })
    }

    pub fn first(&self) -> u16 {
        self.first
    }
}
