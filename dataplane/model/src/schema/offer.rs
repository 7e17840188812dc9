//! Offers: the request units provisioned for a container, or for a database whose containers share them.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::input;
use crate::{Error, Rid};

const UNITS_MAX: u32 = 1_000_000;
const UNITS_PER_INITIAL_PARTITION: u32 = 6_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Throughput {
    /// Identifies the offer.
    pub offer: u32,
    /// Whether the offer is the database's, so that its containers draw on one budget.
    pub shared: bool,
    /// Under autoscale, the maximum.
    pub units_per_second: u32,
}

/// Request units per second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Provision {
    Manual(u32),
    /// `increment_percent` is only stored: SDKs read it back, and it never raises `max`.
    Autoscale {
        max: u32,
        increment_percent: Option<u32>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ThroughputMode {
    Manual,
    Autoscale,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    pub owner: Rid,
    pub provision: Provision,
    /// The most ever provisioned. Partitions never merge, so it sets a floor.
    highest: u32,
}

impl ThroughputMode {
    fn step(self) -> u32 {
        match self {
            ThroughputMode::Manual => 100,
            ThroughputMode::Autoscale => 1_000,
        }
    }

    fn minimum(self, highest: u32) -> u32 {
        match self {
            ThroughputMode::Manual => (highest / 100).max(400),
            ThroughputMode::Autoscale => (highest / 10).max(1_000),
        }
        .next_multiple_of(self.step())
    }

    fn check(self, units: i64, highest: u32) -> Result<u32, Error> {
        let (minimum, step) = (self.minimum(highest), self.step());
        let fault = match u32::try_from(units) {
            _ if units < minimum.into() => format!("is less than required minimum throughput {minimum}"),
            Ok(units @ ..=UNITS_MAX) if units.is_multiple_of(step) => return Ok(units),
            Ok(..=UNITS_MAX) => format!("is not a multiple of {step}"),
            _ => format!("is more than the maximum throughput {UNITS_MAX}"),
        };
        Err(Error::bad_request(format!("Requested throughput {units} {fault}.")))
    }
}

#[derive(Deserialize)]
struct OfferInput {
    content: ContentInput,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ContentInput {
    offer_throughput: Option<i64>,
    offer_autopilot_settings: Option<Value>,
}

impl Provision {
    /// Reads `x-ms-offer-throughput` and `x-ms-cosmos-offer-autopilot-settings`.
    pub fn from_headers(manual: Option<&str>, autoscale: Option<&str>) -> Result<Option<Provision>, Error> {
        match (manual, autoscale) {
            (None, None) => Ok(None),
            (Some(units), None) => {
                let units = units.parse().map_err(|_| input::invalid("x-ms-offer-throughput is not a whole number"))?;
                Ok(Some(Provision::Manual(ThroughputMode::Manual.check(units, 0)?)))
            }
            (None, Some(settings)) => {
                let settings = serde_json::from_str(settings)
                    .map_err(|_| input::invalid("x-ms-cosmos-offer-autopilot-settings is not JSON"))?;
                Provision::autoscale(&settings).map(Some)
            }
            (Some(_), Some(_)) => Err(input::invalid("both manual and autoscale throughput are given")),
        }
    }

    fn autoscale(settings: &Value) -> Result<Provision, Error> {
        let max = settings["maxThroughput"].as_i64();
        let max = max.ok_or_else(|| input::invalid("`maxThroughput` is missing or is not a whole number"))?;
        let increment_percent =
            Option::deserialize(&settings["autoUpgradePolicy"]["throughputPolicy"]["incrementPercent"])
                .map_err(|error| input::invalid(format_args!("incrementPercent: {error}")))?;
        Ok(Provision::Autoscale { max: ThroughputMode::Autoscale.check(max, 0)?, increment_percent })
    }

    pub fn mode(self) -> ThroughputMode {
        match self {
            Provision::Manual(_) => ThroughputMode::Manual,
            Provision::Autoscale { .. } => ThroughputMode::Autoscale,
        }
    }

    pub fn units_per_second(self) -> u32 {
        match self {
            Provision::Manual(units) | Provision::Autoscale { max: units, .. } => units,
        }
    }

    pub(super) fn initial_partitions(self) -> u32 {
        self.units_per_second().div_ceil(UNITS_PER_INITIAL_PARTITION).max(1)
    }
}

impl Offer {
    pub(super) fn new(owner: Rid, provision: Provision, previous: Option<&Offer>) -> Result<Offer, Error> {
        let highest = previous.map_or(0, |offer| offer.highest);
        let units = provision.mode().check(provision.units_per_second().into(), highest)?;
        Ok(Offer { owner, provision, highest: highest.max(units) })
    }

    /// The least that it can be set to in its present mode.
    pub fn minimum(&self) -> u32 {
        self.provision.mode().minimum(self.highest)
    }

    /// What a PUT of `body` asks for. A migration keeps the amount, as far as the new mode allows.
    pub(super) fn requested(&self, body: &Value, migrate: Option<ThroughputMode>) -> Result<Provision, Error> {
        let mode = self.provision.mode();
        if let Some(target) = migrate.filter(|target| *target != mode) {
            let units = self.provision.units_per_second().next_multiple_of(target.step());
            let units = units.max(target.minimum(self.highest));
            return Ok(match target {
                ThroughputMode::Manual => Provision::Manual(units),
                ThroughputMode::Autoscale => Provision::Autoscale { max: units, increment_percent: None },
            });
        }
        let OfferInput { content } = input::fields(body)?;
        match (mode, content.offer_throughput, content.offer_autopilot_settings) {
            (ThroughputMode::Manual, Some(units), None) => Ok(Provision::Manual(mode.check(units, self.highest)?)),
            (ThroughputMode::Autoscale, level, Some(settings)) => {
                let requested = Provision::autoscale(&settings)?;
                // SDKs send back the level that they read. One that changed only that meant to set manual throughput.
                if requested == self.provision && level.is_some_and(|level| level != i64::from(self.level())) {
                    return Err(needs_migration("autoscale", "manual-throughput"));
                }
                Ok(requested)
            }
            (ThroughputMode::Manual, None, None) => Err(input::invalid("`content.offerThroughput` is missing")),
            (ThroughputMode::Manual, ..) => Err(needs_migration("manual", "autopilot")),
            (ThroughputMode::Autoscale, ..) => Err(needs_migration("autoscale", "manual-throughput")),
        }
    }

    /// The value of `offerThroughput`. Under autoscale it is the resting level; the maximum is always there to use.
    fn level(&self) -> u32 {
        match self.provision {
            Provision::Manual(units) => units,
            Provision::Autoscale { max, .. } => max / 10,
        }
    }

    pub(super) fn properties(&self) -> Map<String, Value> {
        let mut content = json!({
            "offerThroughput": self.level(),
            "offerIsRUPerMinuteThroughputEnabled": false,
            "offerMinimumThroughputParameters": {
                "maxThroughputEverProvisioned": self.highest,
                "maxConsumedStorageEverInKB": 0,
            },
        });
        if let Provision::Autoscale { max, increment_percent } = self.provision {
            let upgrade = increment_percent.map(|percent| json!({"throughputPolicy": {"incrementPercent": percent}}));
            content["offerAutopilotSettings"] =
                input::object([("maxThroughput", max.into()), ("autoUpgradePolicy", upgrade.into())]).into();
        }
        input::object([
            ("resource", self.owner.self_link().to_string().into()),
            ("offerResourceId", self.owner.to_string().into()),
            ("offerType", "Invalid".into()),
            ("offerVersion", "V2".into()),
            ("content", content),
        ])
    }
}

fn needs_migration(mode: &str, target: &str) -> Error {
    Error::bad_request(format!(
        "This offer has {mode} throughput. To change that, replace it with x-ms-cosmos-migrate-offer-to-{target}: true."
    ))
}
