//! A client's request in progress.

use std::cell::Cell;

use futures_util::{StreamExt, stream};
use vdm_io::{ByteRange, Moment};
use vdm_protocol::trace::Op;

use crate::admission::Decision;
use crate::backing::IoError;
use crate::statistics::HitCount;

pub(super) struct Request {
    pub op: Op,
    pub range: ByteRange,
    pub started: Moment,
    pub decision: Decision,
    /// It was cached although the decision was to bypass.
    pub overruled: Cell<bool>,
    pub count: HitCount,
}

impl Request {
    #[inline]
    pub fn new(op: Op, range: ByteRange, started: Moment) -> Self {
        Self {
            op,
            range,
            started,
            decision: Decision::default(),
            overruled: Cell::new(false),
            count: HitCount::default(),
        }
    }

    pub fn went_around(&self) -> bool {
        self.decision.bypassed && !self.overruled.get()
    }
}

/// Drives all of `parts`, a few at a time, and gives the first failure. None is abandoned, since a
/// write that is dropped can still land.
pub(super) async fn run_all<P, F: Future<Output = Result<(), IoError>>>(
    parts: impl Iterator<Item = P>,
    mut run: impl FnMut(P) -> F,
) -> Result<(), IoError> {
    const PARTS_IN_FLIGHT: usize = 16;
    let mut parts = parts.peekable();
    let Some(first) = parts.next() else { return Ok(()) };
    if parts.peek().is_none() {
        return run(first).await;
    }
    let results = stream::iter(std::iter::once(first).chain(parts))
        .map(run)
        .buffer_unordered(PARTS_IN_FLIGHT);
    results.fold(Ok(()), async |first, result| first.and(result)).await
}
