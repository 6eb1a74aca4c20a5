//! The hot loops of beam-moments.
//!
//! Each function here stands in for the Python one of the same name, which is its specification.
//! This file checks the arguments and releases the GIL. The others know nothing of Python.

#![deny(unsafe_code)]

mod arguments;
mod hashing;
mod murmur;
mod sampling;
mod sorting;
mod summaries;
mod text;

use pyo3::prelude::*;

#[pymodule]
mod beam_moments_kernel {
    use numpy::prelude::*;
    use numpy::{Element, PyArray2, PyReadwriteArray1};
    use pyo3::exceptions::PyValueError;
    use pyo3::prelude::*;
    use pyo3::types::{PyBytes, PyFloat, PyList, PyString};
    use xxhash_rust::xxh3::xxh3_64_with_seed;

    use crate::arguments::{Array, Offsets, packed, require};
    use crate::{hashing, sampling, sorting, summaries};

    #[pymodule_init]
    fn init(module: &Bound<'_, PyModule>) -> PyResult<()> {
        crate::text::register(module)
    }

    /// Raised with every change to what a function takes or gives. See `sketches/kernel.py`.
    #[pymodule_export]
    const INTERFACE: u32 = 6;

    #[pymodule_export]
    use crate::murmur::{murmur_integers, murmur_spans};

