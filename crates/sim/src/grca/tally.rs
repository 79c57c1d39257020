//! The paper's measures, summed over runs.

/// Bytes of IP, in one second or in all.
#[derive(Clone, Copy, Default)]
pub struct Bytes {
    pub rtp: f64,
    pub rtcp: f64,
}

#[derive(Default)]
pub struct Tally {
    /// The C.O.V. of the sessions' sending rates, in each second.
    covs: Vec<f64>,
    /// The sums over all seconds of the mean session's and the mean TCP flow's bytes sent.
    mean_rtp: f64,
    mean_tcp: f64,
    total: Bytes,
    /// The most that RTCP took of any session's bandwidth over five seconds.
    pub rtcp_peak: f64,
    /// Bytes that the link could carry, and those that arrived.
    pub capacity: f64,
    pub arrived: f64,
    /// RTP packets, and the seconds that they spent in the link's queue.
    pub offered: f64,
    pub overflowed: f64,
    pub lost: f64,
    pub queued: f64,
    pub frames: [f64; 2],
    pub longest_lag: f64,
    /// Bytes that arrived for each session in each second.
    pub first_run: Vec<Vec<u64>>,
}

impl Tally {
    /// Takes what each of the active sessions and flows sent in one second.
    pub fn add_second(&mut self, sessions: &[Bytes], flows: &[f64]) {
        let count = sessions.len() as f64;
        let sum: f64 = sessions.iter().map(|bytes| bytes.rtp).sum();
        let mean = sum / count;
        let squares = sessions.iter().map(|bytes| (bytes.rtp - mean).powi(2));
        if sum > 0.0 {
            self.covs.push((squares.sum::<f64>() / count).sqrt() / mean);
            self.mean_rtp += mean;
        }
        self.mean_tcp += flows.iter().sum::<f64>() / flows.len() as f64;
        self.total.rtp += sum;
        self.total.rtcp += sessions.iter().map(|bytes| bytes.rtcp).sum::<f64>();
    }

    pub fn cov(&self) -> f64 {
        self.covs.iter().sum::<f64>() / self.covs.len() as f64
    }

    pub fn cov_under(&self, share: f64) -> f64 {
        let mut covs = self.covs.clone();
        covs.sort_by(f64::total_cmp);
        covs[(share * covs.len() as f64) as usize]
    }

    pub fn utilisation(&self) -> f64 {
        self.arrived / self.capacity
    }

    pub fn loss(&self) -> f64 {
        self.lost / self.offered
    }

    pub fn overflow(&self) -> f64 {
        self.overflowed / self.offered
    }

    pub fn queue(&self) -> f64 {
        self.queued / (self.offered - self.overflowed)
    }

    /// Both directions.
    pub fn rtcp(&self) -> f64 {
        self.total.rtcp / self.total.rtp
    }

    pub fn rtp_over_tcp(&self) -> f64 {
        self.mean_rtp / self.mean_tcp
    }

    pub fn frames_sent(&self) -> f64 {
        self.frames[0] / (self.frames[0] + self.frames[1])
    }
}
