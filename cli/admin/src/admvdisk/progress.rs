//! A progress bar for a request that the daemon is working on.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use vdm_protocol::attributes::Progress;
use vdm_protocol::client::Client;
use vdm_protocol::name::VolumeName;
use vdm_protocol::text::escape;

pub const POLL_PERIOD: Duration = Duration::from_millis(200);

pub fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).expect("the templates are constants")
}

/// Runs `work`. If stderr is a terminal, shows meanwhile how far it has come.
pub fn watch<T>(client: &mut Client, name: &VolumeName, work: impl FnOnce(&mut Client) -> T) -> T {
    let template = "{msg} {wide_bar} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left";
    let bar = ProgressBar::no_length().with_style(style(template));
    if bar.is_hidden() {
        return work(client);
    }
    let result = poll_during(client, name, work, |progress| {
        let message = format!("{name}: {}", escape(&progress.activity));
        let is_new_stage = bar.message() != message || progress.done_bytes < bar.position();
        bar.update(|state| {
            state.set_len(progress.total_bytes);
            state.set_pos(progress.done_bytes);
        });
        if is_new_stage {
            bar.set_message(message);
            bar.reset_eta();
        }
    });
    bar.finish_and_clear();
    result
}

/// The first connection is waiting for the operation's reply, so the polls need another. If they
/// fail, only the display suffers.
fn poll_during<T>(
    client: &mut Client,
    name: &VolumeName,
    work: impl FnOnce(&mut Client) -> T,
    mut show: impl FnMut(Progress) + Send,
) -> T {
    let (working, ended) = mpsc::channel::<()>();
    let path = client.path().to_owned();
    thread::scope(|scope| {
        scope.spawn(move || {
            let Ok(mut watcher) = Client::connect(path) else { return };
            while ended.recv_timeout(POLL_PERIOD) == Err(RecvTimeoutError::Timeout) {
                if let Ok(Some(progress)) = watcher.progress(name) {
                    show(progress);
                }
            }
        });
        let result = work(client);
        drop(working);
        result
    })
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use vdm_protocol::control::{Reply, Request};

    use super::*;
    use crate::mock::{Daemon, name};

    #[test]
    fn progress_arrives_while_the_request_waits() {
        let (show, shown) = mpsc::channel();
        let shown = Mutex::new(shown);
        let half = || Progress { activity: "draining".into(), done_bytes: 1, total_bytes: 2 };
        let daemon = Daemon::answering(move |request| match request {
            Request::Flush { .. } => {
                assert_eq!(shown.lock().unwrap().recv().unwrap(), half());
                Some(Ok(Reply::Done))
            }
            _ => Some(Ok(Reply::Progress(Some(half())))),
        });
        let (mut client, db) = (Client::connect(daemon.path()).unwrap(), name("db"));
        poll_during(
            &mut client,
            &db,
            |client| client.flush(&db),
            |progress| show.send(progress).unwrap(),
        )
        .unwrap();
    }
}
