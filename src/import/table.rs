//! Reads the rows of CSV and its relatives as records.

use std::{collections::HashSet, fmt, io::Read};

use super::{
    Error, MAX_COLUMNS, Options, Records, Result, columns,
    dialect::{self, Dialect},
    quoted,
    records::push_json_string,
    row::{Row, Stop, Syntax},
    text::Text,
};

/// A table whose header has been read.
pub struct Table {
    dialect: Dialect,
    line_end: String,
    /// The line of the header, or of the first row if there is none.
    first_line: u64,
    /// The header's trimmed names.
    names: Option<Vec<String>>,
    width: usize,
    key: usize,
    value: Option<usize>,
}

impl Table {
    pub fn open(text: &mut Text<impl Read>, options: &Options) -> Result<Self> {
        let dialect = dialect::detect(text.rest(), text.at_end(), options).map_err(Error::Input)?;
        text.consume(dialect.start);
        let mut row = Row::default();
        if !next_row(text, &mut row, dialect.syntax)? {
            return Err(Error::Input("the table has only empty rows".to_owned()));
        }
        let (rest, first_line) = (text.rest(), text.line());
        let line_end = row.line_end(rest).to_owned();
        let names: Option<Vec<String>> = (!options.no_header).then(|| {
            let cells = (0..row.extent(rest)).map(|i| row.cell(rest, i, &line_end));
            cells.map(|name| name.trim().to_owned()).collect()
        });
        let width = names.as_ref().map_or(row.width(), Vec::len);
        let find = |wanted: &Option<String>, flag| {
            let place = wanted.as_ref().map(|wanted| match &names {
                Some(names) => columns::by_name(names, wanted, flag),
                None => columns::by_number(width, wanted, flag),
            });
            place.transpose().map_err(|why| Error::at(first_line, why))
        };
        let table = Self {
            key: find(&options.key, "--key")?.unwrap_or(0),
            value: find(&options.value, "--value")?,
            dialect,
            line_end,
            first_line,
            names,
            width,
        };
        if table.names.is_some() {
            table.check_names()?;
            text.consume(row.bytes());
        }
        Ok(table)
    }

    fn check_names(&self) -> Result<()> {
        let mut seen = HashSet::new();
        let mut names = self.names.iter().flatten().filter(|name| !name.is_empty());
        match names.find(|name| !seen.insert(*name)) {
            Some(name) if self.value.is_none() => Err(Error::at(
                self.first_line,
                format!(
                    "two columns are named {}, so a row cannot become a JSON object: rename one, \
                     or pick a column with --value",
                    quoted(name)
                ),
            )),
            _ => Ok(()),
        }
    }

    pub fn read(
        &self,
        text: &mut Text<impl Read>,
        options: &Options,
        records: &mut Records,
    ) -> Result<()> {
        let (mut row, mut json) = (Row::default(), String::new());
        while next_row(text, &mut row, self.dialect.syntax)? {
            let (rest, line) = (text.rest(), text.line());
            self.check_width(&row, rest, line)?;
            let key = row.cell(rest, self.key, &self.line_end);
            if options.spaces.is_none() {
                records.notice_spaces(&key, line);
            }
            json.clear();
            match self.value.map(|i| row.cell(rest, i, &self.line_end)) {
                Some(cell) if !options.json_values => records.text(&key, &cell, line)?,
                Some(cell) => {
                    push_json_string(&mut json, &cell);
                    records.text(&key, &json, line)?;
                }
                None => {
                    self.push_row(&mut json, &row, rest, line)?;
                    records.text(&key, &json, line)?;
                }
            }
            text.consume(row.bytes());
        }
        Ok(())
    }

