//! The named fields of JSON records, as columns: the twin of `records/json_cells.py`.

mod paths;
mod tape;

use numpy::prelude::*;
use pyo3::prelude::*;

use super::append;
use crate::arguments::{Array, packed, require};
use paths::{Place, Step, Tape, Value};

/// How many arrays deep a column lies, the way from there, and its whole path if that has brackets.
type Leaf = (usize, Vec<Step>, String);

struct Column {
    kinds: Vec<u8>,
    numbers: Vec<i64>,
    offsets: Vec<i64>,
    text: Vec<u8>,
}

impl Column {
    fn new(rows: usize, bytes: usize) -> Self {
        let mut offsets = Vec::with_capacity(rows + 1);
        offsets.push(0);
        let (kinds, text) = (Vec::with_capacity(rows), Vec::with_capacity(bytes));
        Self { kinds, numbers: Vec::new(), offsets, text }
    }

    /// Texts and numbers are each packed: a row has a place only among its own sort.
    #[inline(always)]
    fn push(&mut self, value: Value) {
        let (kind, number) = match value {
            Value::Null => return self.kinds.push(0),
            Value::Text(text) => return self.push_text(1, &text, text.len()),
            Value::Wide(digits) => return self.push_text(2, &digits, digits.len()),
            Value::Integer(number) => (3, number),
            Value::Float(number) => (4, number.to_bits() as i64),
            Value::Boolean(truth) => (5, i64::from(truth)),
            Value::Millis(millis) => (6, millis),
        };
        self.kinds.push(kind);
        self.numbers.push(number);
    }

    #[inline(always)]
    fn push_text(&mut self, kind: u8, bytes: &[u8], length: usize) {
        self.kinds.push(kind);
        append(&mut self.text, bytes, length);
        self.offsets.push(self.text.len() as i64);
    }

    fn truncate(&mut self, rows: usize) {
        for kind in self.kinds.drain(rows..) {
            match kind {
                0 => None,
                1 | 2 => self.offsets.pop(),
                _ => self.numbers.pop(),
            };
        }
        self.text.truncate(self.offsets[self.offsets.len() - 1] as usize);
    }
}

struct Table<'p> {
    data: &'p [u8],
    arrays: &'p [Vec<Step>],
    leaves: &'p [Leaf],
    columns: Vec<Column>,
    origins: Vec<i64>,
    /// The record, and the present element of each array.
    scopes: Vec<Place>,
    /// Where the last row's values were in the tape.
    places: Vec<Place>,
}

