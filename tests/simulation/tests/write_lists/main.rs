//! Write lists on the simulated machine: each rule alone here, and all at once in `storm`.

mod rig;
mod storm;

use std::pin::pin;

use futures_util::FutureExt;
use futures_util::future::{join, join_all};
use rig::{Client, SLOTS, add_volume, contents, name, range, stamped, stop, with_volume};
use vdm_cache::{BedContents, Volume};
use vdm_io::sim::Faults;
use vdm_io::{ByteOffset, Device, ZeroMode};
use vdm_protocol::lists::wire::Command;
use vdm_protocol::lists::{BLOCK_BYTES, ClassCount, ReadBlock, Reason, WriteBlock};

const FED_BYTES: u64 = 4 << 20;

fn changed(blocks: impl IntoIterator<Item = u64>) -> Vec<WriteBlock> {
    blocks.into_iter().map(WriteBlock::changed).collect()
}

fn cast_out_counts(volume: &Volume) -> Vec<(u16, u32)> {
    let classes = volume.attributes(false).write_lists.unwrap_or_default().cast_out_classes;
    classes.iter().map(|&ClassCount { class, changed_count }| (class, changed_count)).collect()
}

#[test]
fn a_sequential_list_is_cached_and_durable_after_one_fed_sync() {
    let machine = with_volume(80 << 20, async |machine, _, volume| {
        let client = Client::connect(&volume);
        for first in [0, 256, 0] {
            let traffic = || ["db.fed", "db.bed"].map(|disk| machine.disk(disk).traffic.get());
            let [fed, bed] = traffic();
            let stamps: Vec<_> = (first + 1..first + 257).collect();
            assert_eq!(stop(&client.write(&changed(first..first + 256), &stamps).await), None);
            assert_eq!((traffic()[0].syncs, traffic()[1]), (fed.syncs + 1, bed));
        }
    });
    let inside = machine.clone();
    let recovered = machine.sim.run(async move {
        contents(&inside.boot().await.volume(&name("db")).unwrap(), 0..512).await
    });
    assert_eq!(recovered, Ok((1..=512).collect()));
}

#[test]
fn a_refused_block_stops_the_list_exactly_there() {
    with_volume(FED_BYTES, async |_, _, volume| {
        let (writer, other) = (Client::connect(&volume), Client::connect(&volume));
        let (elsewhere, later) = (other.copy(9).await, other.copy(3).await);
        for (stamp, (refused, reason)) in (1..).zip([
            (WriteBlock::changed(2).compare(elsewhere.version), Reason::VersionMismatch),
            (WriteBlock::changed(500).suppress_assignment(), Reason::NoEntry),
            (WriteBlock::unchanged(501).suppress_assignment(), Reason::NoEntry),
            (WriteBlock::unchanged(2), Reason::Differs),
            (WriteBlock::changed(u64::MAX), Reason::NoSuchBlock),
            (WriteBlock::changed(2).register(SLOTS), Reason::NoSuchSlot),
        ]) {
            let bare = WriteBlock::unchanged(1).without_data();
            let list = [WriteBlock::changed(0), bare, refused, WriteBlock::changed(3)];
            let reply = writer.write(&list, &[stamp; 3]).await;
            assert_eq!(stop(&reply), Some((2, reason, 0)));
            assert_eq!(reply.stop.unwrap().data_offset, BLOCK_BYTES);
            assert_eq!(contents(&volume, 0..4).await, [stamp, 0, 0, 0]);
            assert!(other.is_valid(&later));
        }
    });
}

#[test]
fn a_bed_error_stops_an_uncached_list_at_its_block() {
    with_volume(0, async |machine, _, volume| {
        let (client, bed) = (Client::connect(&volume), machine.disk("db.bed"));
        bed.faults.set(Faults { unwritable: Some(range(2)), ..Faults::default() });
        let reply = client.write(&changed(0..5), &[7; 5]).await;
        assert_eq!(stop(&reply), Some((2, Reason::Device, 1)));
        bed.cut_power();
        assert_eq!([0, 1, 3, 4].map(|block| bed.peek(range(block))[0]), [7, 7, 0, 0]);
    });
}

#[test]
fn a_block_may_be_named_twice_and_unchanged_data_is_only_cached() {
    with_volume(FED_BYTES, async |_, _, volume| {
        let client = Client::connect(&volume);
        let mut list = changed([4, 4]);
        list.extend([WriteBlock::unchanged(4).register(1), WriteBlock::unchanged(5).register(2)]);
        let reply = client.write(&list, &[1, 2, 2, 0]).await;
        assert_eq!(reply.outcomes[1].version, reply.outcomes[2].version);
        assert!(reply.outcomes[2..4].iter().all(|copy| client.is_valid(copy)));
        let held = volume.attributes(false).occupancy;
        assert_eq!((held.allocated_buffers_count, held.dirty_buffers_count), (2, 1));
        assert_eq!(contents(&volume, [4]).await, [2]);
    });
}

