//! Measures the two-sided sketch, and prints the tables of `docs/sketches.md`.
//!
//! Every trial is seeded, so all but the timings come out the same on any machine.

mod accuracy;
mod calibration;
mod inputs;
mod limits;
mod scale;
mod threshold;

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use clap::{Parser, ValueEnum};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Section {
    /// Sketching speed beside zstd at level 3
    Speed,
    /// Size, memory and recovery from 1 MiB to 1 GiB
    Scale,
    /// How often the threshold fingerprint differs, against distance ÷ threshold
    Threshold,
    /// The tables' loads, and the effect of a fragment's capacity
    Calibration,
    /// Repetitive inputs that are known to be hard
    Limits,
    /// Exactly canonical recoveries, and LARGE beyond k
    Accuracy,
}

#[derive(Parser)]
struct Options {
    /// What to measure [default: everything]
    sections: Vec<Section>,
    /// A file of real text, 8 MB or more [default: the Rust sources that Cargo has unpacked]
    #[arg(long)]
    text: Option<PathBuf>,
    /// The thresholds to measure
    #[arg(short, value_delimiter = ',', default_value = "4,16,64,256")]
    k: Vec<u32>,
    /// Trials in each row of the accuracy tables
    #[arg(long, default_value_t = 300)]
    trials: usize,
    /// The inputs of the accuracy tables
    #[arg(long, value_delimiter = ',', default_value = "text,random,periodic,noisy")]
    inputs: Vec<inputs::Input>,
    /// Only one of the two accuracy tables, since a large k takes long
    #[arg(long)]
    only: Option<accuracy::Table>,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

const MIN_TEXT: usize = 8_000_000;
const DEFAULT_TEXT: usize = 32 << 20;

fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    // `cargo test --all-targets` runs this too, and should not take half an hour.
    if !options.bench {
        return Ok(());
    }
    let text = match &options.text {
        Some(path) => std::fs::read(path).with_context(|| format!("reading {}", path.display()))?,
        None => cargo_sources().context("no default text was found; name a file with --text")?,
    };
    ensure!(text.len() >= MIN_TEXT, "the text has less than 8 MB; name a larger file with --text");
    let all = Section::value_variants();
    for section in if options.sections.is_empty() { all } else { &options.sections } {
        match section {
            Section::Speed => scale::speed(&text, &options.k)?,
            Section::Scale => scale::sizes()?,
            Section::Threshold => threshold::gap(&text),
            Section::Calibration => calibration::run(&text, &options.k),
            Section::Limits => limits::run()?,
            Section::Accuracy => {
                accuracy::run(&text, &options.k, options.trials, &options.inputs, options.only)?
            }
        }
    }
    Ok(())
}

fn cargo_sources() -> anyhow::Result<Vec<u8>> {
    let home = std::env::var_os("CARGO_HOME").map(PathBuf::from);
    let home = home.or_else(|| Some(std::env::home_dir()?.join(".cargo"))).context("no home")?;
    let mut text = Vec::new();
    gather(&home.join("registry/src"), &mut text)?;
    Ok(text)
}

fn gather(path: &Path, text: &mut Vec<u8>) -> std::io::Result<()> {
    if text.len() >= DEFAULT_TEXT {
        return Ok(());
    } else if path.is_dir() {
        let mut entries: Vec<_> = path
            .read_dir()?
            .map(|entry| entry.map(|entry| entry.path()))
            .collect::<Result<_, _>>()?;
        entries.sort();
        entries.iter().try_for_each(|entry| gather(entry, text))?;
    } else if path.extension().is_some_and(|extension| extension == "rs") {
        text.extend(std::fs::read(path)?);
    }
    Ok(())
}

/// Starts a Markdown table.
fn heading(title: &str, columns: &[&str]) {
    println!("\n{title}\n\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}
