//! What the catalog said while the workload ran. It is only sampled, so every doubt goes to the database: an outage
//! reaches to the samples on either side of it, and a hub's tenure only from its first sample to its last.

use std::time::{Duration, Instant};

use orrery_dev::control::Report;
use orrery_history::{History, Outage, Resolution, Staleness, Tenure};
use orrery_model::ConsistencyLevel;
use orrery_model::account::Policy;
use orrery_model::status::RegionState;

use crate::sessions::Sessions;
use crate::subject::{POLL_INTERVAL, Subject};

/// Taking a region offline waits out a lease, which is longer than this. So a shorter gap hides no outage.
const UNSEEN_MAX: Duration = Duration::from_secs(1);

pub struct Timeline {
    regions: Vec<String>,
    /// When the last authoritative report was asked for.
    sampled: Duration,
    epoch: u32,
    first_epoch: u32,
    outages: Vec<Outage>,
    tenures: Vec<Tenure>,
    /// Each that was in force, once.
    policies: Vec<Policy>,
}

impl Timeline {
    pub fn new(account: &Report) -> Timeline {
        let mut timeline = Timeline {
            regions: account.regions.iter().map(|region| region.name.clone()).collect(),
            sampled: Duration::ZERO,
            epoch: account.epoch,
            first_epoch: account.epoch,
            outages: Vec::new(),
            tenures: Vec::new(),
            policies: vec![account.policy],
        };
        timeline.note(account, Duration::ZERO, Duration::ZERO);
        timeline
    }

    /// Returns only if `dev` stops answering.
    pub async fn follow(&mut self, subject: &Subject, started: Instant, sessions: &Sessions<'_>) -> anyhow::Error {
        loop {
            if let Some(tenure) = self.tenures.last() {
                sessions.set_hub(tenure.region);
            }
            tokio::time::sleep(POLL_INTERVAL).await;
            let asked = started.elapsed();
            match subject.report().await {
                Ok(account) => self.note(&account, asked, started.elapsed()),
                Err(error) => return error,
            }
        }
    }

    /// The report was true at some moment between the two times.
    fn note(&mut self, account: &Report, asked: Duration, answered: Duration) {
        if !account.authoritative {
            return;
        }
        let was_blind = answered - self.sampled > UNSEEN_MAX;
        for (region, name) in self.regions.iter().enumerate() {
            let is_online = account.regions.iter().any(|own| own.name == *name && own.state == RegionState::Online);
            let until = if is_online { answered } else { Duration::MAX };
            match self.outages.iter_mut().rfind(|outage| outage.region == region && outage.until == Duration::MAX) {
                Some(open) => open.until = until,
                None if !is_online || was_blind => self.outages.push(Outage { region, from: self.sampled, until }),
                None => {}
            }
        }
        let hub = self.regions.iter().position(|name| *name == account.hub);
        match self.tenures.last_mut().filter(|tenure| Some(tenure.region) == hub && account.epoch == self.epoch) {
            Some(tenure) => tenure.until = asked,
            None => self.tenures.extend(hub.map(|region| Tenure { region, from: answered, until: answered })),
        }
        if !self.policies.contains(&account.policy) {
            self.policies.push(account.policy);
        }
        (self.sampled, self.epoch) = (asked, account.epoch);
    }

    pub fn failovers(&self) -> u32 {
        self.epoch.saturating_sub(self.first_epoch)
    }

    /// For reports that show a move of the hub late, and not why: any region may have been offline at any time.
    pub fn doubt_failovers(&mut self) {
        if self.failovers() > 0 {
            let outage = |region| Outage { region, from: Duration::ZERO, until: Duration::MAX };
            (self.outages, self.tenures) = ((0..self.regions.len()).map(outage).collect(), Vec::new());
        }
    }

    pub fn weakest_level(&self) -> ConsistencyLevel {
        self.policies.iter().map(|policy| policy.level).min().unwrap_or_default()
    }

    /// Completes the history with the weakest settings that the account had. `resolution` is the container's.
    pub fn describe(self, history: &mut History, resolution: Resolution) {
        let bounded = || self.policies.iter().filter(|policy| policy.level == ConsistencyLevel::BoundedStaleness);
        let writes_max = bounded().map(|policy| policy.staleness_writes_max).max();
        let age_max = bounded().map(|policy| Duration::from_secs(policy.staleness_seconds_max.into())).max();
        history.staleness = writes_max.zip(age_max).map(|(writes_max, age_max)| Staleness { writes_max, age_max });
        history.resolution = self.policies.iter().any(|policy| policy.multi_region_writes).then_some(resolution);
        history.had_one_write_region = self.policies.iter().any(|policy| !policy.multi_region_writes);
        (history.outages, history.tenures) = (self.outages, self.tenures);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use orrery_dev::control::RegionReport;

    fn report(hub: &str, epoch: u32, east: RegionState) -> Report {
        let region = |(name, state): (&str, _)| RegionReport { name: name.into(), state, ..RegionReport::default() };
        let regions = [("East", east), ("West", RegionState::Online)].map(region).into();
        Report { authoritative: true, hub: hub.into(), epoch, regions, ..Report::default() }
    }

    #[test]
    fn outages_are_drawn_wide_and_tenures_narrow() {
        let ms = Duration::from_millis;
        let mut timeline = Timeline::new(&report("East", 1, RegionState::Online));
        timeline.note(&report("East", 1, RegionState::Online), ms(100), ms(110));
        timeline.note(&report("East", 1, RegionState::Leaving), ms(200), ms(210));
        timeline.note(&Report { authoritative: false, ..report("East", 1, RegionState::Online) }, ms(300), ms(310));
        timeline.note(&report("West", 2, RegionState::Joining), ms(400), ms(410));
        timeline.note(&report("West", 2, RegionState::Online), ms(500), ms(510));

        assert_eq!(timeline.outages, [Outage { region: 0, from: ms(100), until: ms(510) }]);
        let tenure = |region, from, until| Tenure { region, from: ms(from), until: ms(until) };
        assert_eq!(timeline.tenures, [tenure(0, 0, 200), tenure(1, 410, 500)]);
        assert_eq!(timeline.failovers(), 1);

        timeline.note(&report("West", 2, RegionState::Online), ms(5000), ms(5010));
        assert_eq!(timeline.outages[1..], [0, 1].map(|region| Outage { region, from: ms(500), until: ms(5010) }));
    }
}
