//! Dates and times: ISO 8601 strings in UTC, ticks of 100 ns, and timestamps in milliseconds, both since 1970.

use std::fmt::Write;

use jiff::civil::DateTime;
use jiff::{SignedDuration, Span};
use orrery_model::Timestamp;

use super::definition::Body::{Clock, Linear, Quick};
use super::definition::{Function, function, optional};
use crate::value::Value;

const EPOCH: DateTime = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);
const TICK: i128 = 100;
const MILLISECOND: i128 = 1_000_000;
const SECOND: i128 = 1_000_000_000;
const DAY: i128 = 86_400 * SECOND;

pub static ALL: &[Function] = &[
    function("GETCURRENTDATETIME", 0, 0, Clock(|clock, _| text(at(nanoseconds_of(clock.now))?))),
    function("GETCURRENTDATETIMESTATIC", 0, 0, Clock(|clock, _| text(at(nanoseconds_of(clock.started))?))),
    function("GETCURRENTTICKS", 0, 0, Clock(|clock, _| units(nanoseconds_of(clock.now), TICK))),
    function("GETCURRENTTICKSSTATIC", 0, 0, Clock(|clock, _| units(nanoseconds_of(clock.started), TICK))),
    function("GETCURRENTTIMESTAMP", 0, 0, Clock(|clock, _| units(nanoseconds_of(clock.now), MILLISECOND))),
    function("GETCURRENTTIMESTAMPSTATIC", 0, 0, Clock(|clock, _| units(nanoseconds_of(clock.started), MILLISECOND))),
    function("NOW", 0, 2, Clock(|clock, args| from_now(clock.now, args, 1))),
    function("AGO", 1, 2, Clock(|clock, args| from_now(clock.now, args, -1))),
    function("DATETIMEADD", 3, 3, Quick(|args| add(Part::named(&args[0])?, args[1].as_i64()?, read(&args[2])?))),
    function("DATETIMEBIN", 2, 4, Quick(bin)),
    function("DATETIMEDIFF", 3, 3, Quick(difference)),
    function("DATETIMEFORMAT", 2, 2, Linear(|args| format(read(&args[0])?, args[1].as_str()?).map(Value::from))),
    function("DATETIMEFROMPARTS", 3, 7, Quick(from_parts)),
    function("DATETIMEPART", 2, 2, Quick(|args| part_of(Part::named(&args[0])?, &args[1]))),
    function("YEAR", 1, 1, Quick(|args| part_of(Part::Months(12), &args[0]))),
    function("MONTH", 1, 1, Quick(|args| part_of(Part::Months(1), &args[0]))),
    function("DAY", 1, 1, Quick(|args| part_of(Part::Nanoseconds(DAY), &args[0]))),
    function("DATETIMETOTICKS", 1, 1, Quick(|args| units(nanoseconds(read(&args[0])?), TICK))),
    function("DATETIMETOTIMESTAMP", 1, 1, Quick(|args| units(nanoseconds(read(&args[0])?), MILLISECOND))),
    function("TICKSTODATETIME", 1, 1, Quick(|args| text(at(i128::from(args[0].as_i64()?) * TICK)?))),
    function("TIMESTAMPTODATETIME", 1, 1, Quick(|args| text(at(i128::from(args[0].as_i64()?) * MILLISECOND)?))),
    function("IS_DATETIME", 1, 1, Quick(|args| Some(read(&args[0]).is_some().into()))),
];

/// A unit of time, by its length.
#[derive(Clone, Copy)]
enum Part {
    Months(i64),
    Nanoseconds(i128),
}

impl Part {
    fn named(name: &Value) -> Option<Part> {
        Some(match &*name.as_str().filter(|name| name.len() < 16)?.to_ascii_lowercase() {
            "year" | "yyyy" | "yy" => Part::Months(12),
            "month" | "mm" | "m" => Part::Months(1),
            "day" | "dd" | "d" => Part::Nanoseconds(DAY),
            "hour" | "hh" => Part::Nanoseconds(3600 * SECOND),
            "minute" | "mi" | "n" => Part::Nanoseconds(60 * SECOND),
            "second" | "ss" | "s" => Part::Nanoseconds(SECOND),
            "millisecond" | "ms" => Part::Nanoseconds(MILLISECOND),
            "microsecond" | "mcs" => Part::Nanoseconds(1000),
            "nanosecond" | "ns" => Part::Nanoseconds(1),
            _ => return None,
        })
    }

