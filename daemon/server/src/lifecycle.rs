//! The daemon's life: start, serve, reload, stop.

use std::cell::RefCell;
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, join_all, join5, select};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::stat::{Mode, umask};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use vdm_cache::Settings;
use vdm_io::{Reactor, ReactorError, ReactorOptions, Runtime, unblock};
use vdm_protocol::control::DaemonInfo;

use crate::args::Args;
use crate::config::{Config, ConfigError};
use crate::paths::Paths;
use crate::provision::{ProvisionError, Wanted};
use crate::service::Service;
use crate::signals::Signals;
use crate::sockets::{SocketError, Sockets};
use crate::state::{StateError, Store};
use crate::vhost_sockets::VhostSockets;
use crate::volumes::{Tuning, VolumeError, Volumes};
use crate::{control, demo, exports, metrics, nbd, status, systemd};

/// Supervisors such as timeout(1) send one request to stop twice, so a prompt repeat means nothing.
const REPEAT_GRACE: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum DaemonError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    State(#[from] StateError),
    #[error(transparent)]
    Socket(#[from] SocketError),
    #[error(transparent)]
    Reactor(#[from] ReactorError),
    #[error(transparent)]
    Volume(#[from] VolumeError),
    #[error(transparent)]
    Provision(#[from] ProvisionError),
    #[error("cannot catch signals: {0}")]
    Signals(io::Error),
    #[error("cannot make the demonstration's disk: {0}; name another place with --state-dir")]
    Demo(io::Error),
    #[error("stopped, but writes that were not flushed may be lost: {0}")]
    Unclean(String),
}

pub fn run(args: Args, config: Config) -> Result<(), DaemonError> {
    prepare_process(&config);
    let stop = Signals::catch(&[SIGTERM, SIGINT]).map_err(DaemonError::Signals)?;
    let hangup = Signals::catch(&[SIGHUP]).map_err(DaemonError::Signals)?;
    let reactor =
        Reactor::new(config.io_engine.into(), ReactorOptions { busy_poll: Duration::ZERO })?;
    let scratch = if args.demo && config.state_dir.is_none() {
        Some(tempfile::TempDir::with_prefix("vdmcache-demo-").map_err(DaemonError::Demo)?)
    } else {
        None
    };
    let paths =
        Paths::new(config.state_dir.clone().or(scratch.as_ref().map(|dir| dir.path().into())));

    let store = Store::open(&paths.state_dir, reactor.random())?;
    let prepared = Sockets::open(&reactor, &config, &paths.socket_dir).map_err(DaemonError::from);
    let prepared = prepared.and_then(|sockets| Ok((sockets, wanted(&args, &paths)?)));
    if prepared.is_err() {
        // Nothing was served, so a mistyped option does not cost the service generation.
        store.record_clean_stop()?;
    }
    let (sockets, wanted) = prepared?;
    let service = Rc::new(Service {
        volumes: Volumes::new(
            store.clone(),
            reactor.engine_kind(),
            config.reactors(),
            tuning(&config),
        ),
        nbd: nbd::Server::new(config.limits.clone()),
        vhost_sockets: VhostSockets::restore(reactor.clone(), store.clone(), &config),
        info: DaemonInfo {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            io_engine: reactor.engine_kind().to_string(),
            listeners: sockets.nbd.iter().map(|socket| socket.address.to_string()).collect(),
            service_generation: store.service_generation(),
            vhost_user: Vec::new(),
        },
        config: RefCell::new(Rc::new(config)),
        reactor: reactor.clone(),
    });
    let daemon = Daemon { args, service, store: store.clone(), sockets, wanted, hangup };
    status::log_start(&daemon.service, &daemon.sockets, &paths.state_dir);

    let served = reactor.block_on(until(stop.next(&reactor), daemon.serve())).unwrap_or(Ok(()));
    systemd::stopping();
    tracing::info!("stopping");
    let stopped = reactor.block_on(daemon.stop(&stop));
    if stopped.is_ok() && !daemon.service.volumes.any_volatile() {
        store.record_clean_stop()?;
    }
    if let (Err(_), Err(second)) = (&served, &stopped) {
        tracing::error!("{second}");
    }
    served.and(stopped)?;
    tracing::info!("stopped");
    Ok(())
}

/// Threads inherit all of this, so it comes before any is started.
fn prepare_process(config: &Config) {
    umask(Mode::from_bits_truncate(0o077));
    let raise = |(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map(|()| hard);
    match getrlimit(Resource::RLIMIT_NOFILE).and_then(raise) {
        Ok(files) if files > config.limits.connections as u64 => {}
        Ok(files) => {
            tracing::warn!("only {files} files may be open, too few for limits.connections")
        }
        Err(error) => tracing::warn!("cannot raise the limit on open files: {error}"),
    }
    if let Err(error) = vdm_io::set_io_flusher() {
        tracing::info!(
            "not an I/O flusher ({error}); give the daemon CAP_SYS_RESOURCE before mounting its \
             volumes on this host, or low memory can deadlock them"
        );
    }
}

fn wanted(args: &Args, paths: &Paths) -> Result<Option<Wanted>, DaemonError> {
    let name = args.name.clone();
    if args.demo {
        return demo::prepare(&paths.state_dir, name).map(Some).map_err(DaemonError::Demo);
    }
    let fed_bytes = args.fed_size.map(|size| size.0);
    Ok(args.bed.clone().map(|bed| Wanted {
        name,
        bed,
        feds: args.fed.clone(),
        fed_bytes,
        journal: args.journal.clone(),
    }))
}

fn tuning(config: &Config) -> Tuning {
    let host_name = nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into();
    let mut settings = Settings {
        runtype: config.runtype,
        swap: config.swap.clone(),
        host_name,
        ..Settings::default()
    };
    if let Some(seconds) = config.device_timeout_seconds {
        settings.device_timeout = Duration::from_secs(seconds.get().into());
    }
    if let Some(seconds) = config.bed_wait_seconds {
        settings.bed_wait = Duration::from_secs(seconds.into());
    }
    if let Ok(system) = nix::sys::sysinfo::sysinfo() {
        settings.memory_bytes = system.ram_total();
    }
    Tuning { settings, busy_poll: config.busy_poll() }
}

/// The output of `work`, unless `interruption` ends first.
async fn until<T>(interruption: impl Future, work: impl Future<Output = T>) -> Option<T> {
    match select(pin!(work), pin!(interruption)).await {
        Either::Left((output, _)) => Some(output),
        Either::Right(_) => None,
    }
}

struct Daemon {
    args: Args,
    service: Rc<Service>,
    store: Arc<Store>,
    sockets: Sockets,
    wanted: Option<Wanted>,
    hangup: Signals,
}

impl Daemon {
    /// Ends only if the start fails.
    async fn serve(&self) -> Result<(), DaemonError> {
        let (service, volumes) = (&self.service, &self.service.volumes);
        if let Some(wanted) = &self.wanted {
            until(
                status::report_progress(service),
                wanted.check_state(&service.reactor, &self.store),
            )
            .await;
        }
        let recovered = volumes.restore()?;
        if let Some(wanted) = self.wanted.clone() {
            let created = service.to_completion(async move |volumes| wanted.create(volumes).await);
            // Whoever connects meanwhile waits in the kernel, and so never finds the volume absent.
            until(status::report_progress(service), created).await.transpose()?;
        }
        let accepting = join5(
            control::accept_clients(service, &self.sockets.control),
            join_all(
                self.sockets.nbd.iter().map(|socket| exports::nbd::accept_clients(service, socket)),
            ),
            exports::vhost_user::accept_clients(service),
            join_all(
                self.sockets.metrics.iter().map(|socket| metrics::accept_clients(service, socket)),
            ),
            status::feed_watchdog(service),
        );
        let running = async {
            until(status::report_progress(service), self.finish_start(recovered))
                .await
                .transpose()?;
            status::warn_of_unused_exports(service);
            let summary = status::log_volumes(service).await;
            if self.args.demo {
                let temporary = service.config().state_dir.is_none();
                demo::print_commands(&self.args.name, &self.sockets, temporary);
            }
            status::ready(&summary);
            self.reload_on_hangup().await
        };
        until(accepting, running).await.unwrap_or(Ok(()))
    }

    async fn finish_start(&self, recovered: impl Future) -> Result<(), ProvisionError> {
        recovered.await;
        let Some(wanted) = self.wanted.clone() else { return Ok(()) };
        self.service.to_completion(async move |volumes| wanted.complete(volumes).await).await
    }

    async fn reload_on_hangup(&self) -> Result<(), DaemonError> {
        let started = self.service.config();
        loop {
            self.hangup.next(&self.service.reactor).await;
            systemd::reloading();
            match self.reload(&started).await {
                Ok(stale) if stale.is_empty() => status::ready("reloaded the configuration"),
                Ok(stale) => status::ready_but(&format!(
                    "reloaded the configuration; restart to apply {}",
                    stale.join(", ")
                )),
                Err(error) => status::ready_but(&format!("keeping the old settings: {error}")),
            }
        }
    }

    /// Returns the changed settings that need a restart.
    async fn reload(&self, started: &Config) -> Result<Vec<&'static str>, DaemonError> {
        let args = self.args.clone();
        let config = Rc::new(unblock(move || Config::load(&args)).await?);
        self.sockets.check(&config)?;
        self.service.config.replace(config.clone());
        self.service.nbd.set_limits(config.limits.clone());
        self.service.volumes.tune(tuning(&config)).await;
        status::warn_of_unused_exports(&self.service);
        Ok(config.needing_restart(started))
    }

    async fn stop(&self, signals: &Signals) -> Result<(), DaemonError> {
        self.service.vhost_sockets.close_all();
        let reactor = &self.service.reactor;
        let insisted = async {
            reactor.sleep(REPEAT_GRACE).await;
            signals.take();
            tracing::info!("waiting for requests and devices; signal again to stop without them");
            signals.next(reactor).await;
        };
        let background = status::feed_watchdog(&self.service);
        let errors = until(until(background, insisted), self.service.volumes.shutdown()).await;
        match errors {
            Some(errors) if errors.is_empty() => Ok(()),
            Some(errors) => {
                let causes: Vec<_> = errors.iter().map(ToString::to_string).collect();
                Err(DaemonError::Unclean(causes.join("; ")))
            }
            None => Err(DaemonError::Unclean("a second signal cut the stop short".into())),
        }
    }
}
