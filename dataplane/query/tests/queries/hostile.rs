//! JSON on which parsers tend to differ. Each text is made from its meaning, so no parser has to be trusted for that.

use serde_json::{Map, Value};

use crate::generate::Random;

const RESERVED_NAME: &str = "$serde_json::private::RawValue";
const NAMES: [&str; 10] = ["a", "b", "", "é", "0", "id", "_ts", "__proto__", "toJSON", "a/b~"];
const CHARACTERS: [char; 14] =
    ['a', 'u', 'd', '1', '"', '\\', '/', '\0', '\n', '\u{7F}', '\u{2028}', '\u{D7FF}', '\u{FFFF}', '😀'];
const HALF_PAIRS: [&str; 5] = [r"\ud800", r"\uDC00", r"\ud83dx", r"\ud83d\ud83d\ude00", r"\ude00\ud83d"];
/// Around the lengths at which a parser changes its method, or stops counting.
const PADDINGS: [usize; 12] = [0, 0, 0, 0, 1, 3, 19, 40, 280, 330, 800, 70_000];

/// Digits, a power of ten, and the nearest double. Ties and the ends of the range.
const EDGES: [(&str, i64, f64); 10] = [
    ("9007199254740993", 0, 9_007_199_254_740_992.0),
    ("9007199254740995", 0, 9_007_199_254_740_996.0),
    ("90071992547409930000000000000001", -16, 9_007_199_254_740_994.0),
    ("1797693134862315807", 290, f64::MAX),
    ("1797693134862315808", 290, f64::INFINITY),
    ("1", 309, f64::INFINITY),
    ("22250738585072011", -324, 2.225_073_858_507_201e-308),
    ("24703282292062328", -340, 5e-324),
    ("24703282292062327", -340, 0.0),
    ("0", 400, 0.0),
];

/// From the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Validity {
    Valid,
    /// It may be refused. If it is taken, it must be read rightly.
    Doubtful,
    Invalid,
}

pub struct Sample {
    pub text: String,
    pub meaning: Value,
    pub validity: Validity,
}

impl Sample {
    fn valid(text: String, meaning: impl Into<Value>) -> Sample {
        Sample { text, meaning: meaning.into(), validity: Validity::Valid }
    }

    fn at_best(self, validity: Validity, applies: bool) -> Sample {
        Sample { validity: if applies { self.validity.max(validity) } else { self.validity }, ..self }
    }
}