    /// How many of these units have begun since some fixed moment.
    fn number(self, time: DateTime) -> i128 {
        match self {
            Part::Months(months) => ((i64::from(time.year()) * 12 + i64::from(time.month()) - 1) / months).into(),
            Part::Nanoseconds(length) => nanoseconds(time).div_euclid(length),
        }
    }
}

fn nanoseconds_of(moment: Timestamp) -> i128 {
    i128::from(moment.0) * 1000
}

fn nanoseconds(time: DateTime) -> i128 {
    time.duration_since(EPOCH).as_nanos()
}

fn at(nanoseconds: i128) -> Option<DateTime> {
    let seconds = i64::try_from(nanoseconds / SECOND).ok().filter(|seconds| seconds.unsigned_abs() < 1 << 40)?;
    EPOCH.checked_add(SignedDuration::new(seconds, (nanoseconds % SECOND) as i32)).ok()
}

fn units(nanoseconds: i128, unit: i128) -> Option<Value> {
    i64::try_from(nanoseconds.div_euclid(unit)).ok().map(Value::from)
}

fn text(time: DateTime) -> Option<Value> {
    let ticks = time.subsec_nanosecond() / TICK as i32;
    (time.year() > 0).then(|| format!("{}.{ticks:07}Z", time.strftime("%Y-%m-%dT%H:%M:%S")).into())
}

/// The rest of a text that is being read as a date.
struct Reader<'t>(&'t str);

impl Reader<'_> {
    fn take(&mut self, any_of: &[char]) -> bool {
        self.0.strip_prefix(any_of).map(|rest| self.0 = rest).is_some()
    }

    fn digits(&mut self, count: usize) -> Option<i32> {
        let (digits, rest) = self.0.split_at_checked(count)?;
        self.0 = rest;
        digits.bytes().all(|digit| digit.is_ascii_digit()).then(|| digits.parse().ok())?
    }

    /// Two digits after a separator.
    fn field(&mut self, separator: char) -> Option<i8> {
        self.take(&[separator]).then(|| self.digits(2))?.map(|field| field as i8)
    }
}

/// `YYYY-MM-DD`, then perhaps `Thh:mm`, `:ss` and `.fffffff`, then perhaps `Z` or an offset.
fn read(value: &Value) -> Option<DateTime> {
    let mut reader = Reader(value.as_str().filter(|text| text.len() < 40)?);
    let (year, month, day) =
        (reader.digits(4).filter(|year| *year > 0)? as i16, reader.field('-')?, reader.field('-')?);
    let (mut hour, mut minute, mut second, mut fraction) = (0, 0, 0, 0);
    if reader.take(&['T', ' ']) {
        (hour, minute) = (reader.digits(2)? as i8, reader.field(':')?);
        if reader.0.starts_with(':') {
            second = reader.field(':')?;
            if reader.take(&['.']) {
                let count = reader.0.bytes().take_while(u8::is_ascii_digit).count().clamp(1, 7);
                fraction = reader.digits(count)? * 10_i32.pow(9 - count as u32);
            }
        }
    }
    let time = DateTime::new(year, month, day, hour, minute, second, fraction).ok()?;
    let sign = if reader.0.starts_with('-') { -1 } else { 1 };
    let mut offset_minutes = 0;
    if !reader.take(&['Z']) && reader.take(&['+', '-']) {
        let (hours, minutes) =
            (reader.digits(2).filter(|hours| *hours < 24)?, reader.field(':').filter(|minutes| *minutes < 60)?);
        offset_minutes = sign * (i64::from(hours) * 60 + i64::from(minutes));
    }
    time.checked_sub(SignedDuration::from_mins(offset_minutes)).ok().filter(|_| reader.0.is_empty())
}

/// The present, moved in `direction` by a part and an amount, or by one text of both such as `-3d`.
fn from_now(now: Timestamp, args: &[Value], direction: i64) -> Option<Value> {
    let (part, amount) = match args {
        [] => (Part::Nanoseconds(1), 0),
        [both] => {
            let both = both.as_str()?;
            let (amount, part) = both.split_at(both.find(char::is_alphabetic)?);
            (Part::named(&part.into())?, amount.parse().ok()?)
        }
        [part, amount, ..] => (Part::named(part)?, amount.as_i64()?),
    };
    add(part, amount.checked_mul(direction)?, at(nanoseconds_of(now))?)
}

