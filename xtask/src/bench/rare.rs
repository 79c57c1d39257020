//! Packets that go through the stages. A rewritten one cannot be run again, so the kernel's clock times
//! single runs.

use anyhow::{Result, ensure};
use aya::programs::TcAttachType;
use faircast::plane::PROGRAMS;
use faircast_common::fan::{FanKey, MAX_COPIES};
use faircast_common::tuple;
use faircast_tests::packet::{Family, Packet, Stamp};
use faircast_tests::rig::{self, EAST, Hook, LAN, Rig, WEST};

use super::baselines::Baselines;
use super::contest;
use super::packet::with_rig;
use super::table::{Table, Target};

const TURNS: usize = 100;
const RUNS: usize = 20;

struct Case {
    name: &'static str,
    hook: Hook,
    packet: Packet,
    frames: fn(&Packet) -> Vec<Vec<u8>>,
    prepare: fn(&mut Rig) -> Result<()>,
    /// To run in the place of the hook's program.
    baseline: Option<&'static str>,
}

fn case(name: &'static str, hook: Hook, packet: &Packet) -> Case {
    Case {
        name,
        hook,
        packet: packet.clone(),
        frames: |packet| vec![packet.frame()],
        prepare: |_| Ok(()),
        baseline: None,
    }
}

/// Adds a row for each case, as a ratio to the first, and returns their nanoseconds for a frame.
fn time(
    rig: &mut Rig,
    baselines: &Baselines,
    cases: &[Case],
    table: &mut Table,
) -> Result<Vec<f64>> {
    let mut serial = 0_u16;
    let nanos = contest(cases, TURNS, |case| {
        let run = |_| {
            serial = serial.wrapping_add(1);
            let (frames, mut nanos) = ((case.frames)(&case.packet.with(|p| p.id = serial)), 0);
            (case.prepare)(rig)?;
            for frame in &frames {
                let context = rig.context(case.hook, frame);
                let program = match case.baseline {
                    Some(name) => baselines.program(name)?,
                    None => rig.plane.program(case.hook.program())?,
                };
                nanos += rig::test_run(program, &context, frame, 1)?
                    .duration
                    .as_nanos();
            }
            Ok(nanos as f64 / frames.len() as f64)
        };
        (0..RUNS).map(run).collect()
    })?;
    for (case, own) in cases.iter().zip(&nanos) {
        let name = format!(
            "{}, {}",
            case.name,
            case.packet.family().pick("IPv4", "IPv6")
        );
        table.row(
            &name,
            &format!("{own:.0} ns"),
            own / nanos[0],
            "x",
            Target::None,
        );
    }
    Ok(nanos)
}

fn in_batman(packet: &Packet) -> Vec<Vec<u8>> {
    const UNICAST: [u8; 12] = [0x43, 0x05, 0x40, 15, 50, 1, 2, 0, 0, 0, 9, 9];
    let frame = packet.frame();
    vec![[&frame[..12], &UNICAST, &frame].concat()]
}