/// The value of one of an item's own properties.
pub fn property(random: &mut Random) -> Sample {
    if !random.one_in(12) {
        return value(random, 2);
    }
    let depth = random.pick(&[126, 127, 128, 129, 300]);
    let wrap = |inner: Sample, level: usize| match level % 2 {
        0 => Sample { text: format!("[{}]", inner.text), meaning: vec![inner.meaning].into(), ..inner },
        _ => {
            let meaning = Map::from_iter([("a".into(), inner.meaning)]).into();
            Sample { text: format!(r#"{{"a":{}}}"#, inner.text), meaning, ..inner }
        }
    };
    (0..depth).fold(value(random, 0), wrap).at_best(Validity::Invalid, depth > 128)
}

fn value(random: &mut Random, depth: usize) -> Sample {
    match random.below(if depth == 0 { 9 } else { 14 }) {
        0 => {
            let word = random.pick(&[Value::Null, true.into(), false.into()]);
            Sample::valid(word.to_string(), word)
        }
        1 => integer(random),
        2..=6 => decimal(random),
        7 | 8 => {
            let meaning: String = (0..random.below(6)).map(|_| random.pick(&CHARACTERS)).collect();
            string(random, &meaning)
        }
        9 | 10 => array(random, depth),
        _ => object(random, depth),
    }
}

fn integer(random: &mut Random) -> Sample {
    let near = random.pick(&[0, 1 << 53, -(1 << 53), i64::MAX.into(), i64::MIN.into(), i128::from(u64::MAX)]);
    let whole = near + random.below(5) as i128 - 2;
    let meaning = serde_json::Number::from_i128(whole).map_or((whole as f64).into(), Value::from);
    Sample::valid(whole.to_string(), meaning)
}

/// Zeros before or after the digits, for which the exponent makes up, unless it is far too large or too small.
fn decimal(random: &mut Random) -> Sample {
    let (digits, mut exponent, mut meaning) = if random.one_in(3) {
        let (digits, exponent, meaning) = random.pick(&EDGES);
        (digits.to_owned(), exponent, meaning)
    } else {
        let bits = (random.below(0x7FF) << 52 | random.below(1 << 26) << 26 | random.below(1 << 26)) as u64;
        let (meaning, places) = (f64::from_bits(bits), random.pick(&[16, 17, 25, 780]));
        let printed = format!("{meaning:.places$e}");
        let (digits, exponent) = printed.split_once('e').unwrap();
        (digits.replace('.', ""), exponent.parse::<i64>().unwrap() - places as i64, meaning)
    };
    let (zeros, is_zero) = ("0".repeat(random.pick(&PADDINGS)), digits.starts_with('0'));
    let mantissa = if is_zero || random.one_in(2) {
        exponent += (zeros.len() + digits.len()) as i64;
        format!("0.{zeros}{digits}")
    } else {
        exponent -= zeros.len() as i64;
        format!("{digits}{zeros}")
    };
    let mut exponent = exponent.to_string();
    if exponent.len() > 4 || random.one_in(20) {
        let excess = random.pick(&[0, 1, 5, 30]);
        // With one more digit, an exponent of thousands is beyond the reach of the zeros.
        if excess > 0 && exponent.len() + excess > 5 {
            meaning = if is_zero || exponent.starts_with('-') { 0.0 } else { f64::INFINITY };
            exponent += &"9".repeat(excess);
        }
    }
    let (sign, factor) = random.pick(&[("", 1.0), ("-", -1.0)]);
    let mark = if exponent.starts_with('-') { random.pick(&["e", "E"]) } else { random.pick(&["e", "E+", "e000000"]) };
    let text = format!("{sign}{mantissa}{mark}{exponent}");
    let is_long = text.len() > 750;
    Sample::valid(text, meaning * factor)
        .at_best(Validity::Doubtful, is_long)
        .at_best(Validity::Invalid, meaning.is_infinite())
}

fn string(random: &mut Random, meaning: &str) -> Sample {
    let mut text = String::from('"');
    for character in meaning.chars() {
        if random.one_in(3) {
            for unit in character.encode_utf16(&mut [0; 2]) {
                text += &if random.one_in(2) { format!("\\u{unit:04x}") } else { format!("\\u{unit:04X}") };
            }
        } else {
            let quoted = Value::from(character.to_string()).to_string();
            text += &quoted[1..quoted.len() - 1];
        }
    }
    let is_broken = random.one_in(25);
    text += if is_broken { random.pick(&HALF_PAIRS) } else { "" };
    Sample::valid(text + "\"", meaning).at_best(Validity::Invalid, is_broken)
}

fn comma(random: &mut Random) -> &'static str {
    random.pick(&[",", ",", " ,\t", "\r\n,"])
}

fn array(random: &mut Random, depth: usize) -> Sample {
    let elements: Vec<Sample> = (0..random.below(4)).map(|_| value(random, depth - 1)).collect();
    let texts: Vec<&str> = elements.iter().map(|element| &*element.text).collect();
    Sample {
        text: format!("[{}]", texts.join(comma(random))),
        validity: elements.iter().map(|element| element.validity).max().unwrap_or(Validity::Valid),
        meaning: elements.into_iter().map(|element| element.meaning).collect(),
    }
}

/// Names repeat, in any spelling, and the last counts.
fn object(random: &mut Random, depth: usize) -> Sample {
    let (mut texts, mut meaning, mut validity) = (Vec::new(), Map::new(), Validity::Valid);
    for _ in 0..random.below(5) {
        let name = if random.one_in(15) { RESERVED_NAME } else { random.pick(&NAMES) };
        let quoted = string(random, name).at_best(Validity::Doubtful, name == RESERVED_NAME);
        let member = value(random, depth - 1);
        texts.push(format!("{}:{}", quoted.text, member.text));
        validity = validity.max(quoted.validity).max(member.validity);
        meaning.insert(name.into(), member.meaning);
        if random.one_in(12) {
            texts.extend((0..100).map(|n| format!(r#""wide{n}":{n}"#)));
            meaning.extend((0..100).map(|n| (format!("wide{n}"), n.into())));
        }
    }
    Sample { text: format!("{{{}}}", texts.join(comma(random))), meaning: meaning.into(), validity }
}
