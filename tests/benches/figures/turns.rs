//! Compares loads on a host whose speed drifts. They take short turns, and a ratio is the median of those of the
//! rounds.

use std::cell::Cell;
use std::time::Duration;

use futures::FutureExt;
use futures::future::LocalBoxFuture;

use crate::Settings;
use crate::measure::{Sample, block_on, closed_loop, fixed_rate};
use crate::processor::Processes;
use crate::table::{Comparison, Figure, Target, print};

/// One kind of request to one system. It is given the number of its client.
pub struct Side<'a> {
    name: &'a str,
    servers: &'a Processes,
    request: Box<dyn Fn(u64) -> LocalBoxFuture<'a, ()> + 'a>,
}

impl<'a> Side<'a> {
    pub fn new<Done>(name: &'a str, servers: &'a Processes, request: impl Fn(u64) -> Done + 'a) -> Side<'a>
    where
        Done: Future + 'a,
    {
        Side { name, servers, request: Box::new(move |client| request(client).map(drop).boxed_local()) }
    }

    /// Each request goes to the next server, whichever client sends it.
    #[must_use]
    pub fn roaming(self) -> Side<'a> {
        let sent = Cell::new(0);
        Side { request: Box::new(move |_| (self.request)(sent.replace(sent.get() + 1))), ..self }
    }
}

#[derive(Clone, Copy)]
pub enum Pace {
    /// Each sends its next request when it has the last one's answer.
    Clients(u64),
    PerSecond(f64),
}

/// What one side did.
#[derive(Default)]
pub struct Turns {
    pub name: String,
    pub samples: Vec<Sample>,
    /// Of its servers, with the work that they finished after a turn.
    processor: Duration,
    requests: u32,
}

pub fn take_turns<const N: usize>(settings: &Settings, pace: Pace, sides: [Side<'_>; N]) -> [Turns; N] {
    let mut all = sides.each_ref().map(|side| Turns::named(side.name));
    sides.iter().for_each(|side| side.servers.wait_until_calm());
    for _ in 0..settings.rounds {
        for (side, turns) in sides.iter().zip(&mut all) {
            let (before, requests) = (side.servers.time(), Cell::new(0));
            let request = async |client| {
                requests.update(|count| count + 1);
                (side.request)(client).await;
            };
            turns.samples.push(match pace {
                Pace::Clients(clients) => block_on(closed_loop(clients, settings.turn(), request)),
                Pace::PerSecond(rate) => block_on(fixed_rate(rate, settings.turn(), request)),
            });
            side.servers.wait_until_calm();
            turns.processor += side.servers.time().saturating_sub(before);
            turns.requests += requests.get();
        }
    }
    all
}

impl Turns {
    pub fn named(name: &str) -> Turns {
        Turns { name: name.into(), ..Turns::default() }
    }

    pub fn median(&self, figure: impl Fn(&Sample) -> Figure) -> Figure {
        median(self.samples.iter().map(figure).collect(), |figure| figure.value())
    }

    pub fn compare(&self, measure: &str, other: &Turns, figure: impl Fn(&Sample) -> Figure, targets: &[Target]) {
        let rounds = self.samples.iter().zip(&other.samples);
        let ratio =
            median(rounds.map(|(own, other)| figure(own).value() / figure(other).value()).collect(), |own| *own);
        let processor = [self, other].map(|side| side.processor.checked_div(side.requests));
        let comparison = Comparison {
            name: &other.name,
            figure: other.median(&figure),
            ratio,
            processor: processor[0].zip(processor[1]),
        };
        print(measure, self.median(&figure), Some(comparison), targets);
    }
}

fn median<T>(mut all: Vec<T>, value: impl Fn(&T) -> f64) -> T {
    all.sort_by(|one, other| value(one).total_cmp(&value(other)));
    all.swap_remove(all.len() / 2)
}