pub fn rewrites() -> Result<Vec<Table>> {
    with_rig(|rig, baselines| {
        let mut costs =
            Table::new("Rarer work, one run at a time, to a common packet timed the same way");
        let _sink = baselines.attach_tc("discard", "east-far", TcAttachType::Ingress)?;
        for family in Family::BOTH {
            let (arriving, leaving) = (rig::arriving(family), rig::leaving(family));
            let stamped = arriving.stamped(Stamp {
                version: 1,
                ttl: arriving.ttl,
                survival: 255,
                ..Stamp::default()
            });
            let first = |name, prepare| Case {
                prepare,
                ..case(name, Hook::Out, &leaving)
            };
            let cut = |name, len| Case {
                frames: |packet| packet.fragments(1400, packet.id.into()),
                ..case(name, Hook::Out, &leaving.sized(len))
            };
            let wrapped = |name, hook, packet| Case {
                frames: in_batman,
                ..case(name, hook, packet)
            };
            // A test run takes no frame longer than a page.
            let joined = |name, count| {
                case(
                    name,
                    Hook::OutAggregate(count, 80),
                    &leaving.sized(80 * count as usize),
                )
            };
            let cases = [
                case(
                    "a common packet",
                    Hook::Out,
                    &leaving.with(|p| p.ports[0] += 1),
                ),
                first("first of an epoch", |rig| rig.east_peer(None)),
                first("first of an epoch, stamped", |rig| {
                    rig.east_peer(Some(1500))
                }),
                case("stripping", Hook::In(WEST), &stamped),
                wrapped("in batman-adv, arriving", Hook::In(WEST), &arriving),
                wrapped("in batman-adv, leaving", Hook::Out, &leaving),
                cut("a fragment of 3", 4000),
                cut("a fragment of 30", 42_000),
                joined("an aggregate of 4", 4),
                joined("an aggregate of 40", 40),
            ];
            time(rig, baselines, &cases, &mut costs)?;
        }
        let done = rig.plane.counters()?;
        ensure!(
            done.stamped.min(done.stripped) as usize >= 2 * RUNS * TURNS,
            "{done:?}"
        );
        let mut verifier = Table::new("Instructions that the verifier walks, of 40,000");
        for name in PROGRAMS {
            let info = rig.plane.program(name)?.info()?;
            let walked = info.verified_instruction_count().unwrap_or(0);
            let detail = format!(
                "{walked} walked, {} long",
                info.size_translated().unwrap_or(0) / 8
            );
            verifier.row(
                name,
                &detail,
                f64::from(walked) / 400.0,
                "%",
                Target::AtMost(100.0),
            );
        }
        Ok(vec![costs, verifier])
    })
}

/// The east port has the egress program, and the LAN has none.
pub fn relays() -> Result<Vec<Table>> {
    with_rig(|rig, baselines| {
        let mut table =
            Table::new("Multicast, one run at a time, to a bare `bpf_clone_redirect` into a veth");
        // Else the far ends would route some copies and not others.
        let _sinks = [
            baselines.attach_tc("discard", "east-far", TcAttachType::Ingress)?,
            baselines.attach_tc("discard", "lan-far", TcAttachType::Ingress)?,
        ];
        let _egress = rig.attach_east()?;
        for family in Family::BOTH {
            let to_group = |packet: Packet, n| {
                let group = family.address(&format!("239.1.1.{n}"), &format!("ff05::1:{n}"));
                packet.with(|p| (p.addresses[1], p.macs[1]) = (group, [1, 0, 0x5e, 1, 1, n]))
            };
            let [heard, to_lan, to_mesh] = [1, 2, 3].map(|n| to_group(rig::arriving(family), n));
            let fanned = to_group(rig::leaving(family), 4);
            let group = |packet: &Packet| tuple::words(packet.addresses[1]);
            rig.plane.set_group(group(&to_lan), Some(1 << LAN))?;
            rig.plane.set_group(group(&to_mesh), Some(1 << EAST))?;
            let key = FanKey {
                group: group(&fanned),
                port: EAST as u32,
            };
            let children = (1..=MAX_COPIES as u8).map(|child| [2, 0, 0, 0, 8, child]);
            rig.plane.set_fan(key, Some(children.collect()))?;
            let bare = |name, baseline| Case {
                baseline: Some(baseline),
                ..case(name, Hook::In(LAN), &heard)
            };
            let cases = [
                bare("a bare copy", "copy"),
                case("checked for duplicates", Hook::In(WEST), &heard),
                case("relayed to a LAN", Hook::In(WEST), &to_lan),
                case(
                    "relayed to the mesh, and through egress",
                    Hook::In(WEST),
                    &to_mesh,
                ),
                bare("seven bare copies", "copies"),
                case("sent to eight children", Hook::Out, &fanned),
            ];
            let nanos = time(rig, baselines, &cases, &mut table)?;
            for (name, ratio) in [
                ("a relayed packet", nanos[2] / nanos[0]),
                ("a copy", nanos[5] / nanos[4]),
            ] {
                table.row(name, "", ratio, "x", Target::AtMost(1.3));
            }
        }
        let (relayed, mut left) = (rig.plane.counters()?.relayed as usize, 0);
        rig.plane
            .for_each_flow(|_, flow| left += flow.tx.sent as usize)?;
        ensure!(
            [relayed, left] == [2, 1 + MAX_COPIES].map(|each| 2 * each * RUNS * TURNS),
            "{relayed} were relayed, and {left} left for the mesh"
        );
        Ok(vec![table])
    })
}
