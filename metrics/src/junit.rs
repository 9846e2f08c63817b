//! A run's verdict as JUnit XML: one test for its validity, and one for each threshold.

use std::time::Duration;

use mcptt_settings::printable;
use quick_junit::{NonSuccessKind, Report, TestCase, TestCaseStatus, TestSuite};

use crate::{Summary, ThresholdResult, Verdict};

impl Summary {
    pub(crate) fn to_junit(&self) -> String {
        let profile = printable(&self.run.profile);
        let new_case = |name: &str, status: TestCaseStatus| {
            let mut case = TestCase::new(printable(name), status);
            case.set_classname(format!("mcptt.{profile}"));
            case
        };
        let mut suite = TestSuite::new(&profile);
        suite.add_test_case(new_case("validity", self.validity_status()));
        for result in &self.thresholds {
            let mut case = new_case(&result.key, self.threshold_status(result));
            case.set_system_out(format!("{}, with the limit {}", result.value_cell(), result.limit_cell()));
            suite.add_test_case(case);
        }
        suite.set_time(Duration::try_from_secs_f64(self.measured_s).unwrap_or_default());
        let mut report = Report::new("mcptt-loadgen");
        report.add_test_suite(suite);
        report.to_string().expect("writing to memory does not fail")
    }

    fn validity_status(&self) -> TestCaseStatus {
        if self.verdict != Verdict::Invalid {
            return TestCaseStatus::success();
        }
        let reasons: Vec<String> = self.reasons.iter().map(|reason| printable(reason)).collect();
        with_message(TestCaseStatus::non_success(NonSuccessKind::Error), reasons.join("; "))
    }

    fn threshold_status(&self, result: &ThresholdResult) -> TestCaseStatus {
        if self.verdict == Verdict::Invalid {
            with_message(TestCaseStatus::skipped(), "the run is invalid".to_owned())
        } else if result.met {
            TestCaseStatus::success()
        } else {
            with_message(TestCaseStatus::non_success(NonSuccessKind::Failure), printable(&result.reason()))
        }
    }
}

fn with_message(mut status: TestCaseStatus, message: String) -> TestCaseStatus {
    status.set_message(message);
    status
}
