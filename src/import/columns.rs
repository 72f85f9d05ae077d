//! Finds the column or field that `--key` or `--value` names.

use unicode_normalization::UnicodeNormalization;

use super::quoted;

/// A name without what people vary: letter case, spaces, the marks that stand for spaces, and the
/// `#` that makes a header a comment.
pub fn loose(name: &str) -> String {
    let kept = |c: &char| !c.is_whitespace() && !matches!(c, '_' | '-' | '\u{feff}');
    let letters = name.trim_start_matches('#').nfkc().filter(kept);
    letters.flat_map(char::to_lowercase).collect()
}

/// The place of `wanted` among `names`. The exact spelling wins over a loose one.
pub fn by_name(names: &[impl AsRef<str>], wanted: &str, flag: &str) -> Result<usize, String> {
    let places = |matches: &dyn Fn(&str) -> bool| -> Vec<usize> {
        let all = 0..names.len();
        all.filter(|&i| matches(names[i].as_ref())).collect()
    };
    let mut found = places(&|name| name.trim() == wanted.trim());
    if found.is_empty() {
        let wanted = loose(wanted);
        found = places(&|name| loose(name) == wanted);
    }
    match found[..] {
        [place] => Ok(place),
        [] => {
            let hint = match wanted.parse::<usize>() {
                Ok(_) => "; a column's number needs --no-header",
                Err(_) => "",
            };
            let (wanted, names) = (quoted(wanted), listed(names));
            Err(format!(
                "{flag} {wanted} is not among the names {names}{hint}"
            ))
        }
        [first, second, ..] => Err(format!(
            "{flag} {} fits both column {} and column {}: give one's exact name, or rename one",
            quoted(wanted),
            first + 1,
            second + 1
        )),
    }
}

/// The place of the column with the number `wanted` in a row of `width`.
pub fn by_number(width: usize, wanted: &str, flag: &str) -> Result<usize, String> {
    match wanted.trim().parse::<usize>() {
        Ok(number) if (1..=width).contains(&number) => Ok(number - 1),
        _ => Err(format!(
            "with --no-header, {flag} takes a column's number from 1 to {width}, not {}",
            quoted(wanted)
        )),
    }
}

/// The first few of `names`, for a message.
pub fn listed(names: &[impl AsRef<str>]) -> String {
    const SHOWN: usize = 12;
    let shown = names.iter().take(SHOWN);
    let shown: Vec<String> = shown.map(|name| quoted(name.as_ref().trim())).collect();
    match names.len() {
        0 => "(none)".to_owned(),
        1..=SHOWN => shown.join(", "),
        count => format!("{} and {} more", shown.join(", "), count - SHOWN),
    }
}
