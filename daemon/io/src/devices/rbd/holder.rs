//! The mark that says who holds newer data for an image. These calls block.
//!
//! Ceph copies an image's metadata to its clones and copies, for which nobody holds anything. So a
//! second key says on which image the mark was set. A mark that this key does not account for counts.

use std::ffi::CStr;
use std::io;

use super::image::Image;

const HOLDER_KEY: &CStr = c"vdmcache.holder";
/// The image's id, a space, and the mark.
const ORIGIN_KEY: &CStr = c"vdmcache.marked";

pub fn read(image: &Image) -> io::Result<Option<String>> {
    let Some(holder) = image.metadata(HOLDER_KEY)? else { return Ok(None) };
    let (origin, own_id) = (image.metadata(ORIGIN_KEY)?.unwrap_or_default(), image.id()?);
    match origin.split_once(' ') {
        Some((id, mark)) if id != own_id && mark == holder => Ok(None),
        _ => Ok(Some(holder)),
    }
}

pub fn write(image: &Image, holder: Option<&str>) -> io::Result<()> {
    let Some(holder) = holder else {
        image.set_metadata(HOLDER_KEY, None)?;
        return image.set_metadata(ORIGIN_KEY, None);
    };
    // An inherited mark would count once its origin had been replaced.
    if read(image)?.is_none() {
        image.set_metadata(HOLDER_KEY, None)?;
    }
    image.set_metadata(ORIGIN_KEY, Some(&format!("{} {holder}", image.id()?)))?;
    image.set_metadata(HOLDER_KEY, Some(holder))
}

/// Adds the origin to a mark that has none, so that clones are free of it from now on.
pub fn tie_to_image(image: &Image) -> io::Result<()> {
    if image.metadata(ORIGIN_KEY)?.is_none()
        && let Some(holder) = image.metadata(HOLDER_KEY)?
    {
        write(image, Some(&holder))?;
    }
    Ok(())
}
