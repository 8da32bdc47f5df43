//! One behaviour a test, at real scales, judged by what the simulated devices see.

mod damage;
mod dual;
mod failures;
mod outages;
mod policies;
mod promises;
mod rescue;
mod rig;
mod topologies;
mod trims;
mod write_back;
