//! Local searches for the shares that give the highest least delivery. What they find is a lower
//! bound.

use std::collections::HashMap;

use anyhow::Result;

use crate::model::thinning::Percent;

/// What [`scatter`] tries for a sender, and how often in all.
const CHOICES: [Percent; 8] = [0, 50, 60, 70, 80, 90, 100, 100];
const TRIES: usize = 500;
/// A smaller gain is taken for luck.
const LUCK: f64 = 0.003;

/// One share for each flow.
pub fn climb(
    flows: usize,
    mut deliver: impl FnMut(&[Percent]) -> Result<Vec<f64>>,
) -> Result<Vec<Percent>> {
    #[derive(Clone)]
    struct Point {
        keep: Vec<Percent>,
        worst: usize,
        score: f64,
    }
    let mut known = HashMap::<_, Point>::new();
    let mut better = |keep: Vec<Percent>, than: f64| -> Result<Option<Point>> {
        // No flow delivers more than its source keeps, which spares many runs.
        if keep.iter().any(|&share| f64::from(share) <= than * 100.0) {
            return Ok(None);
        }
        if !known.contains_key(&keep) {
            let shares = deliver(&keep)?.into_iter().enumerate();
            let (worst, score) = shares.min_by(|a, b| a.1.total_cmp(&b.1)).expect("a flow");
            let keep = keep.clone();
            known.insert(keep.clone(), Point { keep, worst, score });
        }
        Ok(Some(known[&keep].clone()).filter(|point| point.score > than))
    };

    let mut best = better(vec![100; flows], -1.0)?.expect("any delivery beats -1");
    // First one share for all, which is close to the answer where flows are alike.
    for share in (1..10).rev() {
        best = better(vec![share * 10; flows], best.score)?.unwrap_or(best);
    }
    for step in [5, -5, 2, -2] {
        let keep = best.keep.iter().map(|share| (share + step).min(100));
        best = better(keep.collect(), best.score)?.unwrap_or(best);
    }
    for step in [9, 3, 1] {
        'improving: loop {
            // Steps for the worst flow, and for all the others.
            for (own, others) in [(1, -1), (1, 0), (0, -1), (-1, -1), (1, 1), (-1, 0)] {
                let keep = best.keep.iter().enumerate().map(|(flow, share)| {
                    (share + step * if flow == best.worst { own } else { others }).min(100)
                });
                if let Some(point) = better(keep.collect(), best.score)? {
                    best = point;
                    continue 'improving;
                }
            }
            break;
        }
    }
    Ok(best.keep)
}

/// One share for each sender, from `start`. There are too many to step through, and a relay is often
/// best switched off, so it changes one or two at random.
pub fn scatter(
    start: Vec<Percent>,
    mut deliver: impl FnMut(&[Percent]) -> Result<Vec<f64>>,
) -> Result<Vec<Percent>> {
    // A little weight on the other flows leaves them something to give up in a later step.
    let mut score = |keep: &[Percent]| -> Result<f64> {
        let shares = deliver(keep)?;
        Ok(shares.iter().copied().fold(1.0, f64::min) + 0.02 * shares.iter().sum::<f64>())
    };
    let mut rng = fastrand::Rng::with_seed(0);
    let mut best = (score(&start)?, start);
    for _ in 0..TRIES {
        let mut keep = best.1.clone();
        for _ in 0..rng.usize(1..=2) {
            keep[rng.usize(..best.1.len())] = CHOICES[rng.usize(..CHOICES.len())];
        }
        let score = score(&keep)?;
        if score > best.0 + LUCK {
            best = (score, keep);
        }
    }
    Ok(best.1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_finds_a_known_optimum() {
        // The second flow gets what the first leaves of 1.3, and loses a fifth of that.
        let deliver = |keep: &[Percent]| {
            let [a, b] = [0, 1].map(|flow| f64::from(keep[flow]) / 100.0);
            vec![a, 0.8 * b.min(1.3 - a)]
        };
        let keep = climb(2, |keep| Ok(deliver(keep))).unwrap();
        let optimum = 1.3 * 0.8 / 1.8;
        assert!(
            deliver(&keep).iter().all(|&d| d > optimum - 0.01),
            "{keep:?}"
        );
    }

    #[test]
    fn a_relay_that_only_harms_is_switched_off() {
        let deliver = |keep: &[Percent]| {
            let [source, relay, rival] = [0, 1, 2].map(|i| f64::from(keep[i]) / 100.0);
            Ok(vec![source, rival * (1.0 - 0.5 * relay)])
        };
        assert_eq!(scatter(vec![100; 3], deliver).unwrap(), [100, 0, 100]);
    }
}
