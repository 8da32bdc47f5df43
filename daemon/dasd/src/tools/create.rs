//! Makes the image that dual logging is to fill.

use std::collections::BTreeSet;
use std::path::Path;

use vdm_io::{ByteOffset, ByteRange};

use super::Host;
use super::output::{Output, Shape, Target, repack};

use crate::chain::{BATCH_TRACKS, Files};
use crate::device::DasdDevice;
use crate::error::{ImageError, Result};
use crate::format::{ByteOrder, Ckd, Format, Geometry, Method, NullFormat, Packed, track};
use crate::options::Options;
use crate::view::Label;

/// Contents of more than this may not fit in a 32-bit file.
const NARROW_BYTES_MAX: u64 = 3 << 30;
/// The tracks by which a volume's layout is known.
const LABEL_TRACKS: u32 = 3;

/// What the name's ending asks for, if anything.
fn format_of(path: &Path) -> Option<Format> {
    use Format::{Cckd, Cckd64, Cfba, Cfba64, Ckd, Fba};
    let ending = path.extension()?;
    [Ckd, Cckd, Cckd64, Fba, Cfba, Cfba64]
        .into_iter()
        .find(|format| ending.eq_ignore_ascii_case(format.to_string()))
}

/// A volume for any `size_bytes`: FBA, or a 3390 in the Linux layout, whose blocks are all alike.
fn shape_for(path: &Path, format: Format, size_bytes: u64) -> Result<Shape> {
    const CYLINDER_BYTES: u64 = 15 * 12 * 4096;
    const CYLINDERS_MAX: u64 = 65520;
    let too_large = |reason| ImageError::Unsuitable { path: path.into(), reason };
    if format.is_fba() {
        let sectors = u32::try_from(size_bytes / 512)
            .map_err(|_| too_large("an FBA volume must be smaller than 2 TiB"))?;
        let geometry = Geometry::Fba { sectors };
        return Ok(Shape { geometry, like: None, null_format: NullFormat::EndOfFile });
    }
    let cylinders = size_bytes.div_ceil(CYLINDER_BYTES);
    if cylinders > CYLINDERS_MAX {
        return Err(too_large("a 3390 holds at most 44 GiB; end the name in .cfba64"));
    }
    let ckd = Ckd { device_code: 0x90, heads: 15, cylinders: cylinders as u32, track_bytes: 56832 };
    Ok(Shape { geometry: Geometry::Ckd(ckd), like: None, null_format: NullFormat::Linux })
}

/// Formats every track. From `model` come its label, and all that its device does not show.
async fn fill(output: &Output, model: Option<&DasdDevice>) -> Result<()> {
    let (chain, compression) = (&output.chain, output.compression());
    let mut shown = BTreeSet::new();
    if let Some(DasdDevice { view, .. }) = model {
        let shares = view.shares(ByteRange::at(ByteOffset(0), view.size_bytes()));
        shown.extend(shares.filter(|share| share.is_whole_track).map(|share| share.track));
    }
    let contents = async |track| {
        let Some(model) = model else { return Ok(Packed::Null(chain.null_format())) };
        if let Some(format) = model.store.blank(track).await? {
            return Ok(Packed::Null(format));
        }
        if track < LABEL_TRACKS || !shown.contains(&track) {
            let slot = model.store.read(track).await?;
            if track::length(chain.geometry, track, &slot).is_ok() {
                return Ok(Packed::Slot(slot.to_vec()));
            }
        }
        Ok::<_, ImageError>(Packed::Null(NullFormat::Bare))
    };
    let (geometry, tracks) = (chain.geometry, chain.geometry.tracks());
    for first in (0..tracks).step_by(BATCH_TRACKS) {
        let mut batch = Vec::new();
        for track in first..tracks.min(first + BATCH_TRACKS as u32) {
            batch.push((track, contents(track).await?));
        }
        let pack = move |(track, packed)| {
            let bare = |_| repack(geometry, track, Packed::Null(NullFormat::Bare), compression);
            (track, repack(geometry, track, packed, compression).or_else(bare).expect("it fits"))
        };
        let batch = chain.host.runtime.offload(move || batch.into_iter().map(pack).collect());
        chain.write_packed(batch.await).await?;
        chain.commit_if_due().await?;
    }
    chain.settle().await
}

/// Creates the image that `options` names, to hold a copy of a disk of `size_bytes`. If that disk
/// is an image too, the `source`, the new one is the same kind of volume. Returns the options by
/// which it shows the same part of it.
pub async fn create_for_dual(
    host: &Host,
    mut options: Options,
    source: Option<&DasdDevice>,
    size_bytes: u64,
) -> Result<Options> {
    Files::find_none(&*host.fs, &options).await?;
    let source_format = source.map(|source| source.store.chain().top().format());
    let format = format_of(&options.path).or(source_format).unwrap_or(Format::Cfba);
    let model = source.filter(|_| source_format.map(Format::is_fba) == Some(format.is_fba()));
    let shape = match model {
        Some(model) => Shape::of(&model.store.chain()),
        None => shape_for(&options.path, format, size_bytes)?,
    };
    // Only Hercules 4 reads 64-bit files, so a 32-bit source keeps its format whatever its size.
    let needs_64_bits = match source_format.filter(|format| format.is_compressed()) {
        Some(format) => format.is_64_bit(),
        None => size_bytes > NARROW_BYTES_MAX,
    };
    let format = match format {
        Format::Cckd if needs_64_bits => Format::Cckd64,
        Format::Cfba if needs_64_bits => Format::Cfba64,
        format => format,
    };
    options.plain_fba = format == Format::Fba && format_of(&options.path).is_none();
    if let Some(model) = model {
        let partition = model.store.chain().options.partition;
        if options.view.is_some_and(|view| view != model.view.kind)
            || options.partition.is_some_and(|wanted| Some(wanted) != partition)
        {
            let reason = "a new copy of an image has that image's view and partition";
            return Err(ImageError::Unsuitable { path: options.path, reason });
        }
        (options.view, options.partition) = (model.store.chain().options.view, partition);
    }
    let (path, method, order) = (options.path.clone(), Method::Zlib, ByteOrder::Little);
    let target = Target { path, format, method, level: None, order, part_bytes_max: None };
    let output = Output::begin(host, &target, &shape).await?;
    let written = async {
        fill(&output, model).await?;
        // The source's default view dates from when it was opened, and its contents may have changed.
        let default_view = Label::read(&output.chain).await?.default_view(shape.geometry);
        if let Some(model) = model.filter(|model| model.view.kind != default_view) {
            options.view = Some(model.view.kind);
        }
        Ok(())
    };
    output.finish(written.await).await?;
    output.chain.close();
    Ok(options)
}
