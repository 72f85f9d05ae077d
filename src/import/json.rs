//! Reads JSON Lines, or the elements of one JSON array, as records.
//!
//! Values are never parsed into numbers, so `1E10` and a 30-digit id stay as they were written.

use std::{borrow::Cow, fmt, io::Read};

use serde::{Deserialize, Deserializer, de};
use serde_json::value::RawValue;

use super::{
    Error, MAX_COLUMNS, Options, Records, Result, columns, quoted, records::push_json_string,
    text::Text,
};

const WHITE_SPACE: [char; 4] = [' ', '\t', '\r', '\n'];

/// Whether `sample` starts like JSON. A table can start with a bracket too: `{GUID},…`, `[draft]`.
pub fn is_start(sample: &str) -> bool {
    let mut marks = sample.chars().filter(|c| !WHITE_SPACE.contains(c));
    matches!(
        (marks.next(), marks.next()),
        (Some('{'), Some('"' | '}')) | (Some('['), Some('{' | '[' | ']' | '"' | '-' | '0'..='9'))
    )
}

/// JSON whose first row has been looked at.
pub struct Json {
    in_array: bool,
    /// The key's field or number. Rows that are bare keys have none.
    key: Option<String>,
    value: Option<String>,
}

impl Json {
    pub fn open(text: &mut Text<impl Read>, options: &Options) -> Result<Self> {
        // With --no-header the rows are arrays themselves, so one bracket opens only a row.
        let in_array = next_mark(text)? == Some('[') && {
            let inside = text.rest()[1..].trim_start_matches(WHITE_SPACE);
            !options.no_header || inside.starts_with(['[', ']', '{'])
        };
        if in_array {
            text.consume(1);
        }
        let mut key = options.key.clone();
        if key.is_none() && next_mark(text)? == Some('{') {
            let length = value_length(text)?;
            let only = only_possible_key(&text.rest()[..length]);
            key = Some(only.map_err(|reason| Error::at(text.line(), reason))?);
        }
        Ok(Self {
            in_array,
            key: key.or_else(|| options.no_header.then(|| "1".to_owned())),
            value: options.value.clone(),
        })
    }

    pub fn read(
        &self,
        text: &mut Text<impl Read>,
        options: &Options,
        records: &mut Records,
    ) -> Result<()> {
        let mut is_first = true;
        while self.find_row(text, is_first)? {
            let length = value_length(text)?;
            let record = self.record(&text.rest()[..length], options);
            let (key, value) = record.map_err(|reason| Error::at(text.line(), reason))?;
            records.text(&key, &value, text.line())?;
            text.consume(length);
            is_first = false;
        }
        Ok(())
    }

    /// Moves to the start of the next row, if there is one.
    fn find_row(&self, text: &mut Text<impl Read>, is_first: bool) -> Result<bool> {
        let mut mark = next_mark(text)?;
        if !self.in_array {
            return Ok(mark.is_some());
        }
        let separated = !is_first && mark == Some(',');
        if separated {
            text.consume(1);
            mark = next_mark(text)?;
        }
        let reason = match mark {
            None => "the file ends before the JSON array does, so it was cut short",
            Some(']') => {
                text.consume(1);
                if next_mark(text)?.is_none() {
                    return Ok(false);
                }
                "text follows the JSON array: pass --no-header if each line is an array of \
                 cells, or --format table if this is not JSON"
            }
            Some(_) if is_first || separated => return Ok(true),
            Some(_) => "a comma is missing between two elements of the JSON array",
        };
        Err(Error::at(text.line(), reason))
    }

    fn record<'a>(&self, row: &'a str, options: &Options) -> Outcome<(Cow<'a, str>, Cow<'a, str>)> {
        let is_bare_key = !row.starts_with(['{', '[']);
        let key = match &self.key {
            None if is_bare_key && self.value.is_none() => {
                let value = if options.json_values { "\"\"" } else { "" };
                return Ok((key_text(row)?, value.into()));
            }
            _ if is_bare_key => return Err(format!("the row {} has no fields", quoted(row))),
            _ if row.starts_with('[') && !options.no_header => {
                return Err("the row is an array: pass --no-header and number the columns".into());
            }
            None => return Err("the row has fields, unlike the first: pass --key".into()),
            Some(key) => key,
        };
        let fields: Fields = serde_json::from_str(row).map_err(|error| message(&error))?;
        let find = |wanted: &str, flag| {
            let place = match row.starts_with('[') {
                true => columns::by_number(fields.values.len(), wanted, flag),
                false => columns::by_name(&fields.names, wanted, flag),
            };
            place.map(|i| fields.values[i].get())
        };
        let key = key_text(find(key, "--key")?)?;
        let value = match self
            .value
            .as_ref()
            .map(|name| find(name, "--value"))
            .transpose()?
        {
            Some(field) if field.starts_with('"') && !options.json_values => unescaped(field)?,
            Some(field) => compact(field)?.into(),
            None => compact(row)?.into(),
        };
        Ok((key, value))
    }
}

impl fmt::Display for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.in_array {
            "a JSON array"
        } else {
            "JSON Lines"
        })?;
        let Some(key) = &self.key else {
            return f.write_str(" of keys");
        };
        let value = self
            .value
            .as_deref()
            .map_or("the whole row".to_owned(), quoted);
        write!(f, "; the key is {}, the value {value}", quoted(key))
    }
}

/// A result whose error still lacks its line.
type Outcome<T> = std::result::Result<T, String>;

/// The fields of an object have no order, so the first one is no default.
fn only_possible_key(row: &str) -> Outcome<String> {
    let fields: Fields = serde_json::from_str(row).map_err(|error| message(&error))?;
    match &fields.names[..] {
        [name] => Ok(name.to_string()),
        names if names.iter().any(|name| name == "key") => Ok("key".to_owned()),
        names => Err(format!(
            "say with --key which field is the key: {}",
            columns::listed(names)
        )),
    }
}

