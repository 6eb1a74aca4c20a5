//! Text to columns. The searches here are the twins of `records/scanning.py`.

mod delimited;
mod json;
mod marks;
mod pages;
mod times;

use numpy::prelude::*;
use pyo3::prelude::*;

use crate::arguments::Array;

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(count_byte, module)?)?;
    module.add_function(wrap_pyfunction!(find_byte, module)?)?;
    module.add_function(wrap_pyfunction!(contains, module)?)?;
    module.add_function(wrap_pyfunction!(delimited::delimited_cells, module)?)?;
    module.add_function(wrap_pyfunction!(json::json_cells, module)?)?;
    module.add_function(wrap_pyfunction!(pages::page_texts, module)?)?;
    module.add_function(wrap_pyfunction!(pages::unsnapped, module)?)?;
    module.add_function(wrap_pyfunction!(times::usual_times, module)?)
}

#[pyfunction]
fn count_byte(py: Python, data: &[u8], byte: u8) -> usize {
    py.detach(|| memchr::memchr_iter(byte, data).count())
}

#[pyfunction]
fn find_byte<'py>(py: Python<'py>, data: &[u8], byte: u8) -> Array<'py, isize> {
    let mut marks = marks::Marks::new(data, [byte]);
    let places = std::iter::from_fn(|| Some(marks.next()).filter(|&at| at < data.len()));
    py.detach(|| places.map(|at| at as isize).collect::<Vec<_>>()).into_pyarray(py)
}

#[pyfunction]
fn contains(py: Python, data: &[u8], text: &[u8]) -> bool {
    py.detach(|| memchr::memmem::find(data, text).is_some())
}

/// Appends the first `length` of `bytes`. A copy of a fixed size needs no call of memcpy.
#[inline(always)]
fn append(text: &mut Vec<u8>, bytes: &[u8], length: usize) {
    match bytes.first_chunk::<32>() {
        Some(chunk) if length <= chunk.len() => {
            let end = text.len() + length;
            text.extend_from_slice(chunk);
            text.truncate(end);
        }
        _ => text.extend_from_slice(&bytes[..length]),
    }
}

type Cells<'py> = (Array<'py, i32>, Array<'py, u8>);

/// Texts as Arrow lays them out. They must come to less than 2 GiB.
struct Column {
    offsets: Vec<i32>,
    text: Vec<u8>,
}

impl Column {
    fn new(rows: usize, bytes: usize) -> Self {
        let mut offsets = Vec::with_capacity(rows + 1);
        offsets.push(0);
        Self { offsets, text: Vec::with_capacity(bytes) }
    }

    #[inline(always)]
    fn end_value(&mut self) {
        self.offsets.push(self.text.len() as i32);
    }

    fn into_cells(self, py: Python) -> Cells {
        (self.offsets.into_pyarray(py), self.text.into_pyarray(py))
    }
}
