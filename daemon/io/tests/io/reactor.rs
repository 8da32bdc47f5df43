use std::cell::{Cell, RefCell};
use std::future::{pending, poll_fn};
use std::io::Write;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::sync::{Arc, RwLock};
use std::task::Poll;
use std::time::Duration;

use futures_channel::mpsc;
use futures_util::StreamExt;
use futures_util::future::join_all;
use vdm_io::{Reactor, ReactorOptions, Runtime, unblock};

use crate::support::on_both_engines;

#[test]
fn tasks_start_in_order_and_timers_fire_by_deadline() {
    on_both_engines(async |reactor| {
        let log = Rc::new(RefCell::new(Vec::new()));
        for number in 0..3 {
            let log = log.clone();
            reactor.spawn(async move { log.borrow_mut().push(number) });
        }
        reactor.yield_now().await;
        assert_eq!(*log.borrow(), [0, 1, 2]);
        let deadline = reactor.now() + Duration::from_millis(12);
        reactor.sleep_until(deadline).await;
        assert!(reactor.now() >= deadline);
        assert_eq!(reactor.timeout(Duration::from_micros(100), pending::<()>()).await, None);
    });
}

#[test]
fn no_wake_between_two_reactors_is_lost() {
    on_both_engines(async |reactor| {
        let (ask, mut questions) = mpsc::unbounded::<u32>();
        let (answer, mut answers) = mpsc::unbounded();
        let kind = reactor.engine_kind();
        let other = std::thread::spawn(move || {
            let other = Reactor::new(kind, ReactorOptions { busy_poll: Duration::ZERO }).unwrap();
            let (done, finished) = futures_channel::oneshot::channel();
            other.spawn(async move {
                while let Some(number) = questions.next().await {
                    answer.unbounded_send(number + 1).unwrap();
                }
                done.send(()).unwrap();
            });
            other.block_on(finished).unwrap();
        });
        for number in 0..2000 {
            ask.unbounded_send(number).unwrap();
            assert_eq!(answers.next().await, Some(number + 1));
        }
        drop(ask);
        other.join().unwrap();
    });
}

#[test]
fn a_task_that_is_always_ready_does_not_starve_io_or_timers() {
    on_both_engines(async |reactor| {
        let polls = Rc::new(Cell::new(0));
        let counter = polls.clone();
        reactor.spawn(poll_fn(move |context| {
            counter.set(counter.get() + 1);
            context.waker().wake_by_ref();
            Poll::Pending
        }));
        let (reader, mut writer) = std::io::pipe().unwrap();
        let early = reactor.timeout(Duration::from_millis(2), reactor.readable(reader.as_fd()));
        assert!(early.await.is_none());
        writer.write_all(b"x").unwrap();
        reactor.readable(reader.as_fd()).await.unwrap();
        assert!(polls.get() > 0);
        reactor.cancel_tasks();
        assert_eq!(Rc::strong_count(&polls), 1);
    });
}

#[test]
fn blocked_jobs_do_not_hold_up_computing_ones() {
    on_both_engines(async |reactor| {
        let gate = Arc::new(RwLock::new(()));
        let closed = gate.write().unwrap();
        let block = |gate: Arc<RwLock<()>>| unblock(move || drop(gate.read()));
        let blocked: Vec<_> = (0..40).map(|_| block(gate.clone())).collect();
        let runtime: Rc<dyn Runtime> = reactor;
        let other = Reactor::new(Default::default(), Default::default()).unwrap();
        assert_eq!(other.block_on(runtime.offload(|| 6 * 7)), 42);
        drop(closed);
        other.block_on(join_all(blocked));
    });
}

#[test]
fn an_idle_reactor_sleeps_through() {
    let sleeps = || {
        use nix::sys::resource::{UsageWho, getrusage};
        getrusage(UsageWho::RUSAGE_THREAD).unwrap().voluntary_context_switches()
    };
    on_both_engines(async |reactor| {
        let before = sleeps();
        reactor.sleep(Duration::from_millis(300)).await;
        assert!(sleeps() - before <= 10, "{} wake-ups", sleeps() - before);
    });
}
