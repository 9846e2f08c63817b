use std::collections::BTreeMap;

use mcptt_netio::{TimerKey, Timers};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn the_queue_agrees_with_a_plain_map(steps in vec((0..6, 0..3_u8, 0..40_u32, 0..1000_u64), 0..500)) {
        let (mut timers, mut model) = (Timers::default(), BTreeMap::new());
        for (action, kind, index, time) in steps {
            let key = TimerKey { kind, index };
            match action {
                0..=2 => {
                    timers.set(key, time);
                    model.insert(key, (true, time));
                }
                3 => {
                    timers.set_precise(key, time);
                    model.insert(key, (false, time));
                }
                4 => {
                    timers.cancel(key);
                    model.remove(&key);
                }
                _ => {
                    let first = model.values().filter(|&&(_, due)| due <= time).min().copied();
                    let popped = timers.pop_due(time);
                    prop_assert_eq!(popped.map(|(_, due)| due), first.map(|(_, due)| due));
                    prop_assert_eq!(popped.and_then(|(key, _)| model.remove(&key)), first);
                }
            }
            prop_assert_eq!(timers.earliest(), model.values().map(|&(_, due)| due).min());
            prop_assert_eq!(timers.due(key), model.get(&key).map(|&(_, due)| due));
        }
    }
}