#[test]
fn nobody_sees_a_list_whose_sync_fails() {
    with_volume(FED_BYTES, async |machine, _, volume| {
        let (writer, reader) = (Client::connect(&volume), Client::connect(&volume));
        let bystander = reader.copy(9).await;
        machine.disk("db.fed").faults.set(Faults { sync_error: 1.0, ..Faults::default() });
        let (list, reads) = (changed(0..3), [ReadBlock { block: 1, slot: 1 }]);
        let (written, (read, _)) = join(writer.write(&list, &[7; 3]), reader.read(&reads)).await;
        assert_eq!(stop(&written), Some((0, Reason::Device, 3)));
        assert_eq!(stop(&read), Some((0, Reason::Device, 0)));
        assert!(!reader.is_valid(&bystander));
    });
}

#[test]
fn an_nbd_write_cannot_slip_between_comparing_and_writing() {
    with_volume(FED_BYTES, async |_, _, volume| {
        let client = Client::connect(&volume);
        let nbd = |stamp| volume.write(range(1).offset(), stamped(&[stamp]));
        let list = [WriteBlock::changed(1).compare(client.copy(1).await.version).register(1)];
        let (reply, _) = join(client.write(&list, &[1]), nbd(2)).await;
        assert!(!client.is_valid(&reply.outcomes[0]));
        let list = [WriteBlock::changed(1).compare(client.copy(1).await.version)];
        let (_, reply) = join(nbd(3), client.write(&list, &[4])).await;
        assert_eq!(stop(&reply), Some((0, Reason::VersionMismatch, 0)));
        assert_eq!(contents(&volume, [1]).await, [3]);
    });
}

#[test]
fn whatever_may_change_a_block_invalidates_its_copies() {
    with_volume(FED_BYTES, async |_, engine, volume| {
        let (client, db) = (Client::connect(&volume), name("db"));
        let replace = async |_| Ok(());
        for event in ["sector", "trim", "zero", "replace", "recover", "discard", "move"] {
            let (copy, neighbour) = (client.copy(1).await, client.copy(2).await);
            assert!(client.is_valid(&copy));
            match event {
                "sector" => {
                    volume.write(ByteOffset(7680), stamped(&[1]).slice(0..512)).await.unwrap()
                }
                "trim" => volume.trim(range(1)).await.unwrap(),
                "zero" => volume.zero(range(1), ZeroMode::default()).await.unwrap(),
                "replace" => volume.with_still_bed(replace, BedContents::Replaced).await.unwrap(),
                "recover" => engine.recover(&db, false).await.unwrap(),
                "discard" => {
                    drop(client.write(&[WriteBlock::changed(1).without_data()], &[]).await)
                }
                _ => engine.adopt(engine.release(&db).await.unwrap()).await,
            }
            assert!(!client.is_valid(&copy), "{event}");
            let spares_others = ["sector", "trim", "zero", "discard"].contains(&event);
            assert_eq!(client.is_valid(&neighbour), spares_others, "{event}");
        }
        let client = Client::connect(&engine.volume(&db).unwrap());
        let copy = client.copy(1).await;
        engine.remove(&db, false).await.unwrap();
        assert!(!client.is_valid(&copy));
    });
}

#[test]
fn a_suppressed_write_is_owed_until_it_is_repeated_or_its_writer_leaves() {
    with_volume(FED_BYTES, async |_, _, volume| {
        let (writer, other) = (Client::connect(&volume), Client::connect(&volume));
        let register = |block| WriteBlock::unchanged(block).without_data().register(block as u32);
        // 0 and 3 are the writer's alone, 1 is shared, and 2 is in the cache.
        writer.write(&[0, 1, 3].map(register), &[]).await;
        other.write(&[register(1)], &[]).await;
        writer.copy(2).await;
        let list = [0, 1, 2, 3].map(|block| WriteBlock::changed(block).suppress_assignment());
        let copies = writer.write_suppressing(&list, &[5; 4]).await.outcomes;
        assert_eq!(
            Vec::from_iter(copies.iter().map(|copy| copy.suppressed)),
            [true, false, false, true]
        );
        assert!(writer.is_valid(&copies[0]));
        assert_eq!(
            stop(&writer.write_suppressing(&changed([0]), &[6]).await),
            Some((0, Reason::Invalid, 0))
        );

        let reads = [1, 0].map(|block| ReadBlock { block, slot: block as u32 });
        assert_eq!(stop(&other.read(&reads).await.0), Some((1, Reason::Owed, 0)));
        writer.write(&[WriteBlock::changed(0).compare(copies[0].version)], &[5]).await;
        assert_eq!(stop(&other.read(&reads).await.0), None);
        writer.session.close().await;
        assert_ne!(other.copy(3).await.version, copies[3].version);
        assert_eq!(contents(&volume, 0..4).await, [5, 5, 5, 0]);
    });
}

