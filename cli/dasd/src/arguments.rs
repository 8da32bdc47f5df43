//! The command line.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use vdm_dasd::tools::{CheckLevel, Scope, Target};
use vdm_dasd::{ByteOrder, Format, Method, Options};

const EXAMPLES: &str = "\
Examples:
  vdmdasd info linux.cckd
  vdmdasd convert mvsres.ckd mvsres.cckd --to cckd
  vdmdasd convert base.cckd flat.ckd --to ckd --sf 'shadow_*.cckd'
  vdmdasd convert base.cckd base.cckd64 --to cckd64 --sf 'shadow_*.cckd' --out-sf 'shadow_*.cckd64'
  vdmdasd convert damaged.cckd rescued.cckd --to cckd --maxerrs 0
  vdmdasd check mvsres.cckd --level 3
  vdmdasd compact mvsres.cckd
  vdmdasd merge base.cckd --sf 'shadow_*.cckd'

An image that Hercules has open is never changed: stop it, or detach the device, first.";

/// Describe, convert, check, compact and merge Hercules disk images
#[derive(Debug, Parser)]
#[command(name = "vdmdasd", version, after_help = EXAMPLES)]
pub struct Arguments {
    /// Print the result as one JSON value
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub operation: Operation,
}

#[derive(Debug, Subcommand)]
pub enum Operation {
    /// Show an image's format, geometry, label, partitions and use of space
    Info(Image),
    /// Copy an image, with its shadows, into a new file of any format
    Convert(Convert),
    /// Look for damage, and exit with status 1 if any remains
    Check {
        #[command(flatten)]
        image: Image,
        /// How deeply to look
        #[arg(long, short, value_enum, default_value = "3")]
        level: CheckLevel,
        /// Check at level 3 and salvage what can be; the damaged bytes are kept in IMAGE.damaged
        #[arg(long)]
        repair: bool,
    },
    /// Remove all free space from a compressed base or shadow file (needs room for a copy)
    Compact {
        /// The file to compact
        image: PathBuf,
    },
    /// Merge the top shadow into the file below it, and delete that shadow
    #[command(mut_arg("sf", |sf| sf.required(true)))]
    Merge {
        #[command(flatten)]
        image: Image,
        /// Go on until every shadow is merged into the base
        #[arg(long)]
        all: bool,
    },
}

#[derive(Debug, Args)]
pub struct Image {
    /// The image; of a multi-file volume, the first file
    image: PathBuf,
    /// The names of its shadow files, as in Hercules' sf= option
    #[arg(long, value_name = "TEMPLATE")]
    sf: Option<PathBuf>,
    /// Take the image as plain FBA, although it has no label and its name does not end in .fba
    #[arg(long)]
    fba: bool,
}

#[derive(Debug, Args)]
pub struct Convert {
    #[command(flatten)]
    pub image: Image,
    /// The file to create, which must not exist
    output: PathBuf,
    /// The output's format
    #[arg(long, value_enum, ignore_case = true, value_name = "FORMAT")]
    to: Format,
    /// How to compress tracks [default: zlib]
    #[arg(long, alias = "compress", value_enum, ignore_case = true, value_name = "METHOD")]
    compression: Option<Method>,
    /// The compression level, from 1 (fastest) to 9 [default: 6 for zlib]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=9))]
    level: Option<u32>,
    /// The byte order of a compressed file's tables [default: little]
    #[arg(long, value_enum, ignore_case = true, value_name = "ORDER")]
    byte_order: Option<ByteOrder>,
    /// Cut plain CKD into OUTPUT_1, OUTPUT_2, ... of at most this size, such as 2G
    #[arg(long, value_name = "SIZE", value_parser = vdm_protocol::size::parse)]
    split: Option<u64>,
    /// Copy only the first N cylinders; with 0, up to the last one that is in use
    #[arg(long, value_name = "N")]
    cyls: Option<u32>,
    /// Go on past N unreadable tracks, which are LOST in the copy; with 0, past any number
    /// [default: stop at the first]
    #[arg(long, value_name = "N")]
    maxerrs: Option<u32>,
    /// Copy each shadow to a new one with these names, instead of folding them into OUTPUT
    #[arg(long, value_name = "TEMPLATE", requires = "sf")]
    out_sf: Option<PathBuf>,
}

impl Image {
    pub fn options(&self) -> Options {
        Options {
            shadow_template: self.sf.clone(),
            plain_fba: self.fba,
            ..Options::new(&self.image)
        }
    }
}

impl Convert {
    pub fn scope(&self) -> Scope {
        let errors_max = self.maxerrs.map_or(0, |most| if most == 0 { u32::MAX } else { most });
        Scope { cylinders: self.cyls, errors_max, shadow_template: self.out_sf.clone() }
    }

    /// Fails with the reason if an option would have no effect.
    pub fn target(&self) -> Result<Target, &'static str> {
        let (format, method) = (self.to, self.compression.unwrap_or_default());
        let order = self.byte_order.unwrap_or_default();
        let compresses = self.compression.is_some() && method != Method::None;
        if !format.is_compressed()
            && (compresses || self.level.is_some() || self.byte_order.is_some())
        {
            return Err("--compression, --level and --byte-order apply only to compressed formats");
        }
        if method == Method::None && self.level.is_some() {
            return Err("--level applies only to zlib and bzip2");
        }
        if format != Format::Ckd && self.split.is_some() {
            return Err("--split applies only to --to ckd");
        }
        if !format.is_compressed() && self.out_sf.is_some() {
            return Err("--out-sf needs a compressed format: Hercules has no shadows over others");
        }
        let (path, level, part_bytes_max) = (self.output.clone(), self.level, self.split);
        Ok(Target { path, format, method, level, order, part_bytes_max })
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_command_line_is_consistent() {
        crate::command().debug_assert();
    }
}
