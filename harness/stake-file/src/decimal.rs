//! Decimal numbers, read exactly.

/// The most decimal places. Ten to this power is the largest that a `u128` holds.
const MAX_PLACES: i64 = 38;
/// The most bytes in a number, with all of its padding and separators.
const LONGEST: usize = 256;
/// What may stand between groups of digits, besides the mark that is not the decimal one.
const SEPARATORS: [char; 7] = [' ', '\u{a0}', '\u{2009}', '\u{202f}', '\'', '’', '_'];

/// What stands before the decimals. The other one may separate thousands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DecimalMark {
    /// As in 1,234.5
    Point,
    /// As in 1.234,5
    Comma,
}

impl DecimalMark {
    pub(super) fn other(self) -> Self {
        match self {
            Self::Point => Self::Comma,
            Self::Comma => Self::Point,
        }
    }

    pub(super) fn symbol(self) -> char {
        match self {
            Self::Point => '.',
            Self::Comma => ',',
        }
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Point => "point",
            Self::Comma => "comma",
        }
    }
}

/// `units` / 10^`places`, with as few places as can be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Decimal {
    pub units: u128,
    pub places: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum NumberError {
    #[error("is not a number")]
    Malformed,
    #[error("is negative")]
    Negative,
    #[error("is too large: its digits overflow 2^128 - 1")]
    Overflow,
    #[error("has more than {MAX_PLACES} decimal places")]
    TooFine,
}

impl Decimal {
    pub fn parse(text: &str, mark: DecimalMark) -> Result<Self, NumberError> {
        let (negative, text) = signed(text.trim());
        if text.len() > LONGEST {
            let digits = text.bytes().take(LONGEST).all(|byte| byte.is_ascii_digit());
            return Err(if digits { NumberError::Overflow } else { NumberError::Malformed });
        }
        let (mantissa, power) =
            text.split_once(['e', 'E']).map_or((text, None), |(m, p)| (m, Some(p)));
        let (whole, fraction) = match mantissa.split_once(mark.symbol()) {
            // A comma at either end is a separator of cells.
            Some(("", _) | (_, "")) if mark == DecimalMark::Comma => Err(NumberError::Malformed)?,
            parts => parts.unwrap_or((mantissa, "")),
        };
        let sound = all_digits(whole) || (power.is_none() && grouped(whole, mark));
        if !sound || !all_digits(fraction) || (whole.is_empty() && fraction.is_empty()) {
            return Err(NumberError::Malformed);
        }
        let power = power.map_or(Ok(0), exponent)?;

        let digits: String =
            whole.chars().filter(char::is_ascii_digit).chain(fraction.chars()).collect();
        let significant = digits.trim_end_matches('0');
        if significant.is_empty() {
            return Ok(Self { units: 0, places: 0 });
        }
        let power = power + (digits.len() - significant.len()) as i64 - fraction.len() as i64;
        if negative {
            return Err(NumberError::Negative);
        }
        if power < -MAX_PLACES {
            return Err(NumberError::TooFine);
        }
        let units = significant.parse().ok().zip(u32::try_from(power.max(0)).ok());
        let units = units.and_then(|(units, zeros)| shifted(units, zeros));
        Ok(Self { units: units.ok_or(NumberError::Overflow)?, places: (-power).max(0) as u32 })
    }

    /// This times 10^`places`, if that is whole and fits.
    pub fn scaled(self, places: u32) -> Option<u128> {
        shifted(self.units, places.checked_sub(self.places)?)
    }
}

/// Whether `text` is written as a number with this mark, even if that number is not a valid stake.
pub(super) fn fits(text: &str, mark: DecimalMark) -> bool {
    Decimal::parse(text, mark) != Err(NumberError::Malformed)
}

/// Whether it is written as a number with either mark.
pub(super) fn is_number(text: &str) -> bool {
    fits(text, DecimalMark::Point) || fits(text, DecimalMark::Comma)
}

/// `units` / 10^`places`, in plain digits and without trailing zeros.
pub fn unscaled(units: u128, places: u32) -> String {
    let digits = format!("{units:0width$}", width = places as usize + 1);
    let (whole, fraction) = digits.split_at(digits.len() - places as usize);
    match fraction.trim_end_matches('0') {
        "" => whole.to_owned(),
        fraction => format!("{whole}.{fraction}"),
    }
}

