use std::cell::Cell;

use super::*;

fn classic(search_percentage: u32) -> Rules {
    Rules { replacement: Replacement::Classic, search_percentage, ..Rules::default() }
}

fn full(capacity: u32) -> Replacer {
    let mut replacer = Replacer::new(capacity);
    for buffer in 0..capacity {
        replacer.restore(buffer);
    }
    replacer
}

fn evict_any(replacer: &mut Replacer, rules: Rules) -> Victim {
    replacer.evict(rules, u64::from, |_| true)
}

#[test]
fn a_buffer_costs_at_most_ten_bytes() {
    assert!(Replacer::new(1_000_000).memory_bytes() <= 10_000_000);
}

#[test]
fn victims_are_in_use_allowed_and_as_clean_as_claimed() {
    for seed in 0..300 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let capacity = rng.u32(1..60);
        let mut replacer = Replacer::new(capacity);
        // For each buffer in use, whether it is dirty.
        let mut model = vec![None; capacity as usize];
        for _ in 0..1000 {
            let rules = Rules {
                replacement: [Replacement::Adaptive, Replacement::Classic][rng.usize(..5) / 4],
                read_retention: [0, 1, 1000][rng.usize(..3)],
                write_retention: rng.u32(..3),
                search_percentage: [0, 10, 100][rng.usize(..3)],
            };
            let buffer = rng.u32(..capacity);
            match (model[buffer as usize], rng.u8(..10)) {
                (None, _) => {
                    replacer.insert(buffer, rng.u64(..100), rules);
                    model[buffer as usize] = Some(false);
                }
                (Some(_), 0) => {
                    replacer.remove(buffer);
                    model[buffer as usize] = None;
                }
                (Some(_), 1..=3) => replacer.hit(buffer, rng.bool(), rules),
                (Some(_), 4..=6) => {
                    let dirty = rng.u64(..4) < seed % 5;
                    replacer.set_dirty(buffer, dirty);
                    model[buffer as usize] = Some(dirty);
                }
                (Some(_), _) => {
                    let mask = [u64::MAX, rng.u64(..), 1 << rng.u32(..64)][rng.usize(..3)];
                    let allowed = |buffer: u32| mask >> buffer & 1 == 1;
                    match replacer.evict(rules, u64::from, allowed) {
                        Victim::Clean(victim) => {
                            assert!(allowed(victim));
                            assert_eq!(model[victim as usize].take(), Some(false), "seed {seed}");
                        }
                        Victim::Dirty(victim) => {
                            assert!(allowed(victim) && model[victim as usize] == Some(true));
                        }
                        Victim::None => assert!(
                            (0..capacity).all(|b| !allowed(b) || model[b as usize].is_none()),
                            "seed {seed}"
                        ),
                    }
                }
            }
            let known =
                replacer.queued.iter().sum::<u32>() + replacer.held.len() + replacer.spared.len();
            assert_eq!(known as usize, model.iter().flatten().count(), "seed {seed}");
        }
    }
}

#[test]
fn classic_takes_the_lowest_count_in_the_part_that_it_searches() {
    for (search_percentage, expected) in [(0, 0), (30, 2), (100, 9)] {
        let (mut replacer, rules) = (full(10), classic(search_percentage));
        for buffer in 0..10 {
            for _ in buffer..10 {
                replacer.hit(buffer, false, rules);
            }
        }
        assert_eq!(evict_any(&mut replacer, rules), Victim::Clean(expected));
    }
}

#[test]
fn retention_favours_the_kind_of_request_that_it_names() {
    for replacement in [Replacement::Adaptive, Replacement::Classic] {
        let rules = Rules { replacement, write_retention: 3, ..classic(100) };
        let mut replacer = full(10);
        for buffer in 0..10 {
            replacer.hit(buffer, buffer < 5, rules);
        }
        for _ in 0..5 {
            assert!(matches!(evict_any(&mut replacer, rules), Victim::Clean(5..)));
        }
    }
}

#[test]
fn a_flush_stall_ends_with_the_buffer_that_was_written_back() {
    let mut replacer = full(100);
    for buffer in 0..100 {
        replacer.set_dirty(buffer, true);
    }
    assert_eq!(evict_any(&mut replacer, Rules::default()), Victim::Dirty(0));
    assert_eq!(replacer.take_dirty_skips(), 10);
    replacer.set_dirty(0, false);
    assert_eq!(evict_any(&mut replacer, Rules::default()), Victim::Clean(0));
}

#[test]
fn searches_stay_short_when_nearly_all_is_dirty_or_not_allowed() {
    const CAPACITY: u32 = 50_000;
    for (dirty, allowed_one_in) in [(true, 1), (false, 100), (false, u32::MAX)] {
        let mut replacer = full(CAPACITY);
        for buffer in 0..CAPACITY {
            replacer.set_dirty(buffer, dirty && buffer % 100 != 0);
        }
        let examined = Cell::new(0);
        let allowed = |buffer| {
            examined.set(examined.get() + 1);
            (buffer + 1) % allowed_one_in == 0
        };
        for key in 0..2000 {
            match replacer.evict(Rules::default(), u64::from, allowed) {
                Victim::Clean(buffer) => replacer.insert(buffer, key << 20, Rules::default()),
                other => assert_eq!((other, allowed_one_in), (Victim::None, u32::MAX)),
            }
        }
        let per_call = if allowed_one_in == u32::MAX { 700 } else { 40 };
        assert!(examined.get() < 2000 * per_call, "{} examined", examined.get());
    }
}

#[test]
fn what_was_read_ahead_in_vain_goes_before_what_was_used() {
    let (mut replacer, rules) = (Replacer::new(100), Rules::default());
    for buffer in 0..100 {
        replacer.insert_as(buffer, buffer.into(), Arrival { unused: true, ..rules.into() });
        if buffer % 2 == 0 {
            replacer.hit(buffer, false, rules);
        }
    }
    for buffer in (1..60).step_by(2) {
        assert_eq!(replacer.evict(rules, u64::from, |_| true), Victim::Clean(buffer));
        replacer.insert(buffer, (100 + buffer).into(), rules);
    }
}
