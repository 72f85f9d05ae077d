//! The keys of a lookup, from the command line and from a file.

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use tpir_core::layout::Key;

use crate::cli::{
    failure::{Exit, OrExit},
    values,
};

const MAX_FILE_BYTES: u64 = 64 << 20;

/// A collection and keys in it.
#[derive(clap::Args)]
#[command(about = None, long_about = None)]
pub struct KeyArgs {
    /// The collection
    #[arg(value_parser = values::collection)]
    pub collection: String,

    /// The keys; put -- before one that starts with a dash
    #[arg(value_name = "KEY", required_unless_present = "keys_from")]
    keys: Vec<String>,

    /// Also take keys from this file, one a line, or from standard input with -. Unlike
    /// arguments, these are hidden from other users of the machine
    #[arg(long, value_name = "FILE")]
    keys_from: Option<PathBuf>,
}

impl KeyArgs {
    /// Whether the output is that for several keys. A file counts as several whatever it holds,
    /// so that a script gets one form of output.
    pub fn is_batch(&self) -> bool {
        self.keys.len() > 1 || self.keys_from.is_some()
    }

    pub fn read(&self) -> anyhow::Result<Vec<String>> {
        let mut keys = self.keys.clone();
        if let Some(path) = &self.keys_from {
            let listed = read_file(path).and_then(|bytes| parse(&bytes));
            let listed =
                listed.with_context(|| format!("cannot take keys from {}", path.display()));
            keys.extend(listed.or_exit(Exit::Usage)?);
        }
        Ok(keys)
    }
}

fn read_file(path: &Path) -> anyhow::Result<Vec<u8>> {
    let file: Box<dyn Read> = match path == "-" {
        true => Box::new(io::stdin()),
        false => Box::new(File::open(path)?),
    };
    let mut bytes = Vec::new();
    file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_FILE_BYTES,
        "it is larger than 64 MiB"
    );
    Ok(bytes)
}

/// A guessed encoding could turn a hit into a miss, so only a BOM selects another than UTF-8.
fn parse(bytes: &[u8]) -> anyhow::Result<Vec<String>> {
    let (text, _, malformed) = encoding_rs::UTF_8.decode(bytes);
    ensure!(
        !malformed && !text.contains('\0'),
        "it is not text in UTF-8, or in UTF-16 with a byte order mark"
    );
    let lines = text.lines().flat_map(|line| line.split('\r')).zip(1..);
    let keys = lines.filter(|(line, _)| !line.is_empty());
    keys.map(|(key, number): (&str, u64)| {
        Key::new(key, false).with_context(|| format!("line {number}"))?;
        Ok(key.to_owned())
    })
    .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_read_as_editors_save_it() {
        let text = "\u{feff}a b\r\n\r\n007\rü\n";
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes(), &utf16] {
            assert_eq!(parse(bytes).unwrap(), ["a b", "007", "ü"]);
        }
        assert!(parse(b"caf\xe9").is_err());
        let long = format!("a\n{}", "k".repeat(5000));
        assert_eq!(parse(long.as_bytes()).unwrap_err().to_string(), "line 2");
    }
}
