//! Prints each figure beside its target.

use std::process::ExitCode;

#[derive(Clone, Copy)]
pub enum Target {
    AtMost(f64),
    AtLeast(f64),
}

#[derive(Default)]
pub struct Report {
    missed: usize,
}

impl Report {
    /// A figure that has no target of its own.
    pub fn note(&self, what: &str, figure: f64, unit: &str) {
        println!("  {what:<62}{:>9} {unit}", rounded(figure));
    }

    pub fn check(&mut self, what: &str, figure: f64, unit: &str, target: Target) {
        let (holds, relation, bound) = match target {
            Target::AtMost(bound) => (figure <= bound, '≤', bound),
            Target::AtLeast(bound) => (figure >= bound, '≥', bound),
        };
        self.missed += usize::from(!holds);
        let verdict = if holds { "met" } else { "MISSED" };
        let unit = format!("{unit:<6} {verdict:<6} {relation} {}", rounded(bound));
        self.note(what, figure, &unit);
    }

    pub fn finish(self) -> ExitCode {
        println!("\ntargets missed: {}", self.missed);
        ExitCode::from(u8::from(self.missed > 0))
    }
}

fn rounded(figure: f64) -> String {
    let decimals = match figure.abs() {
        size if size >= 100.0 || size.fract() == 0.0 => 0,
        10.0.. => 1,
        _ => 2,
    };
    format!("{figure:.decimals$}")
}
