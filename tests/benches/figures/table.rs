//! The table of results. Each row is printed as soon as it is known.

use std::fmt;
use std::time::Duration;

#[derive(Clone, Copy)]
pub enum Figure {
    Rate(f64),
    Time(Duration),
    Bytes(f64),
    Share(f64),
    Count(f64),
}

impl Figure {
    pub fn value(self) -> f64 {
        match self {
            Figure::Time(time) => time.as_secs_f64(),
            Figure::Rate(value) | Figure::Bytes(value) | Figure::Share(value) | Figure::Count(value) => value,
        }
    }
}

pub const fn millis(count: u64) -> Figure {
    Figure::Time(Duration::from_millis(count))
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let value = self.value();
        match self {
            Figure::Rate(_) => write!(f, "{value:.0}/s"),
            Figure::Time(_) if value < 1.0 => write!(f, "{:.2} ms", value * 1e3),
            Figure::Time(_) => write!(f, "{value:.2} s"),
            Figure::Bytes(_) => write!(f, "{:.0} MB", value / 1e6),
            Figure::Share(_) => write!(f, "{:.1}%", value * 1e2),
            Figure::Count(_) => write!(f, "{value:.0}"),
        }
    }
}

pub enum Target {
    /// Times the figure that it is compared with.
    RatioAtLeast(f64),
    RatioAtMost(f64),
    AtMost(Figure),
}

pub struct Comparison<'a> {
    pub name: &'a str,
    pub figure: Figure,
    pub ratio: f64,
    /// For one request, on each side.
    pub processor: Option<(Duration, Duration)>,
}

pub fn begin() {
    println!("| Measure | Orrery | Compared with | Ratio | Processor time a request | Target | Met |");
    println!("|---|---|---|---|---|---|---|");
}

pub fn row(measure: &str, figure: Figure, targets: &[Target]) {
    print(measure, figure, None, targets);
}

pub fn compare(measure: &str, figure: Figure, (name, other): (&str, Figure), targets: &[Target]) {
    let comparison = Comparison { name, figure: other, ratio: figure.value() / other.value(), processor: None };
    print(measure, figure, Some(comparison), targets);
}

pub fn print(measure: &str, figure: Figure, other: Option<Comparison<'_>>, targets: &[Target]) {
    let ratio = other.as_ref().map_or(f64::NAN, |other| other.ratio);
    let judge = |target: &Target| match *target {
        Target::RatioAtLeast(least) => (format!("≥ {least} ×"), ratio >= least),
        Target::RatioAtMost(most) => (format!("≤ {most} ×"), ratio <= most),
        Target::AtMost(most) => (format!("≤ {most}"), figure.value() <= most.value()),
    };
    let (wanted, met): (Vec<_>, Vec<_>) = targets.iter().map(judge).unzip();
    let met = met.into_iter().reduce(|all, one| all && one).map_or("", |met| if met { "yes" } else { "**no**" });
    let times = other.as_ref().and_then(|other| other.processor);
    let times = times.map(|(own, other)| format!("{} µs against {}", own.as_micros(), other.as_micros()));
    let comparison = other.map_or("|".to_owned(), |other| format!("{}: {} | {ratio:.2}", other.name, other.figure));
    println!("| {measure} | {figure} | {comparison} | {} | {} | {met} |", times.unwrap_or_default(), wanted.join(", "));
}