impl Table<'_> {
    fn add_row(&mut self, tape: Tape, record: i64) -> Option<()> {
        for ((depth, route, whole), place) in self.leaves.iter().zip(&mut self.places) {
            *place = tape.follow(self.scopes[*depth], route);
            if place.is_none() && !whole.is_empty() {
                *place = tape.lookup(0, whole.as_bytes());
            }
        }
        self.add_values(tape, record)
    }

    #[inline(always)]
    fn add_values(&mut self, tape: Tape, record: i64) -> Option<()> {
        for (&place, column) in self.places.iter().zip(&mut self.columns) {
            match place.map(|at| &tape.0[at]) {
                Some(node) if node.token == tape::Token::Text => {
                    let start = node.bytes.as_ptr().addr() - self.data.as_ptr().addr();
                    column.push_text(1, &self.data[start..], node.bytes.len());
                }
                _ => column.push(tape.value(place)?),
            }
        }
        self.origins.push(record);
        Some(())
    }

    fn add_rows(&mut self, tape: Tape, record: i64, depth: usize) -> Option<()> {
        let Some(route) = self.arrays.get(depth) else { return self.add_row(tape, record) };
        let mut elements = tape.elements(tape.follow(self.scopes[depth], route));
        for element in [elements.next().flatten()].into_iter().chain(elements) {
            self.scopes[depth + 1] = element;
            self.add_rows(tape, record, depth + 1)?;
        }
        Some(())
    }

    /// Adds every record's rows, and gives the records that cannot be read.
    fn fill(&mut self, offsets: &[i64]) -> Vec<i64> {
        let (data, mut nodes, mut unread) = (self.data, Vec::new(), Vec::new());
        let is_space = |byte: &u8| matches!(byte, b' ' | b'\n' | b'\r' | b'\t');
        // Without brackets in the paths, records of one shape have their values in the same places.
        let is_fixed = self.arrays.is_empty()
            && self.leaves.iter().flat_map(|leaf| &leaf.1).all(|step| step.1.is_empty());
        let (mut shape, mut has_shape, mut misses) = (tape::Shape::default(), false, 0u64);
        for (record, ends) in (0..).zip(offsets.windows(2)) {
            let (mut start, end) = (ends[0] as usize, ends[1] as usize);
            if data[start..end].first() != Some(&b'{') {
                start += 3 * usize::from(data[start..end].starts_with(b"\xef\xbb\xbf"));
                if data[start..end].iter().all(|byte| is_space(byte) || matches!(byte, 11 | 12)) {
                    continue;
                }
                start += data[start..end].iter().take_while(|byte| is_space(byte)).count();
            }
            let rows = self.origins.len();
            let added = if has_shape && shape.refill(data, start, end, &mut nodes).is_some() {
                misses = 0;
                if is_fixed {
                    self.add_values(Tape(&nodes), record)
                } else {
                    self.add_rows(Tape(&nodes), record, 0)
                }
            } else {
                let is_object = data[start] == b'{'
                    && tape::parse(data, start, end, &mut nodes)
                        .is_some_and(|stop| data[stop..end].iter().all(is_space));
                // Where every record has a shape of its own, few are learnt.
                has_shape = is_object && (misses < 4 || misses % 32 == 0);
                misses += 1;
                if has_shape {
                    shape.learn(&data[start..end], &nodes);
                }
                is_object.then(|| self.add_rows(Tape(&nodes), record, 0)).flatten()
            };
            if added.is_none() {
                self.columns.iter_mut().for_each(|column| column.truncate(rows));
                self.origins.truncate(rows);
                unread.push(record);
            }
        }
        unread
    }
}

type Cells<'py> = (Array<'py, u8>, Array<'py, i64>, Array<'py, i64>, Array<'py, u8>);

#[pyfunction]
pub fn json_cells<'py>(
    data: Array<'py, u8>,
    offsets: Array<'py, i64>,
    arrays: Vec<Vec<Step>>,
    leaves: Vec<Leaf>,
) -> PyResult<(Vec<Cells<'py>>, Array<'py, i64>, Array<'py, i64>)> {
    let (py, data, offsets) = (data.py(), packed(&data)?, packed(&offsets)?);
    let (data, offsets) = (data.as_slice()?, offsets.as_slice()?);
    let (first, last) = (*offsets.first().unwrap_or(&-1), *offsets.last().unwrap_or(&0));
    let is_within = first >= 0 && offsets.is_sorted() && last <= data.len() as i64;
    require(is_within, "the offsets must ascend within the data")?;
    require(leaves.iter().all(|leaf| leaf.0 <= arrays.len()), "each leaf needs its arrays")?;
    let (rows, bytes) = (offsets.len() - 1, (last - first) as usize / leaves.len().max(2));
    let mut table = Table {
        data,
        arrays: &arrays,
        leaves: &leaves,
        columns: leaves.iter().map(|_| Column::new(rows, bytes)).collect(),
        origins: Vec::with_capacity(rows),
        scopes: vec![Some(0); arrays.len() + 1],
        places: vec![None; leaves.len()],
    };
    let unread = py.detach(|| table.fill(offsets));
    let cells = table.columns.into_iter().map(|Column { kinds, numbers, offsets, mut text }| {
        text.shrink_to_fit();
        let (kinds, text) = (kinds.into_pyarray(py), text.into_pyarray(py));
        (kinds, numbers.into_pyarray(py), offsets.into_pyarray(py), text)
    });
    Ok((cells.collect(), table.origins.into_pyarray(py), unread.into_pyarray(py)))
}