fn add(part: Part, amount: i64, time: DateTime) -> Option<Value> {
    text(match part {
        Part::Months(months) => time.checked_add(Span::new().try_months(amount.checked_mul(months)?).ok()?).ok()?,
        Part::Nanoseconds(length) => at(nanoseconds(time) + i128::from(amount) * length)?,
    })
}

fn bin(args: &[Value]) -> Option<Value> {
    let (time, origin) = (read(&args[0])?, optional(args, 3, EPOCH, read)?);
    let count = optional(args, 2, 1, Value::as_i64).filter(|count| *count > 0)?;
    let Part::Nanoseconds(length) = Part::named(&args[1])? else { return None };
    let excess = (nanoseconds(time) - nanoseconds(origin)).rem_euclid(length * i128::from(count));
    text(at(nanoseconds(time) - excess)?)
}

/// Counts the boundaries between the two times, not the whole units.
fn difference(args: &[Value]) -> Option<Value> {
    let part = Part::named(&args[0])?;
    units(part.number(read(&args[2])?) - part.number(read(&args[1])?), 1)
}

fn from_parts(args: &[Value]) -> Option<Value> {
    let part = |at| optional(args, at, 0, Value::as_i64);
    let small = |at| i8::try_from(part(at)?).ok();
    let fraction = i32::try_from(part(6)?.checked_mul(TICK as i64)?).ok()?;
    text(
        DateTime::new(part(0)?.try_into().ok()?, small(1)?, small(2)?, small(3)?, small(4)?, small(5)?, fraction)
            .ok()?,
    )
}

fn part_of(part: Part, time: &Value) -> Option<Value> {
    let time = read(time)?;
    let number = match part {
        Part::Months(1) => time.month().into(),
        Part::Months(_) => time.year().into(),
        Part::Nanoseconds(DAY) => time.day().into(),
        Part::Nanoseconds(length) if length < SECOND => i128::from(time.subsec_nanosecond()) / length,
        Part::Nanoseconds(length) => nanoseconds(time).rem_euclid(DAY) / length % 60,
    };
    units(number, 1)
}

/// Takes .NET's custom format specifiers, with English names.
fn format(time: DateTime, pattern: &str) -> Option<String> {
    let (mut written, mut characters) = (String::new(), pattern.chars().peekable());
    while let Some(letter) = characters.next() {
        match letter {
            '\\' => written.push(characters.next()?),
            '\'' | '"' => written.extend(characters.by_ref().take_while(|character| *character != letter)),
            _ => {
                let width = 1 + std::iter::from_fn(|| characters.next_if_eq(&letter)).count();
                specifier(&mut written, time, letter, width)?;
            }
        }
    }
    Some(written)
}

fn specifier(written: &mut String, time: DateTime, letter: char, width: usize) -> Option<()> {
    let fraction = format!("{:09}", time.subsec_nanosecond());
    let (two, noon) = (width.min(2), if time.hour() < 12 { "AM" } else { "PM" });
    match (letter, width) {
        ('y', 1 | 2) => write!(written, "{:0two$}", time.year() % 100),
        ('y', 3..=8) => write!(written, "{:0width$}", time.year()),
        ('M', 1 | 2) => write!(written, "{:0two$}", time.month()),
        ('M', _) => write!(written, "{}", time.strftime(if width == 3 { "%b" } else { "%B" })),
        ('d', 1 | 2) => write!(written, "{:0two$}", time.day()),
        ('d', _) => write!(written, "{}", time.strftime(if width == 3 { "%a" } else { "%A" })),
        ('H', _) => write!(written, "{:0two$}", time.hour()),
        ('h', _) => write!(written, "{:0two$}", (time.hour() + 11) % 12 + 1),
        ('m', _) => write!(written, "{:0two$}", time.minute()),
        ('s', _) => write!(written, "{:0two$}", time.second()),
        ('f', 1..=7) => written.write_str(&fraction[..width]),
        ('F', 1..=7) => written.write_str(fraction[..width].trim_end_matches('0')),
        ('t', _) => written.write_str(&noon[..two]),
        ('K', _) => written.write_str(&"Z".repeat(width)),
        ('z', _) => written.write_str(["+0", "+00", "+00:00"][width.min(3) - 1]),
        ('y' | 'f' | 'F', _) => return None,
        _ => written.write_str(&letter.to_string().repeat(width)),
    }
    .ok()
}
