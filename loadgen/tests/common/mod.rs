//! What the `program` and `compatibility` tests share.

use std::sync::Mutex;
use std::thread;

/// More would only make the runs compete for the cores.
const CASES_AT_ONCE: usize = 4;

/// Tests several cases at once, since a run spends most of its time waiting. It fails if any case does.
pub fn side_by_side<Case: Send>(cases: impl IntoIterator<Item = Case>, test: impl Fn(Case) + Sync) {
    let cases: Vec<Case> = cases.into_iter().collect();
    assert!(!cases.is_empty(), "there is no case to test");
    let waiting = Mutex::new(cases.into_iter());
    let next_case = || waiting.lock().unwrap().next();
    thread::scope(|scope| {
        for _ in 0..CASES_AT_ONCE {
            scope.spawn(|| {
                while let Some(case) = next_case() {
                    test(case);
                }
            });
        }
    });
}

/// The second of the run that a progress line such as `3/10 s measure | …` is of. `None` for any other line.
pub fn second_of_progress(line: &str) -> Option<u32> {
    let (second, _) = line.split_once('/')?;
    second.parse().ok()
}
