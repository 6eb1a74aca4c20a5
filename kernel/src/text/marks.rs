//! Finding bytes that are too frequent for a call of memchr each.

use wide::u8x16;

const STRIDE: usize = 64;

/// The places of some bytes.
pub struct Marks<'a, const N: usize> {
    data: &'a [u8],
    wanted: [u8; N],
    /// Where the stride ends whose marks are left in `bits`.
    scanned: usize,
    bits: u64,
}

impl<'a, const N: usize> Marks<'a, N> {
    pub fn new(data: &'a [u8], wanted: [u8; N]) -> Self {
        Self { data, wanted, scanned: 0, bits: 0 }
    }

    /// The next place, and after the last the end of the data, for ever.
    #[inline(always)]
    pub fn next(&mut self) -> usize {
        while self.bits == 0 {
            let rest = self.data.get(self.scanned..).unwrap_or_default();
            self.bits = match rest.first_chunk() {
                Some(stride) => self.marked(stride),
                None if rest.is_empty() => return self.data.len(),
                None => {
                    let mut stride = [0; STRIDE];
                    stride[..rest.len()].copy_from_slice(rest);
                    self.marked(&stride) & !(!0 << rest.len())
                }
            };
            self.scanned += STRIDE;
        }
        let at = self.scanned - STRIDE + self.bits.trailing_zeros() as usize;
        self.bits &= self.bits - 1;
        at
    }

    #[inline(always)]
    fn marked(&self, stride: &[u8; STRIDE]) -> u64 {
        stride.rchunks_exact(16).fold(0, |bits, part| {
            let part = u8x16::new(part.try_into().unwrap());
            let found = self.wanted.iter().map(|&byte| part.cmp_eq(u8x16::splat(byte)));
            bits << 16 | found.fold(u8x16::ZERO, |all, each| all | each).move_mask() as u64
        })
    }
}
