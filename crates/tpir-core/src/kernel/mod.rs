//! Arithmetic on long vectors over GF(256), with the best instructions that the CPU has.

use std::{fmt, str::FromStr};

use crate::field;

/// An instruction set that this CPU is known to have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kernel(());

/// No kernel of that name runs on this CPU.
#[derive(Debug, thiserror::Error)]
#[error("the kernel must be one that this CPU can run ({available}), not {name:?}")]
pub struct UnknownKernel {
    name: String,
    available: String,
}

impl Kernel {
    /// The fastest kernel.
    pub fn detect() -> Self {
        Self(())
    }

    /// Every kernel that this CPU can run, fastest first.
    pub fn available() -> Vec<Self> {
        vec![Self(())]
    }

    /// The name that [`FromStr`] reads.
    pub fn name(self) -> &'static str {
        "portable"
    }

    /// Adds `matrix[r × sources.len() + c] · sources[c]` to `outputs[r]`, for every r and c.
    /// Short sources count as extended with zeros.
    ///
    /// # Panics
    ///
    /// If the matrix has another size, or a source is longer than an output.
    pub fn multiply(self, matrix: &[u8], sources: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!(matrix.len(), sources.len() * outputs.len());
        for (row, output) in matrix.chunks(sources.len().max(1)).zip(outputs) {
            for (&factor, source) in row.iter().zip(sources) {
                let pairs = output[..source.len()].iter_mut().zip(*source);
                match factor {
                    0 => {}
                    1 => pairs.for_each(|(sum, byte)| *sum ^= byte),
                    _ => pairs.for_each(|(sum, &byte)| *sum ^= field::mul(factor, byte)),
                }
            }
        }
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Kernel {
    type Err = UnknownKernel;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let available = Self::available();
        let found = available.iter().find(|kernel| kernel.name() == name);
        found.copied().ok_or_else(|| {
            let names: Vec<_> = available.iter().map(|kernel| kernel.name()).collect();
            UnknownKernel {
                name: name.to_owned(),
                available: names.join(", "),
            }
        })
    }
}
