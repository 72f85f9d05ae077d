use std::io::{self, Read};

use tpir::import::{Format, Import, Options, Spaces};
use tpir_core::wire::RecordLine;

/// The first two bytes choose options, `@@` being none, and the rest is the file. An import gives
/// well-formed records, and the same ones however the file is cut into reads.
pub fn import(data: &[u8]) {
    let [first, second, file @ ..] = data else {
        return;
    };
    let pick = |byte: &u8, shift: u8| usize::from(byte >> shift & 3);
    let columns = [None, Some("1"), Some("2"), Some("key")];
    let options = Options {
        format: [
            None,
            Some(Format::Table),
            Some(Format::Json),
            Some(Format::Lines),
        ][pick(first, 0)],
        delimiter: [None, Some(b','), Some(b'\t'), Some(b' ')][pick(first, 2)],
        spaces: [None, None, Some(Spaces::Keep), Some(Spaces::Trim)][pick(first, 4)],
        skip: (first >> 7 == 1).then_some(1),
        key: columns[pick(second, 0)].map(str::to_owned),
        value: columns[pick(second, 2)].map(str::to_owned),
        no_header: second & 0x10 != 0,
        no_quotes: second & 0x20 != 0,
        json_values: second & 0x80 != 0,
        ..Options::default()
    };
    let whole = records(file, options.clone());
    assert!(whole == records(Trickle(file), options));
}

fn records(file: impl Read, options: Options) -> Option<Vec<u8>> {
    let import = Import::open(file, options).ok()?;
    assert!(!import.detected().is_empty());
    let is_export = import.export().is_some();
    let mut ndjson = Vec::new();
    let summary = import.write(&mut ndjson).ok()?;
    if !is_export {
        let lines = serde_json::Deserializer::from_slice(&ndjson).into_iter::<RecordLine>();
        let keys = lines.filter_map(|line| line.unwrap().key);
        assert_eq!(keys.count() as u64, summary.records);
    }
    Some(ndjson)
}

/// Gives at most three bytes at a time.
struct Trickle<'a>(&'a [u8]);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&mut self.0).take(3).read(buffer)
    }
}