fn shifted(units: u128, zeros: u32) -> Option<u128> {
    units.checked_mul(10u128.checked_pow(zeros)?)
}

fn all_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Splits off a minus sign, as programs or accountants write it. Returns whether there was one, and the rest.
fn signed(text: &str) -> (bool, &str) {
    let bracketed = || text.strip_prefix('(')?.strip_suffix(')');
    match text.strip_prefix(['-', '−']).or_else(bracketed) {
        Some(rest) => (true, rest),
        None => (false, text.strip_prefix('+').unwrap_or(text)),
    }
}

/// Parses an exponent. One that overflows a `u32` is clamped, since it is out of range either way.
fn exponent(text: &str) -> Result<i64, NumberError> {
    let (negative, digits) = signed(text);
    if digits.is_empty() || !all_digits(digits) {
        return Err(NumberError::Malformed);
    }
    let size = i64::from(digits.parse().unwrap_or(u32::MAX));
    Ok(if negative { -size } else { size })
}

/// Whether it is digits in groups, as in 12,345,678, or as in India's 1,23,45,678.
fn grouped(whole: &str, mark: DecimalMark) -> bool {
    let separates = |c: &char| *c == mark.other().symbol() || SEPARATORS.contains(c);
    let Some(separator) = whole.chars().find(separates) else { return false };
    let groups: Vec<_> = whole.split(separator).collect();
    let [first, middle @ .., last] = &groups[..] else { return false };
    let regular =
        |size| (1..=size).contains(&first.len()) && middle.iter().all(|group| group.len() == size);
    groups.iter().all(|group| all_digits(group))
        && !first.starts_with('0')
        && last.len() == 3
        && (regular(3) || (separator == ',' && regular(2)))
}

#[cfg(test)]
mod tests {
    use super::{DecimalMark::*, NumberError::*, *};

    #[test]
    fn numbers_are_read_exactly_or_not_at_all() {
        let most = u128::MAX.to_string();
        for (text, mark, expected) in [
            ("36893488147419103233", Point, Ok("36893488147419103233")),
            (&most, Point, Ok(&*most)),
            (&format!("{most}.000"), Point, Ok(&most)),
            ("+007.2500", Point, Ok("7.25")),
            (".5", Point, Ok("0.5")),
            ("1.000000000000000001e+24", Point, Ok("1000000000000000001000000")),
            ("1,25E-3", Comma, Ok("0.00125")),
            ("1e-38", Point, Ok("0.00000000000000000000000000000000000001")),
            ("12,345,678.9", Point, Ok("12345678.9")),
            ("12.345.678,9", Comma, Ok("12345678.9")),
            ("1,23,45,678", Point, Ok("12345678")),
            ("1\u{202f}234,5", Comma, Ok("1234.5")),
            ("1'234", Point, Ok("1234")),
            ("-0.0", Point, Ok("0")),
            ("0e99999999999999999999", Point, Ok("0")),
            ("-1", Point, Err(Negative)),
            ("−1e99", Point, Err(Negative)),
            ("(1,000)", Point, Err(Negative)),
            ("340282366920938463463374607431768211456", Point, Err(Overflow)),
            ("4e38", Point, Err(Overflow)),
            ("1e999999999", Point, Err(Overflow)),
            ("10e99999999999999999999", Point, Err(Overflow)),
            (&"9".repeat(1000), Point, Err(Overflow)),
            ("1e-39", Point, Err(TooFine)),
            ("1e-99999999999999999999", Point, Err(TooFine)),
        ] {
            let read = Decimal::parse(text, mark).map(|read| unscaled(read.units, read.places));
            assert_eq!(read, expected.map(str::to_owned), "{text}");
        }
        for text in
            "|.|e5|1e|1e1.5|NaN|inf|0x10|5%|--1|1,23,4|1 000,000,000|10.20.30|5,|,5".split('|')
        {
            assert!(!is_number(text), "{text}");
        }
        for text in ["0,123", "1234,567", "1,23", "1,234e3"] {
            assert!(fits(text, Comma) && !fits(text, Point), "{text}");
        }
    }
}
