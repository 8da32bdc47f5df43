//! A volume's policy as `modify` takes it and `list` shows it.

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::{Arg, Args};
use serde::de::value::Error as WordError;
use serde::de::{DeserializeOwned, IntoDeserializer};
use vdm_protocol::control::{ByteRange, PolicyUpdate};
use vdm_protocol::policy::{Flusher, MetadataRange, Policy, ReadAhead, Replacement, RunType};
use vdm_protocol::size;

use crate::show::word;
use crate::table::{Table, row};

#[derive(Args)]
#[group(required = true, multiple = true)]
pub struct PolicyArgs {
    /// Keep what is read [default: on]
    #[arg(long, on_or_off())]
    cache_reads: Option<bool>,
    /// Keep what is written; off sends writes straight to the BED [default: on]
    #[arg(long, on_or_off())]
    cache_writes: Option<bool>,
    /// Cache only partition tables, file system metadata and --metadata-range [default: off]
    #[arg(long, alias = "cache-only-metadata", on_or_off())]
    cache_only_meta_data: Option<bool>,
    /// Start writing a buffer back when it is first written [default: off]
    #[arg(long, on_or_off())]
    async_flush_on_first_write: Option<bool>,
    /// Start writing a buffer back whenever it is written [default: off]
    #[arg(long, on_or_off())]
    async_flush_on_all_writes: Option<bool>,
    /// Go through the kernel's page cache instead of using O_DIRECT [default: off]
    #[arg(long, on_or_off())]
    disable_dma: Option<bool>,
    /// Answer a write only once the BED has it, so that losing a FED loses nothing [default: off]
    #[arg(long, on_or_off())]
    write_through: Option<bool>,
    /// Let the volume be taken out of caching while it thrashes a shared FED [default: off]
    #[arg(long, on_or_off())]
    swap: Option<bool>,
    /// What a read hit adds to a buffer's claim to stay, 0 to 1000 [default: 1]
    #[arg(long, value_name = "N", value_parser = retention())]
    read_retention: Option<u32>,
    /// What a write hit adds to a buffer's claim to stay, 0 to 1000 [default: 1]
    #[arg(long, value_name = "N", value_parser = retention())]
    write_retention: Option<u32>,
    /// The most of a FED to search for a buffer to reuse; 0 takes the first [default: 10]
    #[arg(long, value_name = "N", value_parser = percentage)]
    search_percentage: Option<u32>,
    /// Write back only when space is needed, or steadily [default: cycle]
    #[arg(long, value_parser = flusher_parser(), one_of("none|cycle"))]
    flusher: Option<Flusher>,
    /// Whether retention counts age, or last for ever [default: adaptive]
    #[arg(long, value_parser = replacement_parser(), one_of("adaptive|classic"))]
    replacement: Option<Replacement>,
    /// A sequential stream bypasses a full cache after this much; 0 never does [default: 4M]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    sequential_cutoff: Option<u64>,
    /// Fetch blocks before they are asked for, as far as that pays [default: auto]
    #[arg(long, value_parser = read_ahead_parser(), one_of("auto|off"))]
    read_ahead: Option<ReadAhead>,
    /// Writers slow down as dirty data nears this share of the cache [default: 75]
    #[arg(long, value_name = "PERCENT", value_parser = percentage)]
    dirty_max: Option<u32>,
    /// How long data may stay dirty while nothing presses; s, m, h or d may follow [default: 30]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    write_back_delay: Option<u32>,
    /// The most to write back in a second while nobody waits for it; 0 sets no limit [default: 0]
    #[arg(long, value_name = "SIZE", value_parser = rate)]
    write_back_rate: Option<u64>,
    /// Cache, only count what a cache would do, or do neither [default: real]
    #[arg(long, value_parser = runtype_parser(), one_of("real|stat|none"))]
    runtype: Option<RunType>,
    /// The FED size that run type stat models; 0 for that of the linked FEDs [default: 0]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    stat_size: Option<u64>,
    /// The share of each FED that other volumes cannot take from this one [default: 0]
    #[arg(long, value_name = "PERCENT", value_parser = percentage)]
    low: Option<u32>,
    /// The most of each FED that this volume may hold [default: 100]
    #[arg(long, value_name = "PERCENT", value_parser = percentage)]
    high: Option<u32>,
    /// Bytes to count as metadata. Repeat it to give the whole list; `none` empties the list
    #[arg(long, value_name = "OFFSET+LENGTH", value_parser = metadata_range, value_delimiter = ',')]
    metadata_range: Vec<Option<MetadataRange>>,
}