#[test]
fn classes_count_what_is_not_on_the_bed_and_then_cost_nothing() {
    with_volume(FED_BYTES, async |machine, engine, volume| {
        let client = Client::connect(&volume);
        let list = [(0, 1, 10), (1, 1, 20), (2, 2, 10), (3, 1, 20), (1, 1, 30)].map(
            |(block, storage, cast_out)| WriteBlock::changed(block).classes(storage, cast_out),
        );
        let outcomes = client.write(&list, &[7; 5]).await.outcomes;
        let counts = outcomes.iter().map(|outcome| (outcome.changed_count, outcome.cast_out_count));
        assert_eq!(Vec::from_iter(counts), [(1, 1), (2, 1), (1, 2), (3, 2), (3, 1)]);

        assert_eq!(client.run(Command::CastOut { class: 10 }, 0, &[]).await.count, 2);
        let bed = machine.disk("db.bed");
        bed.cut_power();
        assert_eq!([0, 1, 2, 3].map(|block| bed.peek(range(block))[0]), [7, 0, 7, 0]);
        drop(client);
        assert_eq!(cast_out_counts(&volume), [(20, 1), (30, 1)]);
        volume.trim(range(3)).await.unwrap();
        assert_eq!(cast_out_counts(&volume), [(30, 1)]);
        engine.flush(&name("db")).await.unwrap();
        assert_eq!(volume.attributes(false).write_lists, None);
    });
}

#[test]
fn a_purge_takes_only_waiting_requests_with_its_id() {
    with_volume(FED_BYTES, async |_, _, volume| {
        let client = Client::connect(&volume);
        let write = async |request_id, blocks: &[u64]| {
            let command =
                Command::Write { blocks: changed(blocks.to_vec()), suppress_local: false };
            stop(&client.run(command, request_id, &vec![request_id; blocks.len()]).await)
        };
        let mut lists = pin!(join_all([write(7, &[0]), write(7, &[0, 1]), write(8, &[0, 2])]));
        assert_eq!(lists.as_mut().now_or_never(), None);
        assert_eq!(client.run(Command::Purge, 7, &[]).await.count, 1);
        assert_eq!(lists.await, [None, Some((0, Reason::Purged, 0)), None]);
        assert_eq!(contents(&volume, 0..3).await, [8, 0, 8]);
    });
}

#[test]
fn a_second_volume_gets_what_the_first_stores_in_the_same_order() {
    with_volume(FED_BYTES, async |machine, engine, volume| {
        let second = add_volume(machine, engine, "second", FED_BYTES).await;
        let clients = [(); 3].map(|()| Client::duplexed(&volume, Some(&second)).unwrap());
        assert!(Client::duplexed(&second, Some(&volume)).is_err());
        let race = async |(stamp, client): (u64, &Client)| {
            for round in 0..8 {
                machine.pause(500).await;
                assert_eq!(
                    stop(&client.write(&changed([round, round + 1]), &[stamp; 2]).await),
                    None
                );
            }
        };
        join_all((1..).zip(&clients).map(race)).await;
        assert_eq!(contents(&second, 0..9).await, contents(&volume, 0..9).await);

        let client = &clients[0];
        client.write(&[WriteBlock::unchanged(20).without_data().register(0)], &[]).await;
        let list = [0, 20, 1, 21].map(|block| WriteBlock::changed(block).suppress_assignment());
        let reply = client.write_suppressing(&list, &[11, 12, 13, 14]).await;
        assert_eq!(stop(&reply), Some((3, Reason::NoEntry, 0)));
        assert_eq!(contents(&second, [0, 20, 1, 21]).await, [11, 0, 13, 0]);

        machine.disk("second.fed").faults.set(Faults::dead());
        assert_eq!(
            stop(&client.write(&changed(0..2), &[9; 2]).await),
            Some((0, Reason::Duplex, 2))
        );
    });
}

#[test]
fn lists_of_any_length_and_casting_out_go_through_a_journal() {
    with_volume(8 << 20, async |machine, engine, volume| {
        machine.add_disk("journal", vdm_io::sim::DiskModel::plain(1 << 20));
        let options = vdm_cache::JournalOptions { device: "journal".into(), ..Default::default() };
        engine.journal_start(&name("db"), options).await.unwrap();
        let client = Client::connect(&volume);
        for (stamp, blocks) in [(1, 0..100), (2, 100..200), (3, 200..456)] {
            let stamps = vec![stamp; blocks.clone().count()];
            assert_eq!(stop(&client.write(&changed(blocks), &stamps).await), None);
        }
        client.write(&[WriteBlock::changed(500).classes(1, 10)], &[4]).await;
        assert_eq!(client.run(Command::CastOut { class: 10 }, 0, &[]).await.count, 1);
        let on_bed = [0, 199, 455, 500].map(|block| machine.disk("db.bed").peek(range(block))[0]);
        assert_eq!(on_bed, [1, 2, 3, 4]);
        assert!(volume.attributes(false).journal.unwrap().checkpoint_count > 2);
    });
}
