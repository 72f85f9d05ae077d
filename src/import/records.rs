//! Writes records as the lines of [`RecordLine`](tpir_core::wire::RecordLine).
//!
//! The lines are put together by hand, because most text needs no escaping and can be copied.

use std::{
    fmt::Write as _,
    io::{self, Read, Write},
};

use base64::{Engine, engine::general_purpose::STANDARD};
use tpir_core::layout::Key;

use super::{Error, Result, quoted};

/// The most of a value that one line holds. In base64 it is 1 MiB.
const PART_BYTES: usize = 768 << 10;
const FLUSH_BYTES: usize = 256 << 10;

/// What was written.
#[derive(Debug, Default)]
pub struct Summary {
    /// The number of records, repeated keys included.
    pub records: u64,
    /// What the user should check.
    pub warnings: Vec<String>,
}

/// A writer of NDJSON.
pub struct Records<'a> {
    out: &'a mut dyn Write,
    buffer: String,
    part: Vec<u8>,
    count: u64,
    padded_keys: u64,
    first_padded_line: u64,
}

impl<'a> Records<'a> {
    pub fn new(out: &'a mut dyn Write) -> Self {
        Self {
            out,
            buffer: String::new(),
            part: Vec::new(),
            count: 0,
            padded_keys: 0,
            first_padded_line: 0,
        }
    }

    /// A record that was read from `line` of a file.
    pub(super) fn text(&mut self, key: &str, mut value: &str, line: u64) -> Result<()> {
        check_key(key).map_err(|reason| Error::at(line, reason))?;
        self.start(key);
        write!(self.buffer, "\"line\":{line},").expect("a string takes every write");
        loop {
            let part;
            (part, value) = value.split_at(value.floor_char_boundary(PART_BYTES));
            self.buffer.push_str("\"value\":");
            push_json_string(&mut self.buffer, part);
            self.end_line(!value.is_empty())?;
            if value.is_empty() {
                return Ok(());
            }
        }
    }

    /// A record whose value is all of `source`. `unreadable` explains a failure to read that.
    pub(super) fn bytes(
        &mut self,
        key: &str,
        mut source: impl Read,
        unreadable: impl Fn(io::Error) -> Error,
    ) -> Result<()> {
        self.start(key);
        loop {
            self.part.clear();
            let mut part = source.by_ref().take(PART_BYTES as u64);
            let more = part.read_to_end(&mut self.part).map_err(&unreadable)? == PART_BYTES;
            self.buffer.push_str("\"value_base64\":\"");
            STANDARD.encode_string(&self.part, &mut self.buffer);
            self.buffer.push('"');
            self.end_line(more)?;
            if !more {
                return Ok(());
            }
        }
    }

    /// The removal of a record.
    pub fn delete(&mut self, key: &str) -> Result<()> {
        check_key(key).map_err(Error::Input)?;
        self.start(key);
        self.buffer.push_str("\"delete\":true");
        self.end_line(false)
    }

    /// Text that is NDJSON already.
    pub(super) fn verbatim(&mut self, ndjson: &str) -> Result<()> {
        self.buffer.push_str(ndjson);
        self.flush()
    }

    pub(super) fn count_verbatim(&mut self, records: u64) {
        self.count += records;
    }

    /// Remembers a key with white space around it, which a lookup would have to repeat.
    pub(super) fn notice_spaces<'k>(&mut self, key: &'k str, line: u64) -> &'k str {
        if key.trim().len() < key.len() {
            if self.padded_keys == 0 {
                self.first_padded_line = line;
            }
            self.padded_keys += 1;
        }
        key
    }

    /// Writes what is still buffered.
    pub fn finish(mut self) -> Result<Summary> {
        self.flush()?;
        let padded = (self.padded_keys > 0).then(|| {
            format!(
                "{} of the keys, first on line {}, kept white space at an end that a lookup must \
                 repeat: --spaces trim removes it",
                self.padded_keys, self.first_padded_line
            )
        });
        Ok(Summary {
            records: self.count,
            warnings: padded.into_iter().collect(),
        })
    }

    fn start(&mut self, key: &str) {
        self.count += 1;
        self.buffer.push_str("{\"key\":");
        push_json_string(&mut self.buffer, key);
        self.buffer.push(',');
    }

    fn end_line(&mut self, more: bool) -> Result<()> {
        self.buffer
            .push_str(if more { ",\"more\":true}\n{" } else { "}\n" });
        if self.buffer.len() >= FLUSH_BYTES {
            self.flush()?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let written = self.out.write_all(self.buffer.as_bytes());
        self.buffer.clear();
        written.map_err(Error::Output)
    }
}

/// Refuses here what the server would refuse, before the rest of the file is sent.
pub(super) fn check_key(key: &str) -> std::result::Result<(), String> {
    match Key::new(key, false) {
        Ok(_) => Ok(()),
        Err(_) if key.is_empty() => Err("the key is empty".to_owned()),
        Err(error) => Err(format!("{} cannot be a key: {error}", quoted(key))),
    }
}

/// Appends `text` as a JSON string, with the escapes that `serde_json` would choose.
pub(super) fn push_json_string(json: &mut String, text: &str) {
    const GROUP: usize = 32;
    let needs_escape = |byte: u8| (byte < 0x20) | (byte == b'"') | (byte == b'\\');
    json.push('"');
    let mut copied = 0;
    for (number, group) in text.as_bytes().chunks(GROUP).enumerate() {
        // With no early exit this test is a few vector instructions.
        if !group
            .iter()
            .fold(false, |any, &byte| any | needs_escape(byte))
        {
            continue;
        }
        for (i, &byte) in group
            .iter()
            .enumerate()
            .filter(|(_, byte)| needs_escape(**byte))
        {
            let at = number * GROUP + i;
            json.push_str(&text[copied..at]);
            copied = at + 1;
            match byte {
                b'"' => json.push_str("\\\""),
                b'\\' => json.push_str("\\\\"),
                b'\n' => json.push_str("\\n"),
                b'\r' => json.push_str("\\r"),
                b'\t' => json.push_str("\\t"),
                0x08 => json.push_str("\\b"),
                0x0c => json.push_str("\\f"),
                _ => write!(json, "\\u{byte:04x}").expect("a string takes every write"),
            }
        }
    }
    json.push_str(&text[copied..]);
    json.push('"');
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_are_escaped_as_serde_json_escapes_them() {
        for c in ('\0'..='\u{a0}').chain(['\u{2028}', '🦀']) {
            for place in [0, 1, 31, 32, 33, 70] {
                let text = format!("{}{c}é{c}", "x".repeat(place));
                let mut json = String::new();
                push_json_string(&mut json, &text);
                assert_eq!(json, serde_json::to_string(&text).unwrap());
            }
        }
    }
}