    /// Empty cells beyond the last column are a spreadsheet's padding.
    fn check_width(&self, row: &Row, text: &str, line: u64) -> Result<()> {
        let fix = if row.width() < self.width {
            "fill in or remove the row"
        } else if row.width() > self.width && row.extent(text) > self.width {
            "put quotes around a cell that holds the delimiter"
        } else {
            return Ok(());
        };
        let first = match self.names {
            Some(_) => "the header",
            None => "the first row",
        };
        let reason = format!(
            "the row has {} cell{} between {}, but {first} on line {} has {}: {fix}, or correct \
             what was detected with --delimiter or --skip",
            row.width(),
            if row.width() == 1 { "" } else { "s" },
            dialect::name(self.dialect.syntax.delimiter),
            self.first_line,
            self.width,
        );
        Err(Error::at(line, reason))
    }

    /// The row as a JSON object, or as an array if there is no header.
    fn push_row(&self, json: &mut String, row: &Row, text: &str, line: u64) -> Result<()> {
        let (open, close) = match self.names {
            Some(_) => ('{', '}'),
            None => ('[', ']'),
        };
        json.push(open);
        let mut unnamed = 0;
        for i in 0..self.width {
            let cell = row.cell(text, i, &self.line_end);
            let name = self.names.as_ref().map(|names| names[i].as_str());
            if name == Some("") {
                if cell.is_empty() {
                    continue;
                }
                unnamed += 1;
            }
            if json.len() > 1 {
                json.push(',');
            }
            if let Some(name) = name {
                push_json_string(json, name);
                json.push(':');
            }
            push_json_string(json, &cell);
        }
        json.push(close);
        if unnamed > 1 {
            let reason = "the row fills several columns that have no name: name them, or pick a \
                          column with --value";
            return Err(Error::at(line, reason));
        }
        Ok(())
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.width {
            1 => f.write_str("a table of one column")?,
            width => {
                let delimiter = dialect::name(self.dialect.syntax.delimiter);
                write!(f, "a table of {width} columns between {delimiter}")?;
            }
        }
        match self.line_end.as_str() {
            "\r\n" => f.write_str(", CRLF line ends")?,
            "\r" => f.write_str(", CR line ends")?,
            _ => {}
        }
        match &self.names {
            Some(_) => write!(f, ", header on line {}", self.first_line)?,
            None => f.write_str(", no header")?,
        }
        match self.dialect.title_rows {
            0 => {}
            1 => f.write_str(" below a title")?,
            rows => write!(f, " below {rows} title rows")?,
        }
        let column = |i: usize| match &self.names {
            Some(names) => quoted(&names[i]),
            None => format!("column {}", i + 1),
        };
        let value = self.value.map_or("the whole row".to_owned(), column);
        write!(f, "; the key is {}, the value {value}", column(self.key))
    }
}

/// Splits the next row that is not empty, and leaves it at the start of the text.
fn next_row(text: &mut Text<impl Read>, row: &mut Row, syntax: Syntax) -> Result<bool> {
    const NO_QUOTES: &str = "or pass --no-quotes if quotes mean nothing in this file";
    while !(text.at_end() && text.rest().is_empty()) {
        let (offset, reason) = match row.split(text.rest(), text.at_end(), syntax) {
            Ok(()) if row.extent(text.rest()) == 0 => {
                text.consume(row.bytes());
                continue;
            }
            Ok(()) => return text.check_row(row.bytes()).map(|()| true),
            Err(Stop::Incomplete) => {
                text.read_more()?;
                continue;
            }
            Err(Stop::UnclosedQuote { opened }) => (
                opened,
                format!("a quote is never closed: close it, {NO_QUOTES}"),
            ),
            Err(Stop::TextAfterQuote { opened, closed }) => {
                let reason = format!(
                    "a quoted cell is not closed properly, for text follows the next quote, on \
                     line {}: close it, double the quotes inside it, {NO_QUOTES}",
                    text.line_at(closed)
                );
                (opened, reason)
            }
            Err(Stop::TooManyCells) => (0, format!("the row has more than {MAX_COLUMNS} cells")),
        };
        return Err(Error::at(text.line_at(offset), reason));
    }
    Ok(false)
}
