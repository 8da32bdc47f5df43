//! What is measured. A file holds a family of cases; a new case needs only a line in [`CASES`].

mod clients;
mod convert;
mod drain;
mod hits;
mod jobs;
mod journal;
mod lists;
mod overhead;
pub mod programs;
mod replay;
mod scale;
mod slow_bed;
mod vhost_user;

use crate::Result;
use crate::bench::Bench;
use crate::report::Row;

pub struct Case {
    pub name: &'static str,
    pub about: &'static str,
    pub run: fn(&Bench) -> Result<Vec<Row>>,
}

const fn case(
    name: &'static str,
    about: &'static str,
    run: fn(&Bench) -> Result<Vec<Row>>,
) -> Case {
    Case { name, about, run }
}

pub const CASES: &[Case] = &[
    case(programs::NAME, "real programs on ext4, on four disks; needs root", programs::run),
    case("fetched", "the bytes that random reads fetch from the BED", slow_bed::fetched),
    case("read", "4 KiB read hits at depth 32 from a pmem FED", hits::read),
    case("read-single", "the same at depth 1", hits::read_single),
    case("read-large", "1 MiB read hits at depth 4", hits::read_large),
    case("write", "4 KiB writes at depth 32", hits::write),
    case("file-fed", "4 KiB read hits from a file FED", hits::file_fed),
    case("vhost-user", "hits and writes by vhost-user, from a pmem FED", vhost_user::hits),
    case("flush", "write + flush over a slow BED", slow_bed::flush),
    case("flush-new", "write + flush on a new file FED", slow_bed::flush_on_new_fed),
    case("journal", "what a journal costs flushes and slow storage", journal::cost),
    case("lists", "durable blocks by write list and by FUA", lists::durable_blocks),
    case("miss", "misses and pass-through over a slow BED", slow_bed::miss),
    case("drain", "the speed of draining", drain::speed),
    case("drain-latency", "read hits during a drain", drain::latency),
    case("slow-link", "misses behind write-back on a 1 MiB/s link", drain::slow_link),
    case("scale", "RAM, recovery and cost a request on two sizes of FED", scale::sizes),
    case("scattered", "recovery of a FED full of lone blocks", scale::scattered_recovery),
    case("groups", "two volumes on two reactors and on one", scale::two_groups),
    case("dirty", "evictions from a mostly dirty cache", scale::mostly_dirty),
    case("fio", "read hits through fio's nbd engine", clients::fio),
    case("tcp", "read hits over TCP", clients::tcp),
    case("tls", "read hits over TLS", clients::tls),
    case("connections", "read hits on four connections", clients::four_connections),
    case("replay", "a trace over a slow BED", replay::replay),
    case("tracing", "the cost of `admvdisk trace`", overhead::tracing),
    case("idle", "the processor time of an idle daemon", overhead::idle),
    case("convert", "`vdmdasd convert` beside Hercules' dasdcopy", convert::convert),
];
