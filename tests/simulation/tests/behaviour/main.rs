//! One behaviour a test, at real scales, judged by what the simulated devices see.

mod admission;
mod damage;
mod dual;
mod earlier_copies;
mod failures;
mod journal;
mod live;
mod losses;
mod migration;
mod mirrors;
mod outages;
mod policies;
mod promises;
mod read_ahead;
mod rescue;
mod rig;
mod ring;
mod strangers;
mod topologies;
mod trims;
mod unaligned;
mod write_back;
