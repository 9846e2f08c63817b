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
    pub expected_us: f64,
    pub early: u64,
    pub late: u64,
    pub drift_p50_us: Option<f64>,
    pub drift_min_us: Option<f64>,
    pub drift_max_us: Option<f64>,
    /// How many unanswered messages were sent so many times.
    pub sends: BTreeMap<String, u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Conduct {
    pub timers: BTreeMap<String, WireTimer>,
    /// By kind.
    pub findings: BTreeMap<String, u64>,
}

/// The first of its kind.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finding {
    pub clause: String,
    pub ue: String,
    pub detail: String,
    /// In hexadecimal.
    pub bytes: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Wire {
    #[serde(flatten)]
    pub total: Conduct,
    /// By user ID.
    pub ues: BTreeMap<String, Conduct>,
    pub examples: BTreeMap<String, Finding>,
}

impl Wire {
    pub(crate) fn timer_rows(&self) -> Vec<Vec<String>> {
        let signed = |time: Option<f64>| {
            time.map_or("-".to_owned(), |time| {
                format!("{}{}", if time < 0.0 { "-" } else { "+" }, format::micros(time.abs()))
            })
        };
        let mut ues: Vec<(&str, &Conduct)> = self.ues.iter().map(|(name, conduct)| (name.as_str(), conduct)).collect();
        ues.sort_by_key(|(_, conduct)| std::cmp::Reverse(conduct.findings.values().sum::<u64>()));
        let mut rows =
            vec![cells(["on the wire", "timer", "expected", "drift p50", "least", "most", "early", "late", "sends"])];
        for (name, conduct) in
            [("all", &self.total)].into_iter().filter(|_| ues.len() != 1).chain(ues.iter().copied().take(UES_SHOWN))
        {
            for (timer, seen) in &conduct.timers {
                let mut row = cells([&printable(name), timer, &format::micros(seen.expected_us)]);
                row.extend([seen.drift_p50_us, seen.drift_min_us, seen.drift_max_us].map(signed));
                row.extend([seen.early, seen.late].map(format::count));
                row.push(
                    seen.sends
                        .keys()
                        .cloned()
                        .reduce(|all, sends| format!("{all} or {sends}"))
                        .unwrap_or("-".to_owned()),
                );
                rows.push(row);
            }
        }
        rows
    }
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
                "finding: {count} × {kind} ({clause}). The first, by {}: {}",
                printable(ue),
                printable(detail)
            )?;
        }
        Ok(())
    }
}
