//! Logs, as text or JSON, on standard error.

use std::io::{self, IsTerminal};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, fmt, prelude::*};

/// The flags that shape the log.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Logging", about = None, long_about = None)]
pub struct LogArgs {
    /// The form of the log on standard error
    #[arg(
        long,
        env = "TPIR_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text"
    )]
    log_format: Format,

    /// The least severe events to log; debug adds a line for each request
    #[arg(
        long,
        env = "TPIR_LOG_LEVEL",
        value_name = "LEVEL",
        default_value = "info"
    )]
    log_level: Level,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Level {
    Error,
    Warn,
    Info,
    Debug,
}

impl LogArgs {
    /// Starts the log, unless this process already has one.
    pub fn init(&self) {
        let level = match self.log_level {
            Level::Error => LevelFilter::ERROR,
            Level::Warn => LevelFilter::WARN,
            Level::Info => LevelFilter::INFO,
            Level::Debug => LevelFilter::DEBUG,
        };
        // Below warnings, other crates log URLs and headers, and with them keys and tokens.
        let filter = Targets::new()
            .with_default(level.min(LevelFilter::WARN))
            .with_target("tpir", level);
        let colour = io::stderr().is_terminal()
            && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        // Reporting a failed write on the same closed stream would panic.
        let lines = fmt::layer()
            .with_writer(io::stderr)
            .log_internal_errors(false);
        let lines = match self.log_format {
            Format::Text => lines.with_ansi(colour).with_target(false).boxed(),
            Format::Json => lines.json().flatten_event(true).boxed(),
        };
        let _ = tracing_subscriber::registry()
            .with(lines)
            .with(filter)
            .try_init();
    }
}
