//! What the policy in force says about each request.

use std::rc::Rc;

use vdm_io::ByteRange;
use vdm_protocol::policy::{Policy, RunType};

use super::{Seat, Volume, Wiring};
use crate::CacheError;
use crate::fed::{EVERYTHING, Shortage};
use crate::format::Entry;
use crate::replace::Rules;
use crate::swap::effective_runtype;

pub struct Mode {
    pub policy: Policy,
    pub rules: Rules,
    pub runtype: RunType,
    /// Requests that the policy admits really are cached.
    pub caching: bool,
}

/// What the policy made of a request when it arrived.
#[derive(Clone, Copy, Default)]
pub struct Verdict {
    /// It may not take buffers.
    pub bypassed: bool,
    /// It is bypassed for no other reason than that it continues a stream this long.
    pub stream_bytes: Option<u64>,
}

impl Mode {
    pub fn new(policy: Policy, runtype: RunType, swapped_out: bool) -> Self {
        let caching =
            runtype == RunType::Real && !swapped_out && (policy.cache_reads || policy.cache_writes);
        Self { rules: Rules::from(&policy), policy, runtype, caching }
    }

    pub fn writes_back(&self) -> bool {
        let policy = &self.policy;
        self.caching
            && policy.cache_writes
            && !policy.write_through
            && policy.dirty_max_percentage > 0
    }

    pub fn flushes_eagerly(&self) -> bool {
        self.policy.async_flush_on_first_write || self.policy.async_flush_on_all_writes
    }
}

impl Volume {
    #[inline]
    pub(super) fn judge(&self, mode: &Mode, range: ByteRange, write: bool) -> Verdict {
        let policy = &mode.policy;
        if !(if write { policy.cache_writes } else { policy.cache_reads })
            || !self.is_cacheable(mode, range)
        {
            return Verdict { bypassed: true, stream_bytes: None };
        }
        // A journal is sequential, and is the very thing that a metadata cache is for.
        let cutoff = if policy.cache_only_meta_data { 0 } else { policy.sequential_cutoff_bytes };
        let stream_bytes =
            (cutoff > 0).then(|| self.streams.run_before(range)).filter(|&bytes| bytes >= cutoff);
        Verdict { bypassed: stream_bytes.is_some(), stream_bytes }
    }

    #[inline]
    fn is_cacheable(&self, mode: &Mode, range: ByteRange) -> bool {
        !mode.policy.cache_only_meta_data || self.metadata.borrow().overlaps(range)
    }

    /// Whether one segment of a request that is not bypassed may take buffers.
    #[inline]
    pub(super) fn admits(&self, wiring: &Wiring, mode: &Mode, segment: ByteRange) -> bool {
        mode.caching && self.is_cacheable(mode, segment) && !wiring.is_moving(segment.start)
    }

    /// Takes up the catalog's policy for new requests. What is cached stays as it is.
    pub(crate) fn load_mode(&self) {
        let Some(record) = self.record() else { return };
        let catalog = self.context.registry.get();
        let feds = || record.links.iter().filter_map(|link| catalog.fed(link.fed));
        let daemon = self.context.settings.borrow().runtype;
        let runtype =
            effective_runtype(daemon, feds().map(|fed| fed.runtype), record.policy.runtype);
        if !record.policy.swap {
            self.swapped_out.set(false);
        }
        let mode = Mode::new(record.policy.clone(), runtype, self.swapped_out.get());
        for seat in self.wiring().iter().flat_map(|wiring| wiring.seats()) {
            let share = |percentage: u32| {
                (u64::from(seat.fed.geometry.buffers) * u64::from(percentage) / 100) as u32
            };
            let mut tenant = seat.tenant();
            tenant.buffers_low = share(mode.policy.low_percentage);
            tenant.buffers_high = share(mode.policy.high_percentage).max(1);
        }
        self.accounts
            .configure(&mode, feds().map(|fed| (fed.size_bytes, fed.block_bytes)).collect());
        self.metadata.borrow_mut().stale = mode.policy.cache_only_meta_data;
        self.mode.replace(Rc::new(mode));
        self.wake.notify();
    }

    /// Takes up the catalog's policy, and writes back or drops what it would not have cached.
    pub(crate) async fn enforce_mode(&self) -> Result<(), CacheError> {
        self.load_mode();
        let (Ok(wiring), mode) = (self.up(), self.mode()) else { return Ok(()) };
        self.map_metadata().await;
        drop(self.hold_requests().await);
        if !mode.caching || mode.policy.cache_only_meta_data {
            // A segment that is partly metadata is cached whole, so clients could keep this from ending.
            let _draining = self.pacing.begin_drain();
            self.vacate(|entry| !mode.caching || !self.is_cacheable(&mode, entry.valid)).await?;
        }
        if !mode.writes_back() {
            self.drain(|_| true).await?;
        }
        for seat in wiring.seats() {
            self.shrink_to_share(seat, mode.rules).await;
        }
        Ok(())
    }

    /// Empties the cache of the chosen blocks, which requests must have stopped making dirty.
    pub(crate) async fn vacate(&self, chosen: impl Fn(&Entry) -> bool) -> Result<(), CacheError> {
        self.drain(&chosen).await?;
        for seat in self.up()?.seats() {
            seat.fed.purge(seat.tenant, EVERYTHING, |entry| !entry.dirty && chosen(entry)).await;
        }
        Ok(())
    }

    async fn shrink_to_share(&self, seat: &Seat, rules: Rules) {
        let excess = || {
            let tenant = seat.tenant();
            tenant.census.resident.saturating_sub(tenant.buffers_high)
        };
        // Each buffer may need writing back first. Any that resist go as new ones come in.
        for step in 0..2 * excess() as usize {
            seat.fed.room().await;
            if excess() == 0 || !self.is_up() || self.stopping.get() {
                break;
            }
            let evicted = seat.fed.table.borrow_mut().evict(seat.tenant, true, rules);
            seat.fed.wake.notify();
            match evicted {
                Err(shortage @ Shortage::Dirty(_)) => seat.fed.relieve(seat.tenant, shortage).await,
                _ if step % self.context.tuning.scan_stride == 0 => {
                    self.context.runtime.yield_now().await
                }
                _ => (),
            }
        }
    }
}
