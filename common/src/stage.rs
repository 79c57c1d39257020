//! The programs that a packet passes through when its hook's shortcut cannot finish with it.

/// Each is a program of its own, reached by a tail call, and the number is its place in the array
/// of programs. So the verifier walks each once, and no program calls a function, which the JITs of
/// 32-bit routers refuse.
#[repr(u32)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// Finds the IP packet in the frame, undoes what the hop before did to it, and names its flow.
    Open,
    /// Finds or makes the flow's entry.
    Find,
    /// Counts an arrival.
    Count,
    /// Takes up the agent's orders for a flow, once in each epoch.
    Refresh,
    /// Reads the media.
    Inspect,
    /// Decides whether the packet goes on.
    Admit,
    /// Marks and stamps it.
    Finish,
    /// Tells a group's packet from its copies.
    Sift,
    /// Hands it to the agent, if its stream is sparse.
    Hold,
    /// Relays it out of one port.
    Copy,
    /// Sends it to each child, in place of a broadcast.
    Fan,
    /// Cuts a packet's copy down to a probe.
    Probe,
    /// Counts the frames of a video that ends at this router.
    Frames,
    /// Says that the kernel has refused a stamp.
    Log,
}

impl Stage {
    /// The programs' names, in that order.
    pub const TC: [&str; 14] = [
        "faircast_open",
        "faircast_find",
        "faircast_count",
        "faircast_epoch",
        "faircast_media",
        "faircast_admit",
        "faircast_finish",
        "faircast_sift",
        "faircast_hold",
        "faircast_copy",
        "faircast_fan",
        "faircast_probe",
        "faircast_frames",
        "faircast_log",
    ];

    /// XDP leaves groups to TC.
    pub const XDP: [&str; 7] = [
        "faircastx_open",
        "faircastx_find",
        "faircastx_count",
        "faircastx_epoch",
        "faircastx_media",
        "faircastx_admit",
        "faircastx_finish",
    ];
}
