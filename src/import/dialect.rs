//! Finds a table's delimiter and header in a sample of its text.
//!
//! The sample is read once with each delimiter. A wrong guess here would publish wrong records
//! without a word, so where two readings are equally good the file is refused.

use std::cmp::Reverse;

use super::{
    Options, Spaces,
    columns::loose,
    row::{Row, Stop, Syntax},
    text::first_line,
};

const DELIMITERS: [u8; 4] = *b",;\t|";
const SAMPLE_ROWS: usize = 200;
/// The most rows, empty ones aside, that can stand above a header without `--skip`.
const MAX_TITLE_ROWS: usize = 30;
const MAX_NAME_BYTES: usize = 1024;

/// How to read a table.
pub struct Dialect {
    pub syntax: Syntax,
    /// Where the header starts in the sample, or the first row if there is none.
    pub start: usize,
    /// The rows above it that are not empty.
    pub title_rows: usize,
}

/// The reason for a refusal names the flag that settles it.
pub fn detect(sample: &str, at_end: bool, options: &Options) -> Result<Dialect, String> {
    let (declared, declaration) = declared_delimiter(sample).unzip();
    let from = declaration.unwrap_or(0);
    let read = |delimiter| Reading::new(sample, from, at_end, delimiter, options);
    let reading = match options.delimiter.or(declared) {
        Some(delimiter) => read(delimiter),
        None => choose(DELIMITERS.map(read).into(), options)?,
    };
    reading.check(options)?;
    Ok(Dialect {
        syntax: reading.syntax,
        start: reading
            .rows
            .get(reading.header)
            .map_or(from, |row| row.start),
        title_rows: reading.header,
    })
}

pub fn name(delimiter: u8) -> String {
    match delimiter {
        b',' => "commas".to_owned(),
        b';' => "semicolons".to_owned(),
        b'\t' => "tabs".to_owned(),
        b'|' => "bars".to_owned(),
        other => format!("{:?}", char::from(other)),
    }
}

/// The delimiter in Excel's `sep=;` line, and that line's length.
fn declared_delimiter(sample: &str) -> Option<(u8, usize)> {
    let (length, whole) = first_line(sample, true)?;
    let line = sample[..length].trim_start_matches('"').as_bytes();
    let (word, [delimiter, after @ ..]) = line.split_at_checked(4)? else {
        return None;
    };
    let is_padding = |byte: &u8| byte == delimiter || b"\" ".contains(byte);
    let declares = word.eq_ignore_ascii_case(b"sep=")
        && (delimiter.is_ascii() && *delimiter != b'"')
        && after.iter().all(is_padding);
    declares.then_some((*delimiter, whole))
}

fn choose(mut readings: Vec<Reading>, options: &Options) -> Result<Reading, String> {
    let likely = |reading: &Reading| Some(reading.syntax.delimiter) == options.likely_delimiter;
    let rank = |reading: &Reading| {
        let (split, fit) = (reading.width() > 1, reading.fit());
        let good = (reading.names(), split, split && fit >= 50);
        Reverse((
            good,
            Reverse(reading.header),
            if split { fit } else { 0 },
            likely(reading),
        ))
    };
    readings.sort_by_key(rank);
    let (best, second) = (&readings[0], &readings[1]);
    if best.width() > 1 && rank(best) == rank(second) {
        return Err(format!(
            "the cells could lie between {} or between {}: say which with --delimiter",
            name(best.syntax.delimiter),
            name(second.syntax.delimiter)
        ));
    }
    if best.width() == 1
        && let Some(other) = readings.iter().find(|reading| reading.mostly_splits())
    {
        return Err(format!(
            "the first row has one cell, but most rows have {} in them: pass --skip N to leave \
             out a title, --delimiter to name the delimiter, or --lines to take each line as a key",
            name(other.syntax.delimiter)
        ));
    }
    Ok(readings.swap_remove(0))
}

/// The sample as it reads with one delimiter.
struct Reading {
    syntax: Syntax,
    /// The rows that are not empty.
    rows: Vec<Shape>,
    header: usize,
}

/// What detection keeps of a row. One that cannot be split has no cells.
#[derive(Default)]
struct Shape {
    start: usize,
    width: usize,
    extent: usize,
    filled_cells: usize,
    after_empty_row: bool,
    /// How many of the names that the options give it holds.
    names: usize,
    /// The cells after the first that start with a space, and those that start with other text.
    padded_cells: usize,
    tight_cells: usize,
}

impl Reading {
    fn new(sample: &str, from: usize, at_end: bool, delimiter: u8, options: &Options) -> Self {
        let syntax = Syntax {
            delimiter,
            quotes: !options.no_quotes,
            trim: options.spaces == Some(Spaces::Trim),
        };
        let given = options.key.iter().chain(&options.value);
        let wanted: Vec<String> = given
            .filter(|_| !options.no_header)
            .map(|name| loose(name))
            .collect();
        let rows = shapes(sample, from, at_end, syntax, &wanted);
        let header = match options.no_header || options.skip.is_some() {
            true => 0,
            false => find_header(&rows, &wanted),
        };
        Self {
            syntax,
            rows,
            header,
        }
    }

    fn names(&self) -> usize {
        self.rows.get(self.header).map_or(0, |row| row.names)
    }

    fn width(&self) -> usize {
        self.rows.get(self.header).map_or(0, |row| row.width)
    }