    #[pyfunction]
    fn hash_spans<'py>(
        data: Array<'py, u8>,
        offsets: Offsets<'py>,
        key: u64,
    ) -> PyResult<Array<'py, u64>> {
        match offsets {
            Offsets::Narrow(offsets) => spans(data, offsets, key),
            Offsets::Wide(offsets) => spans(data, offsets, key),
        }
    }

    fn spans<'py, T: Element + Copy + TryInto<usize>>(
        data: Array<'py, u8>,
        offsets: Array<'py, T>,
        key: u64,
    ) -> PyResult<Array<'py, u64>> {
        let (py, data, offsets) = (data.py(), packed(&data)?, packed(&offsets)?);
        let (data, offsets) = (data.as_slice()?, offsets.as_slice()?);
        let hashes = py.detach(|| hashing::spans(data, offsets, key)).map_err(|row| {
            PyValueError::new_err(format!(
                "the offsets of row {row} are not within the array's data"
            ))
        })?;
        Ok(hashes.into_pyarray(py))
    }

    /// The functions on lists read Python's objects, so they keep the GIL.
    fn hashes_of(texts: &Bound<PyList>, key: u64) -> PyResult<Vec<u64>> {
        let mut hashes = Vec::with_capacity(texts.len());
        for text in texts {
            hashes.push(xxh3_64_with_seed(text.cast::<PyString>()?.to_str()?.as_bytes(), key));
        }
        Ok(hashes)
    }

    #[pyfunction]
    fn hash_texts<'py>(texts: Bound<'py, PyList>, key: u64) -> PyResult<Array<'py, u64>> {
        Ok(hashes_of(&texts, key)?.into_pyarray(texts.py()))
    }

    #[pyfunction]
    fn set_of_texts<'py>(texts: Bound<'py, PyList>, key: u64) -> PyResult<Bound<'py, PyBytes>> {
        let mut hashes = hashes_of(&texts, key)?;
        hashes.sort_unstable();
        hashes.dedup();
        let bytes: Vec<_> = hashes.into_iter().map(u64::to_le_bytes).collect();
        Ok(PyBytes::new(texts.py(), bytes.as_flattened()))
    }

    #[pyfunction]
    fn only_floats(values: Bound<'_, PyList>) -> Option<Array<'_, f64>> {
        let mut floats = Vec::with_capacity(values.len());
        for value in &values {
            floats.push(value.cast_exact::<PyFloat>().ok()?.value());
        }
        Some(floats.into_pyarray(values.py()))
    }

    #[pyfunction]
    fn hash_integers<'py>(integers: Array<'py, u64>, key: u64) -> PyResult<Array<'py, u64>> {
        let (py, integers) = (integers.py(), packed(&integers)?);
        let integers = integers.as_slice()?;
        Ok(py.detach(|| hashing::splitmix_all(integers, key)).into_pyarray(py))
    }

    #[pyfunction]
    fn sum_by_hash<'py>(
        hashes: Array<'py, u64>,
        counts: Option<Array<'py, i64>>,
    ) -> PyResult<(Array<'py, u64>, Array<'py, i64>)> {
        let (py, hashes, counts) =
            (hashes.py(), packed(&hashes)?, counts.as_ref().map(packed).transpose()?);
        let (hashes, counts) =
            (hashes.as_slice()?, counts.as_ref().map(|c| c.as_slice()).transpose()?);
        require(counts.is_none_or(|c| c.len() == hashes.len()), "each hash needs one count")?;
        let (hashes, sums) = py.detach(|| sorting::tally(hashes, counts));
        Ok((hashes.into_pyarray(py), sums.into_pyarray(py)))
    }

    #[pyfunction]
    fn union_of_two<'py>(
        left: Array<'py, u64>,
        right: Array<'py, u64>,
    ) -> PyResult<(Array<'py, u64>, [Array<'py, isize>; 2])> {
        let (py, left, right) = (left.py(), packed(&left)?, packed(&right)?);
        let (left, right) = (left.as_slice()?, right.as_slice()?);
        let (joined, places) = py.detach(|| sorting::union(left, right));
        Ok((joined.into_pyarray(py), places.map(|each| each.into_pyarray(py))))
    }

    #[pyfunction]
    fn order_by_code<'py>(codes: Array<'py, isize>, limit: u32) -> PyResult<Array<'py, isize>> {
        let (py, codes) = (codes.py(), packed(&codes)?);
        let codes = codes.as_slice()?;
        let order = py.detach(|| sorting::order(codes, limit as usize));
        let order = order.ok_or_else(|| {
            PyValueError::new_err(format!("codes must be from 0 to below {limit}"))
        })?;
        Ok(order.into_pyarray(py))
    }

    #[pyfunction]
    fn record_ranks(mut registers: PyReadwriteArray1<u8>, hashes: Array<u64>) -> PyResult<()> {
        let (py, hashes) = (hashes.py(), packed(&hashes)?);
        let (registers, hashes) = (registers.as_slice_mut()?, hashes.as_slice()?);
        let size = registers.len();
        require(
            size.is_power_of_two() && size >= 256,
            "there must be 256, 512, 1024 ... registers",
        )?;
        py.detach(|| summaries::record_ranks(registers, hashes));
        Ok(())
    }

    #[pyfunction]
    fn add_by_hash(
        mut counters: PyReadwriteArray1<i32>,
        hashes: Array<u64>,
        counts: Array<i64>,
    ) -> PyResult<()> {
        let (py, hashes, counts) = (hashes.py(), packed(&hashes)?, packed(&counts)?);
        let (row, hashes, counts) =
            (counters.as_slice_mut()?, hashes.as_slice()?, counts.as_slice()?);
        check_row(row, hashes, counts)?;
        py.detach(|| summaries::add_by_hash(row, hashes, counts));
        Ok(())
    }

    fn check_row<T>(row: &[T], hashes: &[u64], counts: &[i64]) -> PyResult<()> {
        require(hashes.len() == counts.len(), "each hash needs one count")?;
        require((1..=1 << 32).contains(&(row.len() as u64)), "a row has from 1 to 2**32 counters")
    }

    type Matrix<'py> = Bound<'py, PyArray2<f64>>;

    #[pyfunction]
    fn thinned<'py>(
        samples: Vec<(f64, Bound<'py, PyAny>, Array<'py, i64>, Matrix<'py>)>,
        places: Vec<Array<'py, isize>>,
        coins: Array<'py, f64>,
        capacity: usize,
    ) -> PyResult<(f64, Array<'py, isize>, Array<'py, i64>, Matrix<'py>)> {
        let (py, coins) = (coins.py(), packed(&coins)?);
        let (coins, powers) = (coins.as_slice()?, samples.first().map_or(0, |s| s.3.shape()[0]));
        require(powers > 0 && samples.len() == places.len(), "each sample needs its places")?;
        let mut borrowed = Vec::new();
        for ((threshold, _, counts, mixed), places) in samples.iter().zip(&places) {
            let mixed: Array<f64> = mixed.call_method0("ravel")?.extract()?;
            borrowed.push((*threshold, packed(counts)?, packed(&mixed)?, packed(places)?));
        }
        let mut samples = Vec::new();
        for (threshold, counts, mixed, places) in &borrowed {
            let (counts, mixed, places) =
                (counts.as_slice()?, mixed.as_slice()?, places.as_slice()?);
            let columns = counts.iter().filter(|&&count| count == 0).count();
            require(mixed.len() == powers * columns, "each mixed item needs a column")?;
            let within = places.iter().fold(true, |all, &at| all & ((at as usize) < coins.len()));
            require(within && places.len() == counts.len(), "each item needs a place and a coin")?;
            samples.push(sampling::Sample { threshold: *threshold, counts, mixed, places });
        }
        let one = py.detach(|| sampling::thinned(&samples, coins, capacity, powers));
        let shape = [powers, one.mixed.len() / powers];
        let mixed = one.mixed.into_pyarray(py).reshape(shape)?;
        Ok((one.threshold, one.kept.into_pyarray(py), one.counts.into_pyarray(py), mixed))
    }

    #[pyfunction]
    fn pull(
        mut row: PyReadwriteArray1<i64>,
        hashes: Array<u64>,
        counts: Array<i64>,
        key: u64,
        coefficients: [u32; 4],
    ) -> PyResult<()> {
        let (py, hashes, counts) = (hashes.py(), packed(&hashes)?, packed(&counts)?);
        let (row, hashes, counts) = (row.as_slice_mut()?, hashes.as_slice()?, counts.as_slice()?);
        check_row(row, hashes, counts)?;
        py.detach(|| summaries::pull(row, hashes, counts, key, coefficients));
        Ok(())
    }
}
