//! `tpir import`.

use std::{
    fs::File,
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

use anyhow::Context;
use encoding_rs::Encoding;
use tpir_core::wire::Duplicates;

use super::{
    failure::{Exit, OrExit},
    output,
    progress::Progress,
    runtime, values,
    writing::{LoadArgs, WriteArgs, Writer},
};
use crate::import::{Format, Import, Options, Spaces};

const DETECTED: &str = "When detection is not enough";

/// Publish the rows of a table or the lines of a list as records
///
/// It reads CSV, TSV, JSON Lines, a JSON array, lists and the output of `tpir export`, with or
/// without gzip, and says what it detected. If any row is bad, nothing is published.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  tpir import callers export.csv --key phone --value name
  tpir import packages index.jsonl.gz --key name --duplicates all
  tpir import blocked domains.txt --lines --case-insensitive --replace
  psql --csv -c 'table users' | tpir import users - --key email")]
pub struct Args {
    /// The collection, which is created if need be
    #[arg(value_parser = values::collection)]
    collection: String,

    /// The file, or - for standard input
    file: PathBuf,

    /// The key's column: its name, or with --no-header its number from 1 [default: the first]
    #[arg(long, value_name = "COLUMN")]
    key: Option<String>,

    /// The value's column [default: the whole row, as JSON]
    #[arg(long, value_name = "COLUMN")]
    value: Option<String>,

    /// The first row is data, and columns go by number
    #[arg(long)]
    no_header: bool,

    /// Every line is a key, and values are empty
    #[arg(long, conflicts_with_all = ["key", "value", "format", "delimiter"])]
    lines: bool,

    /// Which value a repeated key gets [default: a repeated key is an error]
    #[arg(long, value_name = "WHICH")]
    duplicates: Option<Keep>,

    /// Send nothing, and print the records as the NDJSON that would be sent
    #[arg(long)]
    dry_run: bool,

    #[command(flatten)]
    load: LoadArgs,

    /// The kind of file
    #[arg(long, help_heading = DETECTED)]
    format: Option<Format>,

    /// The text's encoding, such as utf-8, utf-16le, windows-1251 or shift_jis
    #[arg(long, value_name = "NAME", value_parser = encoding, help_heading = DETECTED)]
    encoding: Option<&'static Encoding>,

    /// The character between cells, or `tab`
    #[arg(long, value_name = "CHAR", value_parser = delimiter, help_heading = DETECTED)]
    delimiter: Option<u8>,

    /// The number of lines above the header or the first row
    #[arg(long, value_name = "N", help_heading = DETECTED)]
    skip: Option<u64>,

    /// What spaces around a cell or a line are [default: keep]
    #[arg(long, help_heading = DETECTED)]
    spaces: Option<Spaces>,

    /// Quotes in a table are ordinary characters
    #[arg(long, help_heading = DETECTED)]
    no_quotes: bool,

    #[command(flatten)]
    write: WriteArgs,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Keep {
    /// The first in the file
    First,
    /// The last in the file
    Last,
    /// A JSON array of all
    All,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let (name, source, length) = open(&args.file).or_exit(Exit::Usage)?;
    let progress = Progress::bytes("importing", length);
    let import = Import::open(progress.wrap_read(source), args.file_options());
    let import = import.context(name.clone()).or_exit(Exit::Usage)?;
    output::note(format!("{name}: {}", import.detected()));
    let export = import.export();
    let produce = move |out: &mut dyn Write| {
        let mut summary = import.write(out).context(name)?;
        if summary.records == 0 {
            summary.warnings.push("the file has no records".to_owned());
        }
        Ok(summary)
    };
    if args.dry_run {
        let summary = produce(&mut output::json_lines());
        summary
            .or_exit(Exit::Usage)?
            .warnings
            .iter()
            .for_each(output::warn);
        return Ok(());
    }
    let options = args.load.options().with_duplicates(match args.duplicates {
        None => Duplicates::Error,
        Some(Keep::First) => Duplicates::First,
        Some(Keep::Last) => Duplicates::Last,
        Some(Keep::All) => Duplicates::All,
    });
    let published = runtime::on_this_thread(async {
        let writer = Writer::connect(&args.write, &args.collection).await?;
        writer.load(options, progress, produce).await
    })?;
    if let Some((export, published)) = export.zip(published)
        && export.snapshot != published.snapshot
        && !options.replace
    {
        output::warn("the collection also has records that the export lacks: --replace drops them");
    }
    Ok(())
}

impl Args {
    fn file_options(&self) -> Options {
        let name = self.file.to_string_lossy().to_lowercase();
        let (_, extension) = name.trim_end_matches(".gz").rsplit_once('.').unzip();
        let is_json = matches!(extension, Some("json" | "jsonl" | "ndjson"));
        let by_name = (is_json && self.delimiter.is_none()).then_some(Format::Json);
        Options {
            format: self
                .lines
                .then_some(Format::Lines)
                .or(self.format)
                .or(by_name),
            encoding: self.encoding,
            delimiter: self.delimiter,
            likely_delimiter: matches!(extension, Some("tsv" | "tab")).then_some(b'\t'),
            skip: self.skip,
            spaces: self.spaces,
            no_header: self.no_header,
            no_quotes: self.no_quotes,
            key: self.key.clone(),
            value: self.value.clone(),
            json_values: self.duplicates == Some(Keep::All),
        }
    }
}

/// A name for messages, the bytes, and their number if that is known.
fn open(path: &Path) -> anyhow::Result<(String, Box<dyn Read + Send>, Option<u64>)> {
    if path == "-" {
        return Ok(("standard input".to_owned(), Box::new(io::stdin()), None));
    }
    let name = path.display().to_string();
    let opened = File::open(path).and_then(|file| Ok((file.metadata()?, file)));
    let (metadata, file) = opened.with_context(|| format!("cannot read {name}"))?;
    anyhow::ensure!(
        !metadata.is_dir(),
        "{name} is a folder: `tpir upload` loads the files in it"
    );
    Ok((
        name,
        Box::new(file),
        metadata.is_file().then_some(metadata.len()),
    ))
}

fn encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    let label = match label.to_ascii_lowercase().as_str() {
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "latin-1" => "latin1",
        _ => label,
    };
    Encoding::for_label_no_replacement(label.as_bytes())
        .ok_or("expected a name such as utf-8, utf-16le, windows-1252 or shift_jis")
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("expected `tab`, or one ASCII character other than a quote"),
    }
}
