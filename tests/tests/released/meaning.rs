//! What the bytes of each format mean, in words. The release wrote `wire.txt` with this same file.

use faircast::transport::machine::Frame;
use faircast_common::report::{self, Record, kind};
use faircast_gateway::Report;
use faircast_mesh::odmrp::advert::Advert;
use faircast_mesh::{Complaint, Tally};

/// The meaning, and the bytes that it encodes to again. `None` if the bytes are refused.
pub fn of(format: &str, bytes: &[u8]) -> Option<(String, Vec<u8>)> {
    let mut again = Vec::new();
    let meaning = match format {
        "report" | "sealed-report" => {
            let (header, records) = report::parse(bytes).ok()?;
            again.extend(header.to_bytes());
            let mut meaning = format!("{header:?}");
            for record in records {
                let (words, body) = of_record(record)?;
                again.extend([record.kind, record.body.len() as u8]);
                // A record may grow at its end.
                again.extend(body.get(..record.body.len())?);
                meaning += &format!(" {words}");
            }
            meaning
        }
        "frame" => {
            let frame = Frame::decode(bytes)?;
            frame.encode(&mut again);
            format!("{frame:?}")
        }
        _ => {
            let report = Report::parse(bytes)?;
            // Only a holder of the secret can seal.
            again = report.seal.map_or(report.encode(None), |_| bytes.into());
            format!("{report:?}")
        }
    };
    Some((meaning, again))
}

fn of_record(record: Record) -> Option<(String, Vec<u8>)> {
    match record.kind {
        kind::COMPLAINT => Complaint::decode(record.body).map(|c| (format!("{c:?}"), c.encode())),
        kind::TALLY => Tally::decode(record.body).map(|t| (format!("{t:?}"), t.encode())),
        kind::JOIN_QUERY | kind::JOIN_REPLY => {
            Advert::decode(record).map(|a| (format!("{a:?}"), a.encode().1))
        }
        other => Some((format!("kind: {other}"), record.body.into())),
    }
}
