//! Measures the two-sided sketch, and prints the tables of `docs/sketches.md`.
//!
//! Every trial is seeded, so all but the timings come out the same on any machine.

mod accuracy;
mod families;
mod inputs;
mod scale;

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use clap::{Parser, ValueEnum};
use edsync::sketch::two_sided::Version;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Section {
    /// Sketching speed beside version 1
    Speed,
    /// The sketch's size beside version 1
    Size,
    /// Load and recovery from 4 MiB to 1 GiB
    Scale,
    /// Peak memory from 4 MiB to 1 GiB
    Memory,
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
    #[arg(short, value_delimiter = ',', default_value = "16,64,256")]
    k: Vec<u32>,
    /// Trials of each family at each k
    #[arg(long, default_value_t = 100)]
    trials: usize,
    /// Only the families whose names contain one of these
    #[arg(long, value_delimiter = ',')]
    families: Vec<String>,
    /// The length of the families' files in KiB [default: 16 times k, and at least 512]
    #[arg(long)]
    kib: Option<usize>,
    /// Measure the accuracy of version 1
    #[arg(long)]
    version_1: bool,
    /// The length of the file that a child process of the section `memory` sketches
    #[arg(long, hide = true)]
    sketch_once: Option<u64>,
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
    } else if let Some(size) = options.sketch_once {
        return scale::sketch_once(size, options.k[0]);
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
            Section::Size => scale::size(&options.k)?,
            Section::Scale => scale::large_files(&options.k)?,
            Section::Memory => scale::memory(&options.k)?,
            Section::Accuracy => measure_accuracy(&options, &text)?,
        }
    }
    Ok(())
}

fn measure_accuracy(options: &Options, text: &[u8]) -> anyhow::Result<()> {
    let mut families = families::all();
    if !options.families.is_empty() {
        families.retain(|family| options.families.iter().any(|part| family.name.contains(part)));
    }
    ensure!(!families.is_empty(), "no family has such a name");
    let plan = accuracy::Plan {
        version: if options.version_1 { Version::V1 } else { Version::V2 },
        text,
        trials: options.trials,
        len: options.kib.map(|kib| kib << 10),
    };
    accuracy::run(&plan, &options.k, &families)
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

/// Starts a Markdown table. A `|` separates the columns.
fn heading(title: &str, columns: &str) {
    println!("\n{title}\n\n| {columns} |\n|{}", "---|".repeat(columns.split('|').count()));
}
