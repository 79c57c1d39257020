//! Every parameter of the `level` law. Times are in beats unless they say otherwise, so that they
//! scale with the link. Each names a scene or test that fails without it.

pub struct Params {
    /// A beat is the time of this many packets, from one second to `slowest` seconds: fewer say too
    /// little about loss (`grid`).
    pub packets: f32,
    pub slowest: f32,
    /// How long a mean remembers, and how long what changes only with the mesh does.
    pub steady: f32,
    pub memory: f32,
    /// A difference between two shares that is more than their noise.
    pub margin: f32,

    /// Seconds, beyond one packet's time, that a queue may stand for a whole beat. CoDel drops from
    /// 0.02 (`n-group`).
    pub standing: f32,
    /// Seconds that a packet may wait on its path. A frame is of no use after 0.4 (`n-command-post`).
    pub late: f32,
    /// Seconds of queue from which packets are better dropped than marked (`an_exempt_flood`).
    pub runaway: f32,
    /// The share that a queue may lose (`short-queue`).
    pub overflow: f32,
    /// The harm at which a link begins to ask. Bursts stay below it (`n-quiet`).
    pub onset: f32,
    /// A hop with one part in so many of its path's delay answers for all of it (`grid`).
    pub blame: f32,

    /// The first level, as a share of the shortfall. The rivals make up the rest (`n-lanes`).
    pub start: f32,
    /// The level's rise in a beat, for each e-fold of harm, and its fall, times the square of those
    /// by which harm is absent. Starving comes as a cliff, so it falls slowly near it (`n-cameras`).
    pub rise: f32,
    pub fall: f32,
    /// How many times faster it falls at first, when the trouble may have been a passing one (`n-quiet`).
    pub haste: f32,
    /// The level that is added for each beat of delay over `knee` times `late`, and at most (`n-fast`).
    pub drain: f32,
    pub knee: f32,
    pub most_drain: f32,
    /// The highest level. Only a class that tolerates more than the default feels it.
    pub most: f32,
    /// The level's fall in a second when a rival has gone (`n-relief`).
    pub relief: f32,
    /// The e-folds by which downloads may outgrow the sufferer for each unit of level below zero,
    /// and the level at which they are free (`n-downloads`).
    pub lend: f32,
    pub free: f32,

    /// Hops that a complaint goes at first: to whoever either end of the link can hear (`bystander`).
    pub near: u8,
    /// How long a ring of neighbours has to show that it helps (`a_link_that_is_just_slow`).
    pub trial: f32,
    /// A flow with less than this share of the sufferer's air is light. It yields less, and if a
    /// group, may take a second path (`n-command-post`). A link that loses more may hide a queue.
    pub light: f32,

    /// A group's loss, and the gap between two groups' losses, that are worth acting on (`random-5`).
    pub group_loss: f32,
    /// What rivals give up on trial. Less would take so long to tell that it cost more (`multicast`).
    pub probe: f32,
    /// Rivals that give up less than this change too little to judge by, and a hop that loses less
    /// takes no second path (`random-64`).
    pub telling: f32,
    /// The natural logarithm of the odds that settle a trial for collisions, and for noise
    /// (`noisy-group`).
    pub odds: [f32; 2],
    /// Seconds for which a verdict of "yielding does not help" stands at first.
    pub verdict: f32,
}

pub const P: Params = Params {
    packets: 60.0,
    slowest: 3.0,
    steady: 3.0,
    memory: 30.0,
    margin: 0.05,

    standing: 0.014,
    late: 0.22,
    runaway: 0.6,
    overflow: 0.01,
    onset: 2.0,
    blame: 6.0,

    start: 0.5,
    rise: 0.04,
    fall: 0.005,
    haste: 4.0,
    drain: 0.3,
    knee: 0.4,
    most_drain: 0.25,
    most: 0.85,
    relief: 0.25,
    lend: 2.0,
    free: -1.4,

    near: 2,
    trial: 6.0,
    light: 0.25,

    group_loss: 0.08,
    probe: 0.45,
    telling: 0.12,
    odds: [1.0, 1.5],
    verdict: 120.0,
};
