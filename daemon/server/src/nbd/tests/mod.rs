//! The server on real sockets, over devices in RAM, on both I/O engines.

mod clients;
mod handshake;
mod limits;
mod pieces;
mod probe;
mod raw;
mod requests;
mod rig;
mod stopping;

const KIB: u32 = 1 << 10;
const MIB: u32 = 1 << 20;

fn noise(bytes: u32) -> Vec<u8> {
    let mut data = vec![0; bytes as usize];
    fastrand::fill(&mut data);
    data
}

/// Waits for something that the server is bound to do.
#[track_caller]
fn eventually(mut condition: impl FnMut() -> bool) {
    for _ in 0..24_000 {
        if condition() {
            return;
        }
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    panic!("it did not happen in two minutes");
}
