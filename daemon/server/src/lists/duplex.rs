//! The way from a duplexed connection to its second volume, whichever thread that is on.

use futures_channel::{mpsc, oneshot};
use futures_util::StreamExt;
use futures_util::future::LocalBoxFuture;
use vdm_cache::lists::{Secondary, Session};
use vdm_io::SharedBuf;
use vdm_protocol::lists::wire::Reply;
use vdm_protocol::lists::{Reason, Stop, WriteBlock};
use vdm_protocol::name::VolumeName;

use crate::volumes::{Client, VolumeError, Volumes};

type Job = (Vec<WriteBlock>, SharedBuf, oneshot::Sender<Reply>);

/// The second volume counts it as a client until it is dropped.
pub struct Remote {
    blocks: u64,
    /// Bounded by the connection's window.
    jobs: mpsc::UnboundedSender<Job>,
}

pub async fn open(volumes: &Volumes, name: &VolumeName) -> Result<Remote, VolumeError> {
    let opening = volumes.on_volume(name, async |_, served| {
        served.check_not_being_removed()?;
        let session = Session::open_secondary(served.volume.clone())?;
        let (blocks, (jobs, queue)) = (session.blocks(), mpsc::unbounded());
        served.keep(Client::Other, async move |stop| {
            let run = async |(writes, data, answer): Job| {
                let _ = answer.send(session.write(writes, data).await);
            };
            queue.take_until(stop).for_each_concurrent(None, run).await;
        });
        Ok(Remote { blocks, jobs })
    });
    opening.await
}

impl Secondary for Remote {
    fn blocks(&self) -> u64 {
        self.blocks
    }

    fn write(&self, blocks: Vec<WriteBlock>, data: SharedBuf) -> LocalBoxFuture<'_, Reply> {
        let (answer, answered) = oneshot::channel();
        // If nobody receives it, `answer` is dropped.
        let _ = self.jobs.unbounded_send((blocks, data, answer));
        Box::pin(async { answered.await.unwrap_or_else(|_| Stop::new(Reason::Closed, "").into()) })
    }
}
