//! One packet of every kind.

use vdm_protocol::attributes::*;
use vdm_protocol::control::*;
use vdm_protocol::name::VolumeName;
use vdm_protocol::policy::{MetadataRange, Policy, RunType};
use vdm_protocol::trace::{Advice, AdvicePoint};

pub fn db() -> VolumeName {
    "db".parse().unwrap()
}

fn first_sector() -> Vec<ByteRange> {
    vec![ByteRange { offset_bytes: 0, length_bytes: 512 }]
}

pub fn requests() -> Vec<Request> {
    let (fed, bed) = (|| "/f".to_owned(), || "/b".to_owned());
    let update = PolicyUpdate {
        write_through: Some(true),
        metadata_ranges: Some(vec![MetadataRange { offset_bytes: 0, length_bytes: 4096 }]),
        ..PolicyUpdate::default()
    };
    vec![
        Request::Info {},
        Request::List {},
        Request::Create { name: db(), bed: bed(), cached: true, read_only: false },
        Request::Delete { name: db(), discard_dirty: false },
        Request::Rename { name: db(), new_name: "old".parse().unwrap() },
        Request::Insert { name: db() },
        Request::Extract { name: db() },
        Request::Link {
            name: db(),
            fed: fed(),
            size_bytes: Some(1 << 32),
            block_bytes: Some(4096),
            mirror: None,
            force: false,
        },
        Request::Unlink { name: db(), fed: fed(), discard_dirty: true },
        Request::GetAttributes { name: db(), flags: StatsFlags::Return },
        Request::UpdateAttributes { name: db(), update },
        Request::GetChildren { name: db() },
        Request::GetFedStats { name: db(), fed: Some(fed()), flags: StatsFlags::Reset },
        Request::GetSize { name: db() },
        Request::GetUsage { name: db() },
        Request::Flush { name: db() },
        Request::Recover { name: db(), force: true },
        Request::GetProgress { name: db() },
        Request::ListFeds {},
        Request::SetFedRunType { fed: fed(), runtype: RunType::Stat },
        Request::DualStart { name: db(), to: bed(), force: false },
        Request::DualStop { name: db(), keep: Some(bed()) },
        Request::ShadowAdd { name: db() },
        Request::ShadowMerge { name: db() },
        Request::ShadowDiscard { name: db() },
        Request::ShadowList { name: db() },
        Request::TraceStart { name: db(), bytes_max: Some(1 << 20), seconds_max: None },
        Request::TraceStop { name: db() },
        Request::TraceStatus { name: db() },
        Request::GetAdvice { name: db() },
        Request::ConnectLists { name: db(), slots: 16, duplex: None },
        Request::Reopen { name: db(), bed: "dasd:/v?ra=8".into() },
        Request::Widen { name: db() },
        Request::ExportVhostUser { name: db(), socket: "/s".into() },
        Request::StopVhostUser { name: db(), socket: "/s".into() },
        Request::ServeUblk { name: db(), service_generation: 7 },
        Request::Grow { name: db() },
        Request::Freeze { name: db() },
        Request::Thaw {},
        Request::Warm { name: db(), ranges: first_sector(), pin: true },
        Request::GetWarmth { name: db(), ranges: Vec::new() },
        Request::Unpin { name: db(), ranges: Vec::new() },
        Request::GetPins { name: db() },
        Request::Replace { name: db(), fed: fed(), with: bed(), size_bytes: None, force: false },
        Request::Unmirror { name: db(), fed: fed() },
        Request::JournalStart {
            name: db(),
            to: "/j".into(),
            size_bytes: None,
            lag_seconds: Some(5),
            force: false,
        },
        Request::JournalStop { name: db(), force: false },
        Request::CreateWithJournal {
            name: db(),
            bed: "/b".into(),
            journal: "/j".into(),
            force: false,
        },
    ]
}

pub fn replies() -> Vec<Reply> {
    let statistics = || vec![Statistic { name: "file_bytes".into(), value: 1024 }];
    let mut usage = Usage::default();
    usage.reads.latency.record(5000);
    let share = FedShare {
        volume: db(),
        read_count: 1,
        write_count: 2,
        drop_count: 3,
        allocated_buffer_nodes_count: 4,
        dirty_buffers_count: 5,
    };
    vec![
        Reply::Done,
        Reply::Info(DaemonInfo {
            version: "1.0".into(),
            listeners: vec!["unix:/s".into()],
            ..DaemonInfo::default()
        }),
        Reply::Volumes(vec![db()]),
        Reply::Loss(Loss {
            dirty_bytes: Some(512),
            ranges: vec![ByteRange { offset_bytes: 0, length_bytes: 512 }],
        }),
        Reply::Attributes(Attributes {
            name: db(),
            state: CacheState::SealedBedFailed,
            state_reason: "why".into(),
            size_bytes: 1 << 40,
            read_only: false,
            cached: true,
            dirty_unknown: false,
            swapped_out: false,
            effective_runtype: RunType::Real,
            counters: Counters { read_count: u64::MAX, ..Counters::default() },
            occupancy: Occupancy::default(),
            policy: Policy::default(),
            write_lists: None,
            device_waits: Vec::new(),
            journal: None,
        }),
        Reply::Children(vec![Child {
            child_type: ChildType::Fed,
            device: "/m".into(),
            copy_of: Some("/f".into()),
            status: ChildStatus::Missing,
            size_bytes: 0,
        }]),
        Reply::FedStats(vec![FedStats {
            fed: "/f".into(),
            volumes: vec![share],
            ..FedStats::default()
        }]),
        Reply::Size(DiskSize::from_bytes(1 << 20)),
        Reply::Usage(usage),
        Reply::Progress(Some(Progress {
            activity: "draining".into(),
            done_bytes: 1,
            total_bytes: 2,
        })),
        Reply::Progress(None),
        Reply::Feds(vec![FedLoad { fed: "/f".into(), load: 7 }]),
        Reply::Shadows(Shadows {
            files: vec![ShadowFile { path: "/i".into(), statistics: statistics() }],
            counters: statistics(),
        }),
        Reply::Trace(TraceStatus { running: true, dropped_count: 3, ..TraceStatus::default() }),
        Reply::Advice(Advice {
            block_bytes: 4096,
            accesses: 9,
            points: vec![AdvicePoint {
                cache_bytes: 4096,
                miss_ratio: 0.25,
                read_wait_ratio: None,
            }],
        }),
        Reply::Ublk(UblkDisk { size_bytes: 4096, sector_bytes: 512, read_only: false }),
        Reply::Warmed(Warmed {
            requested_bytes: 512,
            missing: first_sector(),
            ..Warmed::default()
        }),
        Reply::Pins(Pins { pinned_bytes: 512, limit_bytes: 512, ranges: first_sector() }),
    ]
}