impl From<PolicyArgs> for PolicyUpdate {
    fn from(args: PolicyArgs) -> Self {
        Self {
            cache_reads: args.cache_reads,
            cache_writes: args.cache_writes,
            cache_only_meta_data: args.cache_only_meta_data,
            async_flush_on_first_write: args.async_flush_on_first_write,
            async_flush_on_all_writes: args.async_flush_on_all_writes,
            disable_dma_to_vme: args.disable_dma,
            write_through: args.write_through,
            swap: args.swap,
            read_retention: args.read_retention,
            write_retention: args.write_retention,
            search_percentage: args.search_percentage,
            flusher_type: args.flusher,
            replacement: args.replacement,
            sequential_cutoff_bytes: args.sequential_cutoff,
            read_ahead: args.read_ahead,
            dirty_max_percentage: args.dirty_max,
            write_back_delay_seconds: args.write_back_delay,
            write_back_rate_bytes: args.write_back_rate,
            runtype: args.runtype,
            low_percentage: args.low,
            high_percentage: args.high,
            stat_fed_bytes: args.stat_size,
            metadata_ranges: (!args.metadata_range.is_empty())
                .then(|| args.metadata_range.into_iter().flatten().collect()),
        }
    }
}

/// Settings for the `arg` attributes above.
trait Choices {
    fn one_of(self, shown: &'static str) -> Self;
    fn on_or_off(self) -> Self;
}

impl Choices for Arg {
    fn one_of(self, shown: &'static str) -> Self {
        self.value_name(shown).ignore_case(true).hide_possible_values(true)
    }

    fn on_or_off(self) -> Self {
        self.value_parser(switch_parser()).one_of("on|off")
    }
}

fn switch_parser() -> impl TypedValueParser<Value = bool> {
    const ON: [&str; 4] = ["on", "yes", "true", "1"];
    const OFF: [&str; 4] = ["off", "no", "false", "0"];
    PossibleValuesParser::new(
        [ON, OFF].map(|[name, aliases @ ..]| PossibleValue::new(name).aliases(aliases)),
    )
    .map(|given| ON.contains(&given.to_lowercase().as_str()))
}

fn words<T>(choices: &'static [&str]) -> impl TypedValueParser<Value = T>
where
    T: DeserializeOwned + Clone + Send + Sync + 'static,
{
    PossibleValuesParser::new(choices).try_map(|given| -> Result<T, WordError> {
        T::deserialize(given.to_lowercase().into_deserializer())
    })
}

fn flusher_parser() -> impl TypedValueParser<Value = Flusher> {
    words(&["none", "cycle"])
}

fn replacement_parser() -> impl TypedValueParser<Value = Replacement> {
    words(&["adaptive", "classic"])
}

fn read_ahead_parser() -> impl TypedValueParser<Value = ReadAhead> {
    words(&["auto", "off"])
}

pub fn runtype_parser() -> impl TypedValueParser<Value = RunType> {
    words(&["real", "stat", "none"])
}

fn retention() -> impl TypedValueParser<Value = u32> {
    clap::value_parser!(u32).range(0..=Policy::RETENTION_MAX.into())
}

pub fn seconds(text: &str) -> Result<u32, &'static str> {
    let units = [("s", 1), ("m", 60), ("min", 60), ("h", 3600), ("d", 86_400)];
    let in_unit =
        |(unit, seconds)| text.strip_suffix(unit)?.trim().parse::<u32>().ok()?.checked_mul(seconds);
    let seconds = text.parse().ok().or_else(|| units.into_iter().find_map(in_unit));
    seconds.ok_or("give whole seconds, or a time such as 90s, 10m or 2h")
}

fn rate(text: &str) -> Result<u64, String> {
    size::parse(text.strip_suffix("/s").unwrap_or(text)).map_err(|error| error.to_string())
}

fn percentage(text: &str) -> Result<u32, &'static str> {
    let number = text.strip_suffix('%').unwrap_or(text).trim().parse().ok();
    number.filter(|&number| number <= 100).ok_or("give a whole percentage from 0 to 100")
}

