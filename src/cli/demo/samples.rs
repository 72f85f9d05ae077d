//! The built-in records: a few files of one size, which is where the paper's scheme wins.

use std::{fs, io, path::Path};

/// The record that the demo fetches.
pub const WANTED: &str = "primes.txt";

const LINES: usize = 1024;
/// A line is then 72 bytes, so a file cuts into 9 segments with nothing left over.
const COLUMNS: usize = 6;
const COLUMN_WIDTH: usize = 12;

/// Writes the samples into a new `folder`.
pub fn write(folder: &Path) -> io::Result<()> {
    let is_prime = |n: &u64| (2..=n.isqrt()).all(|divisor| !n.is_multiple_of(divisor));
    fs::create_dir(folder)?;
    fs::write(folder.join(WANTED), table((2..).filter(is_prime)))?;
    fs::write(folder.join("squares.txt"), table((1..).map(|n| n * n)))?;
    let triangular = (1..).map(|n| n * (n + 1) / 2);
    fs::write(folder.join("triangular.txt"), table(triangular))
}

fn table(numbers: impl Iterator<Item = u64>) -> String {
    let cells = numbers.take(LINES * COLUMNS).zip(1..);
    cells
        .map(|(number, place): (u64, usize)| {
            let end = if place % COLUMNS == 0 { '\n' } else { ' ' };
            format!("{number:>width$}{end}", width = COLUMN_WIDTH - 1)
        })
        .collect()
}