    fn body(&self) -> &[Shape] {
        self.rows.get(self.header + 1..).unwrap_or(&[])
    }

    /// The percentage of rows that suit the header.
    fn fit(&self) -> usize {
        let Some(header) = self.rows.get(self.header) else {
            return 0;
        };
        let fits = |row: &&Shape| row.width >= header.extent.max(2) && row.extent <= header.width;
        let fitting = self.body().iter().filter(fits).count();
        (100 * fitting)
            .checked_div(self.body().len())
            .unwrap_or(100)
    }

    fn mostly_splits(&self) -> bool {
        2 * self.rows.iter().filter(|row| row.extent > 1).count() > self.rows.len()
    }

    fn check(&self, options: &Options) -> Result<(), String> {
        let Some(header) = self.rows.get(self.header) else {
            return Ok(());
        };
        let above = &self.rows[..self.header];
        let like_data = above
            .iter()
            .filter(|row| row.filled_cells >= header.filled_cells);
        if like_data.count() > 1 && !header.after_empty_row {
            return Err(format!(
                "the {} rows above the one with the column names look like data: pass --skip N \
                 to leave out the first N lines, or --no-header to number the columns",
                above.len()
            ));
        }
        let is_rival = |row: &Shape| row.after_empty_row && row.names >= header.names.max(1);
        if options.skip.is_none() && self.body().iter().any(is_rival) {
            return Err(
                "two rows could be the header, one of them below an empty row: pass --skip \
                        N with the number of lines above the right one"
                    .to_owned(),
            );
        }
        if header.width == 1 && options.key.is_none() && !options.no_header {
            return Err(
                "the file has one column, whose first line may be a name or a key: pass \
                        --lines if every line is a key, or --key with the column's name"
                    .to_owned(),
            );
        }
        let is_padded = |rows: &[Shape]| {
            rows.iter().any(|row| row.padded_cells > 0)
                && rows.iter().all(|row| row.tight_cells == 0)
        };
        let all_padded = is_padded(std::slice::from_ref(header)) && is_padded(self.body());
        if all_padded && options.spaces.is_none() {
            return Err(
                "a space follows every delimiter: pass --spaces trim if that is padding, \
                        or --spaces keep if it belongs to the cells"
                    .to_owned(),
            );
        }
        Ok(())
    }
}

fn shapes(
    sample: &str,
    mut start: usize,
    at_end: bool,
    syntax: Syntax,
    wanted: &[String],
) -> Vec<Shape> {
    let (mut shapes, mut row, mut after_empty_row) = (Vec::new(), Row::default(), false);
    while start < sample.len() && shapes.len() < SAMPLE_ROWS {
        let text = &sample[start..];
        let mut shape = Shape {
            start,
            after_empty_row,
            ..Shape::default()
        };
        // A first row that is longer than the sample is judged by as much as there is.
        match row.split(text, at_end || shapes.is_empty(), syntax) {
            Ok(()) => {
                start += row.bytes();
                shape.extent = row.extent(text);
                after_empty_row = shape.extent == 0;
                if after_empty_row {
                    continue;
                }
                shape.width = row.width();
                let cells = || (0..shape.extent).map(|i| row.cell(text, i, "\n"));
                shape.filled_cells = cells().filter(|cell| !cell.trim().is_empty()).count();
                for cell in (1..shape.extent).filter_map(|i| row.unquoted_cell(text, i)) {
                    shape.padded_cells += usize::from(cell.starts_with(' '));
                    shape.tight_cells += usize::from(cell.starts_with(|c| c != ' '));
                }
                if shapes.len() <= MAX_TITLE_ROWS {
                    let short = cells().filter(|cell| cell.len() <= MAX_NAME_BYTES);
                    let names: Vec<String> = short.map(|cell| loose(&cell)).collect();
                    shape.names = wanted.iter().filter(|name| names.contains(name)).count();
                }
            }
            Err(Stop::Incomplete) => break,
            Err(_) => start += first_line(text, true).map_or(text.len(), |(_, whole)| whole),
        }
        shapes.push(shape);
    }
    shapes
}

fn find_header(rows: &[Shape], wanted: &[String]) -> usize {
    let top = &rows[..rows.len().min(MAX_TITLE_ROWS + 1)];
    // A number can turn up anywhere in the data, so it does not mark a header.
    if wanted
        .iter()
        .any(|name| !name.chars().all(|c| c.is_ascii_digit()))
    {
        let most = top.iter().map(|row| row.names).fold(1, usize::max);
        let named = || (0..top.len()).filter(|&i| top[i].names == most);
        // A title can hold the name too, but is narrower than what follows it.
        let is_widest = |&i: &usize| {
            rows.get(i + 1)
                .is_none_or(|next| next.extent <= top[i].extent)
        };
        if let Some(header) = named().find(is_widest).or_else(|| named().next()) {
            return header;
        }
    }
    // With no name to go by, only a row of one cell is taken for a title. A row that cannot be
    // split may be a broken header, and is left to be reported.
    let header = top.iter().position(|row| row.filled_cells != 1);
    let heads_a_table = |&i: &usize| {
        let split = rows[i..].iter().filter(|row| row.width > 1).count();
        2 * split > rows.len() - i && split >= i.min(2)
    };
    // A header can leave its first columns unnamed, but a title does not end in the last column.
    let is_title = |&i: &usize| top[0].extent < top[i].width;
    header.filter(heads_a_table).filter(is_title).unwrap_or(0)
}