fn metadata_range(text: &str) -> Result<Option<MetadataRange>, String> {
    if text.eq_ignore_ascii_case("none") {
        return Ok(None);
    }
    let ByteRange { offset_bytes, length_bytes } = byte_range(text)?;
    Ok(Some(MetadataRange { offset_bytes, length_bytes }))
}

pub fn byte_range(text: &str) -> Result<ByteRange, String> {
    let (offset, length) = text.split_once(['+', ':']).ok_or("give OFFSET+LENGTH, as in 1G+64M")?;
    let bytes = |text| size::parse(text).map_err(|error| error.to_string());
    let (offset_bytes, length_bytes) = (bytes(offset)?, bytes(length)?);
    if length_bytes == 0 || offset_bytes.checked_add(length_bytes).is_none() {
        return Err("the range is empty, or ends past 16 EiB".to_owned());
    }
    Ok(ByteRange { offset_bytes, length_bytes })
}

/// A size that `modify` reads back as the same number.
pub fn exact_size(bytes: u64) -> String {
    match (bytes.trailing_zeros() as usize / 10).min(4) {
        power @ 1.. if bytes > 0 => {
            format!("{}{}", bytes >> (10 * power), ["K", "M", "G", "T"][power - 1])
        }
        _ => bytes.to_string(),
    }
}

/// Each policy under the name of its option, with a value that the option takes.
pub fn settings(policy: &Policy) -> Vec<(&'static str, String)> {
    let on_off = |on| if on { "on" } else { "off" }.to_owned();
    let ranges: Vec<_> = (policy.metadata_ranges.iter())
        .map(|range| {
            format!("{}+{}", exact_size(range.offset_bytes), exact_size(range.length_bytes))
        })
        .collect();
    vec![
        ("cache-reads", on_off(policy.cache_reads)),
        ("cache-writes", on_off(policy.cache_writes)),
        ("cache-only-meta-data", on_off(policy.cache_only_meta_data)),
        ("write-through", on_off(policy.write_through)),
        ("async-flush-on-first-write", on_off(policy.async_flush_on_first_write)),
        ("async-flush-on-all-writes", on_off(policy.async_flush_on_all_writes)),
        ("flusher", word(policy.flusher_type)),
        ("dirty-max", format!("{}%", policy.dirty_max_percentage)),
        ("write-back-delay", format!("{}s", policy.write_back_delay_seconds)),
        ("write-back-rate", exact_size(policy.write_back_rate_bytes)),
        ("sequential-cutoff", exact_size(policy.sequential_cutoff_bytes)),
        ("read-ahead", word(policy.read_ahead)),
        ("disable-dma", on_off(policy.disable_dma_to_vme)),
        ("replacement", word(policy.replacement)),
        ("read-retention", policy.read_retention.to_string()),
        ("write-retention", policy.write_retention.to_string()),
        ("search-percentage", format!("{}%", policy.search_percentage)),
        ("low", format!("{}%", policy.low_percentage)),
        ("high", format!("{}%", policy.high_percentage)),
        ("swap", on_off(policy.swap)),
        ("runtype", word(policy.runtype)),
        ("stat-size", exact_size(policy.stat_fed_bytes)),
        ("metadata-range", if ranges.is_empty() { "none".to_owned() } else { ranges.join(",") }),
    ]
}

/// The settings in two columns if they fit, with those that differ from the default marked.
pub fn listing(policy: &Policy) -> String {
    let marked: Vec<_> = (settings(policy).into_iter().zip(settings(&Policy::default())))
        .map(|((name, value), (_, default))| {
            (name, if value == default { value } else { value + " *" })
        })
        .collect();
    let (left, right) = marked.split_at(marked.len().div_ceil(2));
    let mut table = Table::new([""; 5]);
    for (index, (name, value)) in left.iter().enumerate() {
        match right.get(index) {
            Some(right) => row!(table, name, value, "", right.0, right.1),
            None => row!(table, name, value),
        }
    }
    if !table.fits() {
        table = Table::new([""; 2]);
        for (name, value) in &marked {
            row!(table, name, value);
        }
    }
    let legend = if *policy == Policy::default() { "" } else { " (* not the default)" };
    format!("POLICY{legend}\n{table}")
}
