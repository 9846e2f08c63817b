//! What was seen of other people's UEs on the wire: their timers, and where they broke the protocol.

use std::collections::BTreeMap;
use std::fmt;

use mcptt_settings::printable;
use serde::{Deserialize, Serialize};

use crate::format;
use crate::table::cells;

/// The terminal has room for so many UEs. The summary has them all.
const UES_SHOWN: usize = 12;

/// One retransmission timer. A drift is positive for a repeat that is late.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct WireTimer {
    /// The time that should pass between transmissions.
    pub expected_us: f64,
    /// Retransmissions that came too early.
    pub early: u64,
    /// Retransmissions that came too late.
    pub late: u64,
    /// The median drift. Null with no samples, or if several shards saw the timer.
    pub drift_p50_us: Option<f64>,
    /// The lowest drift.
    pub drift_min_us: Option<f64>,
    /// The highest drift.
    pub drift_max_us: Option<f64>,
    /// How many unanswered messages were sent so many times.
    pub sends: BTreeMap<String, u64>,
}

/// How one outside UE behaved, or all of them together.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Conduct {
    /// The retransmission timers, by name.
    pub timers: BTreeMap<String, WireTimer>,
    /// The number of protocol faults, by kind.
    pub findings: BTreeMap<String, u64>,
}

/// The first protocol fault of its kind.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finding {
    /// The subclause of the standard that this one broke. Others of its kind may have broken another.
    pub clause: String,
    /// The UE that broke it.
    pub ue: String,
    /// What was wrong.
    pub detail: String,
    /// The message, in hexadecimal.
    pub bytes: String,
}

/// What was seen of outside UEs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Wire {
    /// All the UEs together.
    #[serde(flatten)]
    pub total: Conduct,
    /// Each UE, by user ID.
    pub ues: BTreeMap<String, Conduct>,
    /// The first finding of each kind.
    pub examples: BTreeMap<String, Finding>,
}

impl Wire {
    pub(crate) fn timer_rows(&self) -> Vec<Vec<String>> {
        let mut ues: Vec<(&String, &Conduct)> = self.ues.iter().collect();
        ues.sort_by_key(|(_, conduct)| std::cmp::Reverse(conduct.findings.values().sum::<u64>()));
        let mut rows =
            vec![cells(["on the wire", "timer", "expected", "drift p50", "least", "most", "early", "late", "sends"])];
        // The total of one UE would only repeat its rows.
        if ues.len() != 1 {
            self.total.add_timer_rows("all", &mut rows);
        }
        for (name, conduct) in ues.into_iter().take(UES_SHOWN) {
            conduct.add_timer_rows(name, &mut rows);
        }
        rows
    }
}

impl Conduct {
    fn add_timer_rows(&self, ue: &str, rows: &mut Vec<Vec<String>>) {
        for (name, timer) in &self.timers {
            let mut row = cells([&printable(ue), name, &format::micros(timer.expected_us)]);
            row.extend([timer.drift_p50_us, timer.drift_min_us, timer.drift_max_us].map(drift_cell));
            row.extend([timer.early, timer.late].map(format::count));
            let sends: Vec<&str> = timer.sends.keys().map(String::as_str).collect();
            row.push(if sends.is_empty() { "-".to_owned() } else { sends.join(" or ") });
            rows.push(row);
        }
    }
}

fn drift_cell(drift_us: Option<f64>) -> String {
    let Some(drift) = drift_us else { return "-".to_owned() };
    let sign = if drift < 0.0 { "-" } else { "+" };
    format!("{sign}{}", format::micros(drift.abs()))
}

impl fmt::Display for Wire {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = self.timer_rows();
        if rows.len() > 1 {
            out.write_str(&format::columns(&rows))?;
        }
        for (kind, Finding { clause, ue, detail, .. }) in &self.examples {
            let count = format::count(self.total.findings.get(kind).copied().unwrap_or(0));
            writeln!(
                out,
                "finding: {count} × {kind}. The first, by {}: {} ({clause})",
                printable(ue),
                printable(detail)
            )?;
        }
        Ok(())
    }
}
