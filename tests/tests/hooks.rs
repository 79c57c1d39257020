//! Attaching to interfaces, by TCX and by the filters that older kernels have.

use std::process::Command;

use anyhow::{Context, Result};
use aya::programs::tc::{NlOptions, TcAttachOptions};
use aya::programs::{SchedClassifier, TcAttachType};
use aya::util::KernelVersion;
use faircast::plane::{Hook, Options, Plane, Role};
use faircast_common::control::Port;
use faircast_common::table::Page;
use faircast_tests::netns::Netns;
use faircast_tests::{process, verifier};

/// Runs `test` in a namespace that holds both ends of a veth pair, `near` and `far`.
fn with_pair(fast_path: bool, test: impl FnOnce(&mut Plane) -> Result<()> + Send) -> Result<()> {
    let netns = Netns::new()?;
    netns.veth("near", &netns, "far")?;
    netns.enter(|| test(&mut plane(fast_path)?))
}

fn plane(fast_path: bool) -> Result<Plane> {
    Plane::load(Options {
        max_flows: 16,
        fast_path,
    })
}

/// In the calling thread's namespace.
fn run(line: &str) -> Result<String> {
    let mut words = line.split(' ');
    process::output(Command::new(words.next().unwrap_or_default()).args(words))
}

fn refusal<T>(result: Result<T>) -> String {
    result.err().expect("a refusal").to_string()
}

#[test]
fn every_program_loads() -> Result<()> {
    let mut plane = plane(true)?;
    // Programs must still load once the logger has been taken and dropped.
    drop(plane.take_logger());
    for name in faircast::plane::PROGRAMS {
        plane.program(name)?;
    }
    Ok(())
}

#[test]
fn every_program_suits_a_32_bit_router_and_is_quick_to_verify() -> Result<()> {
    let verdicts = verifier::judge(faircast::plane::OBJECT, size_of::<Page>() as u32)?;
    assert_eq!(verdicts.len(), faircast::plane::PROGRAMS.len());
    for (name, verdict) in verdicts {
        let verdict = verdict.context(name.clone())?;
        println!("{name}: {verdict:?}");
        assert!(
            verdict.unfit == 0 && verdict.walked < 40_000,
            "{name}: {verdict:?}"
        );
    }
    Ok(())
}

#[test]
fn an_interface_has_one_agent_at_a_time() -> Result<()> {
    with_pair(false, |first| {
        let mut second = plane(false)?;
        let held = first.attach("near", Role::Lan)?;
        let message = refusal(second.attach("near", Role::Lan));
        assert!(message.starts_with("another faircastd"), "{message}");
        assert!(held.is_intact());
        assert!(second.attach("far", Role::Lan)?.is_intact());
        drop(held);
        assert!(second.attach("near", Role::Lan)?.is_intact());
        assert!(refusal(second.attach("none", Role::Lan)).starts_with("no interface none"));
        Ok(())
    })
}

#[test]
fn an_attachment_notices_that_its_interface_has_gone() -> Result<()> {
    with_pair(false, |plane| {
        let near = plane.attach("near", Role::Lan)?;
        let far = plane.attach_by(Hook::Clsact, "far", Role::Lan)?;
        run("ip link del near")?;
        assert!(!near.is_intact() && !far.is_intact());
        Ok(())
    })
}

#[test]
fn filters_are_swept_and_removed_without_touching_others() -> Result<()> {
    with_pair(false, |plane| {
        let ours = || Ok::<_, anyhow::Error>(filters()?.matches("name faircast_").count());
        run("tc qdisc add dev near clsact")?;
        run("tc filter add dev near ingress prio 1 u32 match u8 0 0 classid 1:7")?;
        let before = filters()?;

        // What a killed agent leaves: a filter, and no claim.
        let lan: &mut SchedClassifier = plane.program("faircast_lan")?.try_into()?;
        let options = NlOptions {
            priority: 9,
            ..Default::default()
        };
        let options = TcAttachOptions::Netlink(options);
        let stale = lan.attach_with_options("near", TcAttachType::Ingress, options)?;
        std::mem::forget(lan.take_link(stale)?);
        assert_eq!(ours()?, 1);

        let attachment = plane.attach_by(Hook::Clsact, "near", Role::Ethernet)?;
        assert!(attachment.is_intact());
        assert_eq!(ours()?, 2);
        run("tc filter del dev near egress")?;
        assert!(!attachment.is_intact());
        drop(attachment);
        assert_eq!(filters()?, before);
        Ok(())
    })
}

fn filters() -> Result<String> {
    Ok(run("tc filter show dev near ingress")? + &run("tc filter show dev near egress")?)
}

#[test]
fn filters_refuse_an_ingress_qdisc_that_would_run_them_backwards() -> Result<()> {
    with_pair(false, |plane| {
        run("tc qdisc add dev near ingress")?;
        let message = refusal(plane.attach_by(Hook::Clsact, "near", Role::Lan));
        assert!(message.contains("replace it with clsact"), "{message}");
        Ok(())
    })
}

#[test]
fn xdp_flags_follow_the_driver() -> Result<()> {
    with_pair(true, |plane| {
        let near = plane.attach("near", Role::Ethernet)?;
        assert!(near.is_intact());
        // Older kernels cannot say what a driver supports.
        let [alone, paired] = if KernelVersion::current()? >= KernelVersion::new(6, 3, 0) {
            [Port::XDP, Port::XDP | Port::XDP_TRANSMIT]
        } else {
            [0; 2]
        };
        assert_eq!(near.xdp_flags(), alone);
        let far = plane.attach("far", Role::Ethernet)?;
        assert_eq!(near.xdp_flags(), paired);
        drop(far);
        assert_eq!(near.xdp_flags(), alone);

        run("ip link add bridge0 up type bridge")?;
        let bridge = plane.attach("bridge0", Role::Ethernet)?;
        assert!(bridge.is_intact());
        assert_eq!(bridge.xdp_flags(), 0);
        Ok(())
    })
}
