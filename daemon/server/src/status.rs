//! Telling the log and systemd how the daemon is doing.

use std::collections::BTreeMap;
use std::future::pending;
use std::path::Path;
use std::time::Duration;

use vdm_protocol::attributes::CacheState;
use vdm_protocol::size::Size;

use crate::service::Service;
use crate::sockets::Sockets;
use crate::systemd;

const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);
/// The engine's promise.
const RAM_BYTES_PER_BUFFER_MAX: u64 = 40;

pub fn log_start(service: &Service, sockets: &Sockets, state_dir: &Path) {
    tracing::info!(
        "vdmcached {} starting: I/O engine {}, at most {} reactor(s), state in {}",
        service.info.version,
        service.info.io_engine,
        service.config().reactors(),
        state_dir.display(),
    );
    for socket in &sockets.nbd {
        tracing::info!("NBD on {}", socket.address);
    }
    tracing::info!("control on {}", sockets.control.address);
    for socket in &sockets.metrics {
        tracing::info!("metrics on http://{}/metrics", socket.address);
    }
}

/// Never ends. Only headway extends systemd's patience, so a start that hangs still times out.
pub async fn report_progress(service: &Service) {
    let mut reported = Vec::new();
    loop {
        let running = service
            .volumes
            .survey(|served| Some((served.volume.name(), served.volume.progress()?)))
            .await;
        let running: Vec<_> = running.into_iter().flatten().collect();
        if running != reported && !running.is_empty() {
            let lines = running.iter().map(|(name, progress)| {
                let (done, total) = (Size(progress.done_bytes), Size(progress.total_bytes));
                format!("{} {name}: {done} of {total}", progress.activity)
            });
            systemd::progress(&lines.collect::<Vec<_>>().join("; "));
        }
        reported = running;
        service.reactor.sleep(PROGRESS_INTERVAL).await;
    }
}

/// Logs the memory bound and each volume that is not up, and returns a summary.
pub async fn log_volumes(service: &Service) -> String {
    let all = service
        .volumes
        .survey(|served| (served.volume.attributes(false), served.volume.fed_stats(false)))
        .await;
    let feds: BTreeMap<_, _> =
        all.iter().flat_map(|(_, feds)| feds).map(|fed| (&fed.fed, fed)).collect();
    let buffers: u64 = feds
        .values()
        .map(|fed| fed.total_buffers_count + fed.buffer_nodes_awaiting_recovery_count)
        .sum();
    tracing::info!(
        "memory bound: {} for {buffers} buffers and {} for clients' requests, \
         plus fixed I/O pools and any mem: devices",
        Size(buffers * RAM_BYTES_PER_BUFFER_MAX),
        service.config().limits.total_bytes,
    );
    let mut up = 0;
    for (volume, _) in &all {
        match volume.state {
            CacheState::Up | CacheState::ChangingPolicy => up += 1,
            _ => tracing::warn!("volume {} is not up: {}", volume.name, volume.state_reason),
        }
    }
    format!("ready: {up} of {} volume(s) came up", all.len())
}

/// A misspelt name would leave the volume that was meant open to everyone.
pub fn warn_of_unused_exports(service: &Service) {
    let names = service.volumes.names();
    for name in service.config().exports.keys().filter(|name| !names.contains(name)) {
        tracing::warn!("the configuration has [exports.{name}], but no volume has that name");
    }
}

pub fn ready(summary: &str) {
    tracing::info!("{summary}");
    systemd::ready(summary);
}

pub fn ready_but(problem: &str) {
    tracing::warn!("{problem}");
    systemd::ready(problem);
}

/// Never ends.
pub async fn feed_watchdog(service: &Service) {
    let Some(interval) = systemd::watchdog_interval() else { return pending().await };
    loop {
        // A thread that is stuck never answers, and systemd then restarts the daemon.
        service.volumes.on_each_thread(async |_| ()).await;
        systemd::feed_watchdog();
        service.reactor.sleep(interval).await;
    }
}
