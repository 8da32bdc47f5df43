//! A progress bar for long work, ours or the daemon's.

use std::fmt;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use indicatif::{FormattedDuration, ProgressBar, ProgressFinish, ProgressState, ProgressStyle};
use vdm_protocol::attributes::Progress;
use vdm_protocol::client::Client;
use vdm_protocol::name::VolumeName;
use vdm_protocol::text::escape;

use crate::show::size;

pub const POLL_PERIOD: Duration = Duration::from_millis(200);

pub fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).expect("the templates are constants")
}

/// A bar on stderr, if that is a terminal. It has no figures until [`advance`]. The message has a
/// line to itself, because the figures can take 52 columns.
pub fn bytes_bar() -> ProgressBar {
    let write_amounts = |state: &ProgressState, out: &mut dyn fmt::Write| {
        if let Some(total_bytes) = state.len() {
            let _ = out.write_str(&amounts(state.pos(), total_bytes, state.per_sec()));
        }
    };
    ProgressBar::no_length()
        .with_style(
            style("{spinner} {wide_msg}\n{wide_bar} {amounts}").with_key("amounts", write_amounts),
        )
        .with_finish(ProgressFinish::AndClear)
}

/// The speed is measured afresh for each activity.
pub fn advance(bar: &ProgressBar, activity: &str, done_bytes: u64, total_bytes: u64) {
    let is_new_stage = bar.message() != activity || done_bytes < bar.position();
    bar.update(|state| {
        state.set_len(total_bytes);
        state.set_pos(done_bytes);
    });
    if is_new_stage {
        bar.set_message(activity.to_owned());
        bar.reset_eta();
    }
}

/// Runs `work`, and shows meanwhile how far the daemon has come with it.
pub fn watch<T>(client: &mut Client, name: &VolumeName, work: impl FnOnce(&mut Client) -> T) -> T {
    let bar = bytes_bar();
    if bar.is_hidden() {
        return work(client);
    }
    poll_during(client, name, work, |Progress { activity, done_bytes, total_bytes }| {
        advance(&bar, &format!("{name}: {}", escape(&activity)), done_bytes, total_bytes);
    })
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
    use std::io;
    use std::sync::Mutex;

    use indicatif::{ProgressDrawTarget, TermLike};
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

    /// A terminal of 60 columns that keeps each piece of text written to it.
    #[derive(Debug)]
    struct Narrow(mpsc::Sender<String>);

    #[rustfmt::skip]
    impl TermLike for Narrow {
        fn width(&self) -> u16 { 60 }
        fn write_str(&self, text: &str) -> io::Result<()> {
            self.0.send(text.to_owned()).map_err(io::Error::other)
        }
        fn write_line(&self, text: &str) -> io::Result<()> { self.write_str(text) }
        fn move_cursor_up(&self, _: usize) -> io::Result<()> { Ok(()) }
        fn move_cursor_down(&self, _: usize) -> io::Result<()> { Ok(()) }
        fn move_cursor_right(&self, _: usize) -> io::Result<()> { Ok(()) }
        fn move_cursor_left(&self, _: usize) -> io::Result<()> { Ok(()) }
        fn clear_line(&self) -> io::Result<()> { Ok(()) }
        fn flush(&self) -> io::Result<()> { Ok(()) }
    }

    #[test]
    fn the_bar_fits_a_narrow_terminal() {
        let (terminal, written) = mpsc::channel();
        let bar = bytes_bar();
        bar.set_draw_target(ProgressDrawTarget::term_like(Box::new(Narrow(terminal))));
        advance(&bar, "the-volume-of-the-production-database: draining", 1 << 29, 1 << 30);
        let lines: Vec<_> = written.try_iter().collect();
        assert!(lines.concat().contains("database: draining"), "{lines:?}");
        assert!(lines.concat().contains("512 MiB of 1 GiB"), "{lines:?}");
        assert!(lines.iter().all(|line| line.chars().count() <= 60), "{lines:?}");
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