/// Skips white space and gives the character after it.
fn next_mark(text: &mut Text<impl Read>) -> Result<Option<char>> {
    loop {
        let after = text.rest().trim_start_matches(WHITE_SPACE);
        let mark = after.chars().next();
        text.consume(text.rest().len() - after.len());
        if mark.is_some() || text.at_end() {
            return Ok(mark);
        }
        text.read_more()?;
    }
}

/// Reads until the text starts with a whole JSON value, and gives its length.
fn value_length(text: &mut Text<impl Read>) -> Result<usize> {
    loop {
        let rest = text.rest();
        let mut values = serde_json::Deserializer::from_str(rest).into_iter::<de::IgnoredAny>();
        match values.next() {
            // A number that ends with the text may go on.
            Some(Ok(_)) if values.byte_offset() < rest.len() || text.at_end() => {
                let length = values.byte_offset();
                return text.check_row(length).map(|()| length);
            }
            Some(Err(error)) if text.at_end() || !is_at_end(&error, rest) => {
                let reason = format!("the row is not valid JSON: {}", explained(&error, rest));
                return Err(Error::at(text.line(), reason));
            }
            None if text.at_end() => return Err(Error::at(text.line(), "a row is missing")),
            _ => text.read_more()?,
        }
    }
}

/// Whether more text could mend `error`. A number that is cut after `.` or `e` is a syntax error.
fn is_at_end(error: &serde_json::Error, text: &str) -> bool {
    let last_line = text.rsplit('\n').next().unwrap_or(text);
    error.is_eof() || (error.column() >= last_line.len() && error.line() >= text.lines().count())
}

/// The error, with the text from where it lies in `row`.
fn explained(error: &serde_json::Error, row: &str) -> String {
    let line = row
        .split('\n')
        .nth(error.line().saturating_sub(1))
        .unwrap_or("");
    let from = line.floor_char_boundary(error.column().saturating_sub(1));
    match line[from..].trim_end() {
        near if near.is_empty() || error.is_eof() => message(error),
        near => format!("{} at {}", message(error), quoted(near)),
    }
}

/// The error without its place, which counts from the row and not from the file.
fn message(error: &serde_json::Error) -> String {
    let whole = error.to_string();
    let (message, _) = whole.rsplit_once(" at line ").unwrap_or((&whole, ""));
    message.replace("EOF while parsing", "the file ends inside")
}

fn key_text(field: &str) -> Outcome<Cow<'_, str>> {
    let kind = match field.as_bytes() {
        [b'"', ..] => return unescaped(field),
        b"null" => "null",
        [b'{', ..] => "an object",
        [b'[', ..] => "an array, so take the rows out of it first, as with jq -c '.NAME[]'",
        _ => return Ok(field.into()),
    };
    Err(format!(
        "the key must be a string or a number, but is {kind}"
    ))
}

fn unescaped(string: &str) -> Outcome<Cow<'_, str>> {
    match string.contains('\\') {
        true => serde_json::from_str::<String>(string)
            .map(Cow::Owned)
            .map_err(|_| "a string holds half of a \\u surrogate pair".to_owned()),
        false => Ok(string[1..string.len() - 1].into()),
    }
}

/// Valid `json` without white space and with only the escapes that it needs, so that a value does
/// not depend on the program that wrote the file.
fn compact(mut json: &str) -> Outcome<String> {
    let mut compact = String::with_capacity(json.len());
    while !json.is_empty() {
        let (between, rest) = json.split_at(json.find('"').unwrap_or(json.len()));
        compact.extend(between.split(WHITE_SPACE));
        let string;
        (string, json) = rest.split_at(string_length(rest.as_bytes()));
        match string.contains('\\') {
            true => push_json_string(&mut compact, &unescaped(string)?),
            false => compact.push_str(string),
        }
    }
    Ok(compact)
}

/// The length, with both quotes, of the string that `bytes` starts with.
fn string_length(bytes: &[u8]) -> usize {
    let mut at = 1;
    while let Some(distance) = bytes
        .get(at..)
        .and_then(|rest| memchr::memchr2(b'"', b'\\', rest))
    {
        at += distance;
        if bytes[at] == b'"' {
            return at + 1;
        }
        at += 2;
    }
    bytes.len()
}

/// The members of an object or the elements of an array, unparsed.
#[derive(Default)]
struct Fields<'a> {
    names: Vec<Cow<'a, str>>,
    values: Vec<&'a RawValue>,
}

impl<'a> Fields<'a> {
    fn push<E: de::Error>(&mut self, value: &'a RawValue) -> std::result::Result<(), E> {
        if self.values.len() == MAX_COLUMNS {
            return Err(E::custom(format!(
                "the row has more than {MAX_COLUMNS} fields"
            )));
        }
        self.values.push(value);
        Ok(())
    }
}

impl<'de> Deserialize<'de> for Fields<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

impl<'de> de::Visitor<'de> for Fields<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object or an array")
    }

    fn visit_map<A: de::MapAccess<'de>>(
        mut self,
        mut map: A,
    ) -> std::result::Result<Self, A::Error> {
        while let Some((name, value)) = map.next_entry::<&RawValue, _>()? {
            self.names
                .push(unescaped(name.get()).map_err(de::Error::custom)?);
            self.push(value)?;
        }
        Ok(self)
    }

    fn visit_seq<A: de::SeqAccess<'de>>(
        mut self,
        mut list: A,
    ) -> std::result::Result<Self, A::Error> {
        while let Some(value) = list.next_element()? {
            self.push(value)?;
        }
        Ok(self)
    }
}
