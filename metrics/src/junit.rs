//! A run's verdict as JUnit XML: one test for its validity, and one for each threshold.

use std::time::Duration;

use mcptt_settings::printable;
use quick_junit::{NonSuccessKind, Report, TestCase, TestCaseStatus, TestSuite};

use crate::{Summary, Verdict};

impl Summary {
    pub(crate) fn to_junit(&self) -> String {
        let (profile, is_valid) = (printable(&self.run.profile), self.verdict != Verdict::Invalid);
        let case = |name: &str, status: TestCaseStatus| {
            let mut case = TestCase::new(printable(name), status);
            case.set_classname(format!("mcptt.{profile}"));
            case
        };
        let with_message = |mut status: TestCaseStatus, message: String| {
            status.set_message(message);
            status
        };
        let reasons: Vec<String> = self.reasons.iter().map(|reason| printable(reason)).collect();
        let validity = match is_valid {
            true => TestCaseStatus::success(),
            false => with_message(TestCaseStatus::non_success(NonSuccessKind::Error), reasons.join("; ")),
        };
        let mut suite = TestSuite::new(&profile);
        suite.add_test_case(case("validity", validity));
        for result in &self.thresholds {
            let status = match (is_valid, result.met) {
                (false, _) => with_message(TestCaseStatus::skipped(), "the run is invalid".to_owned()),
                (true, true) => TestCaseStatus::success(),
                (true, false) => {
                    with_message(TestCaseStatus::non_success(NonSuccessKind::Failure), printable(&result.reason()))
                }
            };
            let (mut case, [value, limit]) = (case(&result.key, status), result.cells());
            case.set_system_out(format!("{value}, with the limit {limit}"));
            suite.add_test_case(case);
        }
        suite.set_time(Duration::try_from_secs_f64(self.measured_s).unwrap_or_default());
        let mut report = Report::new("mcptt-loadgen");
        report.add_test_suite(suite);
        report.to_string().expect("writing to memory does not fail")
    }
}
