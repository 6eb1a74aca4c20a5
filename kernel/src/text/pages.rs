//! A page of Parquet's text: the twin of `readers/formats/parquet_pages.py`.

use std::iter::repeat_n;

use numpy::prelude::*;
use pyo3::prelude::*;

use super::{Cells, Column, append};
use crate::arguments::{Array, packed};

const MOST_PAGE_BYTES: usize = 1 << 26;

/// The first eight bytes as a number, with zeros for any that are lacking.
#[inline(always)]
fn word(bytes: &[u8]) -> u64 {
    match bytes.first_chunk() {
        Some(word) => u64::from_le_bytes(*word),
        None => bytes.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

fn runs<T: Copy>(mut data: &[u8], width: usize, count: usize, of: fn(u64) -> T) -> Option<Vec<T>> {
    (width < 32).then_some(())?;
    let mut numbers = Vec::with_capacity(count);
    while numbers.len() < count {
        let (head, rest) = data.split_at(1 + data.iter().take(4).position(|&byte| byte < 128)?);
        let head = head.iter().rfold(0, |sum, byte| sum << 7 | usize::from(byte & 127));
        let (length, left) = (Some(head / 2).filter(|&length| length > 0)?, count - numbers.len());
        if head % 2 == 1 {
            data = rest.get(length * width..)?;
            let bits = (0..left.min(8 * length)).map(|at| at * width);
            numbers.extend(bits.map(|at| of(word(&rest[at / 8..]) >> (at % 8) & !(!0 << width))));
        } else {
            let number;
            (number, data) = rest.split_at_checked(width.div_ceil(8))?;
            (word(number) >> width == 0).then_some(())?;
            numbers.extend(repeat_n(of(word(number)), length.min(left)));
        }
    }
    Some(numbers)
}

fn texts(mut values: &[u8], present: &[bool], coded: Option<(&[i32], &[u8])>) -> Option<Column> {
    let mut column = Column::new(present.len(), values.len());
    let Some((ends, text)) = coded else {
        for &is_present in present {
            if is_present {
                let (length, rest) = values.split_first_chunk()?;
                let length = u32::from_le_bytes(*length) as usize;
                values = rest.get(length..)?;
                append(&mut column.text, rest, length);
            }
            column.end_value();
        }
        return (values.is_empty() && column.text.len() <= MOST_PAGE_BYTES).then_some(column);
    };
    let mut codes = match present.iter().filter(|&&is_present| is_present).count() {
        0 => Vec::new(),
        count => runs(values.get(1..)?, values[0].into(), count, |code| code as u32)?,
    }
    .into_iter();
    for &is_present in present {
        if is_present {
            let [start, end] = *ends.get(codes.next()? as usize..)?.first_chunk()?;
            let length = text.get(start as usize..end as usize)?.len();
            (column.text.len() + length <= MOST_PAGE_BYTES).then_some(())?;
            append(&mut column.text, &text[start as usize..], length);
        }
        column.end_value();
    }
    Some(column)
}

#[pyfunction]
pub fn page_texts<'py>(
    values: Array<'py, u8>,
    count: u32,
    levels: Option<Array<'py, u8>>,
    dictionary: Option<Cells<'py>>,
) -> PyResult<Option<(Array<'py, bool>, Cells<'py>)>> {
    let (py, values, levels) = (values.py(), packed(&values)?, levels.as_ref().map(packed));
    let levels = levels.transpose()?;
    let (values, levels) = (values.as_slice()?, levels.as_ref().map(|l| l.as_slice()).transpose()?);
    let dictionary = match &dictionary {
        Some((ends, text)) => Some((packed(ends)?, packed(text)?)),
        None => None,
    };
    let coded = match &dictionary {
        Some((ends, text)) => Some((ends.as_slice()?, text.as_slice()?)),
        None => None,
    };
    let found = py.detach(|| {
        let present = match levels {
            Some(levels) => runs(levels, 1, count as usize, |level| level == 1)?,
            None => vec![true; count as usize],
        };
        texts(values, &present, coded).map(|column| (present, column))
    });
    Ok(found.map(|(present, column)| (present.into_pyarray(py), column.into_cells(py))))
}

#[pyfunction]
pub fn unsnapped<'py>(data: Array<'py, u8>, size: usize) -> PyResult<Option<Array<'py, u8>>> {
    let (py, data) = (data.py(), packed(&data)?);
    let data = data.as_slice()?;
    let page = py.detach(|| {
        (snap::raw::decompress_len(data).ok()? == size).then_some(())?;
        snap::raw::Decoder::new().decompress_vec(data).ok()
    });
    Ok(page.map(|page| page.into_pyarray(py)))
}
