//! The usual spellings of ISO 8601: the twin of `records/iso_times.py`.

use numpy::prelude::*;
use pyo3::prelude::*;

use crate::arguments::{Array, packed};

const SECOND: i64 = 1_000_000;

#[inline(always)]
fn number(digits: &[u8], limit: i64) -> Option<i64> {
    let next = |sum, digit: &u8| digit.is_ascii_digit().then(|| sum * 10 + i64::from(digit & 15));
    digits.iter().try_fold(0, next).filter(|&number| number < limit)
}

/// The minutes in `hh:mm`.
fn minutes(text: &[u8]) -> Option<i64> {
    (text.len() == 5 && text[2] == b':').then_some(())?;
    Some(60 * number(&text[..2], 24)? + number(&text[3..], 60)?)
}

/// The minutes from the epoch to `YYYY-MM-DDThh:mm`.
fn epoch_minutes(text: &[u8; 16]) -> Option<i64> {
    (text[4] == b'-' && text[7] == b'-' && matches!(text[10], b'T' | b' ')).then_some(())?;
    let (year, day) = (number(&text[..4], 10_000)?, number(&text[8..10], 32)?);
    let month = usize::try_from(number(&text[5..7], 13)? - 1).ok()?;
    let is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    let days_before = |month: usize| {
        [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365][month]
            + i64::from(is_leap && month > 1)
    };
    (1..=days_before(month + 1) - days_before(month)).contains(&day).then_some(())?;
    let year_start =
        |year: i64| 365 * year + (year + 3) / 4 - (year + 99) / 100 + (year + 399) / 400;
    let days = year_start(year) - year_start(1970) + days_before(month) + day - 1;
    Some(24 * 60 * days + minutes(&text[11..])?)
}

/// The microseconds that follow from what comes after the minute.
#[inline(always)]
fn past_minute(text: &[u8], has_zone: bool) -> Option<i64> {
    let [b':', tens, units, ref rest @ ..] = *text else { return None };
    let (fraction, offset) = match *rest {
        _ if !has_zone => (rest, 0),
        [ref fraction @ .., b'Z'] => (fraction, 0),
        _ => match rest.split_last_chunk::<6>()? {
            (fraction, [b'+', zone @ ..]) => (fraction, minutes(zone)?),
            (fraction, [b'-', zone @ ..]) => (fraction, -minutes(zone)?),
            _ => return None,
        },
    };
    let micros = match fraction {
        [] => 0,
        [b'.', digits @ ..] => {
            let unit = [100_000, 10_000, 1000, 100, 10, 1].get(digits.len().checked_sub(1)?)?;
            unit * number(digits, SECOND)?
        }
        _ => return None,
    };
    Some((number(&[tens, units], 60)? - 60 * offset) * SECOND + micros)
}

fn all_micros(data: &[u8], offsets: &[i32], has_zone: bool) -> Option<Vec<i64>> {
    let mut times = Vec::with_capacity(offsets.len());
    // Neighbours mostly share their minute.
    let (mut known, mut minute) = (b"1970-01-01T00:00", 0);
    for ends in offsets.windows(2) {
        let (start, rest) = data.get(ends[0] as usize..ends[1] as usize)?.split_first_chunk()?;
        if start != known {
            (known, minute) = (start, 60 * SECOND * epoch_minutes(start)?);
        }
        times.push(minute + past_minute(rest, has_zone)?);
    }
    Some(times)
}

#[pyfunction]
pub fn usual_times<'py>(
    data: Array<'py, u8>,
    offsets: Array<'py, i32>,
    has_zone: bool,
) -> PyResult<Option<Array<'py, i64>>> {
    let (py, data, offsets) = (data.py(), packed(&data)?, packed(&offsets)?);
    let (data, offsets) = (data.as_slice()?, offsets.as_slice()?);
    Ok(py.detach(|| all_micros(data, offsets, has_zone)).map(|times| times.into_pyarray(py)))
}
