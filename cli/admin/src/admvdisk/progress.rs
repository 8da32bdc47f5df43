//! A progress bar for a request that the daemon is working on.

use std::fmt;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use indicatif::{FormattedDuration, ProgressBar, ProgressState, ProgressStyle};
use vdm_protocol::attributes::Progress;
use vdm_protocol::client::Client;
use vdm_protocol::name::VolumeName;
use vdm_protocol::text::escape;

use crate::show::size;

pub const POLL_PERIOD: Duration = Duration::from_millis(200);

pub fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).expect("the templates are constants")
}

/// Runs `work`. If stderr is a terminal, shows meanwhile how far it has come.
pub fn watch<T>(client: &mut Client, name: &VolumeName, work: impl FnOnce(&mut Client) -> T) -> T {
    let style = style("{spinner} {msg} {wide_bar} {amounts}").with_key(
        "amounts",
        |state: &ProgressState, out: &mut dyn fmt::Write| {
            let _ = out.write_str(&amounts(state.pos(), state.len().unwrap_or(0), state.per_sec()));
        },
    );
    let bar = ProgressBar::no_length().with_style(style);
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

/// Until something is done there is no speed, and "0s left" would be untrue.
fn amounts(done_bytes: u64, total_bytes: u64, bytes_per_second: f64) -> String {
    let so_far = format!("{} of {}", size(done_bytes), size(total_bytes));
    let seconds_left = total_bytes.saturating_sub(done_bytes) as f64 / bytes_per_second;
    match Duration::try_from_secs_f64(seconds_left) {
        Ok(left) if bytes_per_second >= 1.0 => {
            format!(
                "{so_far}, {}/s, {} left",
                size(bytes_per_second as u64),
                FormattedDuration(left)
            )
        }
        _ => so_far,
    }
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
    fn time_left_is_shown_once_there_is_a_speed() {
        assert_eq!(amounts(0, 1 << 30, 0.0), "0 B of 1 GiB");
        assert_eq!(
            amounts(1 << 29, 1 << 30, 1_048_576.0),
            "512 MiB of 1 GiB, 1 MiB/s, 00:08:32 left"
        );
    }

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
