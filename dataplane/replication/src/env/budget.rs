//! Request-unit budgets.
//!
//! Any replica may serve a read, so every node of a region keeps its own copy of each budget and tells the others
//! what it has spent, once a tick. A region can therefore overspend by one tick's worth, which it then pays back.

use std::collections::BTreeMap;
use std::time::Duration;

use orrery_engine::is_on_credit;
use orrery_model::error::substatus;
use orrery_model::{Error, PartitionId, Request};
use parking_lot::Mutex;

use crate::message::Spending;
use crate::state::Catalog;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Owner {
    Partition(PartitionId),
    SharedOffer(u32),
}

#[derive(Default)]
pub struct Budgets(Mutex<Spent>);

#[derive(Default)]
struct Spent {
    /// When each budget will be full again. A budget holds one second's units, so it is empty when that lies more
    /// than a second ahead.
    full_at: BTreeMap<Owner, Duration>,
    untold: BTreeMap<PartitionId, u64>,
}

const BURST: Duration = Duration::from_secs(1);

impl Budgets {
    pub fn admit(&self, catalog: &Catalog, partition: PartitionId, now: Duration) -> Result<(), Error> {
        let Some((owner, rate)) = budget(catalog, partition) else { return Ok(()) };
        let overdrawn = self.0.lock().full_at.get(&owner).and_then(|full_at| full_at.checked_sub(now + BURST));
        overdrawn.map_or(Ok(()), |wait| {
            let message = format!("Request rate is large: the partition's {rate:.0} request units a second are spent.");
            let wait_ms = u32::try_from(wait.as_millis() + 1).unwrap_or(u32::MAX);
            Err(Error::throttled(substatus::REQUEST_UNITS_EXCEEDED, wait_ms, message))
        })
    }

    /// A query that has paid for the first part of a page may have the rest on credit.
    pub fn admit_read(&self, catalog: &Catalog, request: &Request, now: Duration) -> Result<(), Error> {
        let admitted = self.admit(catalog, request.partition, now);
        admitted.or_else(|refusal| if is_on_credit(&request.operation) { Ok(()) } else { Err(refusal) })
    }

    pub fn spend(&self, catalog: &Catalog, partition: PartitionId, charge: u64, now: Duration) {
        if self.record(catalog, Spending { partition, charge }, now) {
            *self.0.lock().untold.entry(partition).or_default() += charge;
        }
    }

    /// Returns whether the partition has a budget.
    pub fn record(&self, catalog: &Catalog, spending: Spending, now: Duration) -> bool {
        let Some((owner, rate)) = budget(catalog, spending.partition) else { return false };
        let cost = Duration::try_from_secs_f64(spending.charge as f64 / 100.0 / rate).unwrap_or(BURST);
        let mut spent = self.0.lock();
        let full_at = spent.full_at.entry(owner).or_default();
        *full_at = (*full_at).max(now).saturating_add(cost);
        true
    }

    pub fn take_untold(&self, now: Duration) -> Vec<Spending> {
        let mut spent = self.0.lock();
        spent.full_at.retain(|_, full_at| *full_at > now);
        std::mem::take(&mut spent.untold)
            .into_iter()
            .map(|(partition, charge)| Spending { partition, charge })
            .collect()
    }
}

fn budget(catalog: &Catalog, partition: PartitionId) -> Option<(Owner, f64)> {
    if !catalog.topology.desired.enforce_throughput {
        return None;
    }
    let throughput = catalog.schema().throughput(partition.container)?;
    let rate = f64::from(throughput.units_per_second);
    Some(if throughput.shared {
        (Owner::SharedOffer(throughput.offer), rate)
    } else {
        (Owner::Partition(partition), rate / catalog.placements_of(partition.container).count().max(1) as f64)
    })
}
