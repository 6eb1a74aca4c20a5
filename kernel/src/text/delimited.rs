//! The named columns of a block of CSV: the twin of `readers/formats/cells.py`.

use pyo3::prelude::*;

use super::marks::Marks;
use super::{Cells, Column, append};
use crate::arguments::require;

const QUOTE: u8 = b'"';

impl Column {
    fn is_utf8(&self) -> bool {
        self.text.is_ascii()
            || std::str::from_utf8(&self.text)
                .is_ok_and(|text| self.offsets.iter().all(|&at| text.is_char_boundary(at as usize)))
    }
}

/// There is a place in `columns` for each field of a row.
fn fill(data: &[u8], delimiter: u8, columns: &mut [Option<Column>]) -> Option<()> {
    let mut marks = Marks::new(data, [delimiter, QUOTE, b'\n', b'\r']);
    let byte_at = |at: usize| data.get(at).copied().unwrap_or(b'\n');
    let (mut start, mut place) = (0, 0);
    while start < data.len() || place > 0 {
        let mut end = marks.next();
        let (mut column, mut ending) = (columns.get_mut(place)?.as_mut(), byte_at(end));
        let mut keep = |from: usize, to: usize| {
            column.iter_mut().for_each(|column| append(&mut column.text, &data[from..], to - from));
        };
        if ending == QUOTE {
            (end == start).then_some(())?;
            while ending == QUOTE {
                let (from, mut close) = (end + 1, marks.next());
                while *data.get(close)? != QUOTE {
                    close = marks.next();
                }
                end = Some(marks.next()).filter(|&after| after == close + 1)?;
                ending = byte_at(end);
                keep(from, close + usize::from(ending == QUOTE));
            }
        } else if end == start && place == 0 && ending != delimiter {
            start += 1;
            continue;
        } else {
            keep(start, end);
        }
        column.iter_mut().for_each(|column| column.end_value());
        (start, place) = (end + 1, place + 1);
        if ending != delimiter {
            place = (place == columns.len()).then_some(0)?;
        }
    }
    columns.iter().flatten().all(Column::is_utf8).then_some(())
}

#[pyfunction]
pub fn delimited_cells<'py>(
    py: Python<'py>,
    data: &[u8],
    delimiter: u8,
    wanted: Vec<bool>,
) -> PyResult<Option<Vec<Cells<'py>>>> {
    require(i32::try_from(data.len()).is_ok(), "a block must be shorter than 2 GiB")?;
    let is_apart = delimiter.is_ascii() && !b"\"\r\n".contains(&delimiter);
    require(is_apart, "the delimiter must be ASCII, and no quote or line break")?;
    let share = data.len() / wanted.len().max(1);
    let new = || Column::new(share / 8, data.len().min(2 * share));
    let mut columns: Vec<_> = wanted.iter().map(|is_wanted| is_wanted.then(new)).collect();
    let filled = py.detach(|| fill(data, delimiter, &mut columns));
    Ok(filled.map(|()| columns.into_iter().flatten().map(|each| each.into_cells(py)).collect()))
}
