//! A trial's outcome, for people.

use faircast_base::table::Table;
use faircast_base::text::bitrate;

use super::compare::{Outcome, Quantity, Verdict};
use crate::ctl::table::{duration, lines, millis, or_dash, percent};

/// Seconds of a turn in whose first third the law has mostly settled.
const SETTLES_S: u64 = 45;

pub fn view(outcome: &Outcome) -> String {
    let mut table =
        Table::new("FLOW | TAKEN FOR | MEASURE | >WITHOUT | >WITH FAIRCAST | DIFFERENCE");
    for flow in &outcome.flows {
        let mut name = format!("{} > {}", flow.source, flow.destination);
        let mut content = or_dash(flow.content.as_ref());
        for figure in &flow.figures {
            let (measure, show): (_, fn(f32) -> String) = match figure.name {
                Quantity::FramesShown => ("frames shown", percent),
                Quantity::Loss => ("packets lost", percent),
                Quantity::DelayMs => ("queueing", millis),
                Quantity::RateBps => ("rate", |bps| bitrate(bps as u64)),
            };
            let difference = match figure.verdict {
                Verdict::Better => "better".to_owned(),
                Verdict::Worse => "worse".to_owned(),
                Verdict::Noise => {
                    format!("within the noise of {}", or_dash(figure.noise.map(show)))
                }
                Verdict::Unknown => "too few turns to tell".to_owned(),
            };
            table.push([
                std::mem::take(&mut name),
                std::mem::take(&mut content),
                measure.to_owned(),
                or_dash(figure.without.map(show)),
                or_dash(figure.with.map(show)),
                difference,
            ]);
        }
    }
    let (turns, length) = (outcome.turns, duration(outcome.turn_s));
    let mut notes = vec![format!(
        "{turns} turns of {length}, on {}.",
        outcome.routers.join(", ")
    )];
    if !outcome.absent.is_empty() {
        let absent = outcome.absent.join(", ");
        notes.push(format!(
            "Old, silent or unwilling in some turns, and so in their own mode, as are any behind them: {absent}."
        ));
    }
    if outcome.turn_s < SETTLES_S {
        notes.push(
            "Turns this short leave FairCast little time to settle; 10m tells more.".to_owned(),
        );
    }
    let table = match outcome.flows.is_empty() {
        true => "No stream, call or download lasted for two turns. Run the trial under the usual load.\n".to_owned(),
        false => table.plain(),
    };
    format!("{table}\n{}", lines(notes))
}
