//! The main job, with real daemons: a flow starves because of a rival on another router.
//!
//! Two senders and two receivers share one slow "air": a link between two bridges, on which the
//! rival's packets always go first. No queue on either sender could help.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use faircast_tests::daemon::{Daemon, start, wait_until};
use faircast_tests::netns::Netns;
use faircast_tests::process;
use socket2::SockRef;

const PPS: usize = 200;
const PAYLOAD: usize = 500;
/// Room for 1.4 of the two flows, so that each can have 0.7 where the victim had 0.4.
const AIR_KBIT: usize = PPS * (PAYLOAD + 42) * 8 * 14 / 10 / 1000;
const RIVAL: usize = 0;
const VICTIM: usize = 1;

struct Mesh {
    /// The rival's sender, the victim's, and then their receivers.
    nodes: Vec<Netns>,
    daemons: Vec<Daemon>,
    _air: Netns,
}

impl Mesh {
    /// The victim is sure of `least_kbit`.
    fn new(arguments: &str, least_kbit: usize) -> Result<Self> {
        let air = Netns::new()?;
        air.ip(
            "link add side0 up type bridge\nlink add side1 up type bridge\n\
                link add slow type veth peer far\n\
                link set slow master side0 up\nlink set far master side1 up",
        )?;
        let class = |id, prio| {
            format!(
                "class add dev slow parent 1:1 classid 1:{id} htb rate {least_kbit}kbit ceil {AIR_KBIT}kbit prio {prio} quantum 1500\n\
                 qdisc add dev slow parent 1:{id} pfifo limit 50\n"
            )
        };
        let rules = format!(
            "qdisc add dev slow root handle 1: htb default 2\n\
             class add dev slow parent 1: classid 1:1 htb rate {AIR_KBIT}kbit quantum 1500\n{}{}\
             filter add dev slow parent 1: protocol ip u32 match ip src 10.0.0.2 flowid 1:3\n",
            class(2, 0),
            class(3, 1)
        );
        process::output_with_input(air.command("tc").args(["-batch", "-"]), |input| {
            Ok(input.write_all(rules.as_bytes())?)
        })?;
        let (mut nodes, mut daemons) = (Vec::new(), Vec::new());
        for number in 0..4 {
            let node = Netns::new()?;
            node.veth("wlan0", &air, &format!("port{number}"))?;
            // A radio takes packets one by one.
            node.ip(&format!(
                "address add 10.0.0.{}/24 dev wlan0\nlink set wlan0 gso_max_segs 1",
                number + 1
            ))?;
            air.ip(&format!("link set port{number} master side{}", number / 2))?;
            daemons.push(start(&node, arguments)?);
            nodes.push(node);
        }
        daemons
            .iter()
            .try_for_each(|daemon| daemon.wait_for_neighbors(3))?;
        Ok(Self {
            nodes,
            daemons,
            _air: air,
        })
    }

    /// Sends a flow for `seconds`, in three layers, and says which packets arrived.
    fn stream(&self, flow: usize, seconds: usize) -> Result<Vec<bool>> {
        let bind = |node: usize| self.nodes[node].enter(|| Ok(UdpSocket::bind("0.0.0.0:5000")?));
        let (sender, receiver) = (bind(flow)?, bind(flow + 2)?);
        sender.connect(format!("10.0.0.{}:5000", flow + 3))?;
        receiver.set_read_timeout(Some(Duration::from_secs(3)))?;
        let mut arrived = vec![false; seconds * PPS];
        thread::scope(|scope| {
            scope.spawn(|| {
                let mut packet = [0; PAYLOAD];
                while receiver.recv(&mut packet).is_ok() {
                    arrived[usize::from(u16::from_be_bytes([packet[0], packet[1]]))] = true;
                }
            });
            let start = Instant::now();
            for number in 0..seconds * PPS {
                let due = Duration::from_secs(1) * number as u32 / PPS as u32;
                thread::sleep(due.saturating_sub(start.elapsed()));
                let mut packet = [0; PAYLOAD];
                packet[..2].copy_from_slice(&(number as u16).to_be_bytes());
                SockRef::from(&sender).set_tos_v4((34 + 2 * (number as u32 % 3)) << 2)?;
                sender.send(&packet)?;
            }
            anyhow::Ok(())
        })?;
        Ok(arrived)
    }

    /// Downloads over one connection, and says how many bytes arrived in each second.
    fn download(&self, flow: usize, port: u16, seconds: usize) -> Result<Vec<usize>> {
        let address = format!("10.0.0.{}:{port}", flow + 3);
        let listener = self.nodes[flow + 2].enter(|| Ok(TcpListener::bind(&address)?))?;
        let mut sender = self.nodes[flow].enter(|| Ok(TcpStream::connect(&address)?))?;
        let (mut receiver, _) = listener.accept()?;
        let patience = Some(Duration::from_millis(200));
        sender.set_write_timeout(patience)?;
        receiver.set_read_timeout(patience)?;
        let (start, mut arrived) = (Instant::now(), vec![0; seconds]);
        let second = || start.elapsed().as_secs() as usize;
        thread::scope(|scope| {
            scope.spawn(|| {
                while second() < seconds {
                    // A full buffer only times out.
                    drop(sender.write(&[0; 16_384]));
                }
            });
            while let Some(bytes) = arrived.get_mut(second()) {
                *bytes += receiver.read(&mut [0; 16_384]).unwrap_or(0);
            }
        });
        Ok(arrived)
    }
}

fn share<'a>(arrived: impl Iterator<Item = &'a bool>) -> f64 {
    let arrived: Vec<_> = arrived.collect();
    arrived.iter().filter(|got| ***got).count() as f64 / arrived.len() as f64
}

fn during(arrived: &[bool], from: usize, to: usize) -> &[bool] {
    &arrived[from * PPS..to * PPS]
}

#[test]
fn left_alone_the_victim_starves() -> Result<()> {
    let mesh = Mesh::new("--iface wlan0 --mode observe", 8)?;
    let arrived = process::side_by_side([RIVAL, VICTIM], |flow| mesh.stream(flow, 9))?;
    assert!(share(during(&arrived[RIVAL], 3, 8).iter()) > 0.95);
    assert!(share(during(&arrived[VICTIM], 3, 8).iter()) < 0.5);
    assert_eq!(mesh.daemons[RIVAL].counter("dropped")?, 0);
    Ok(())
}

#[test]
fn a_starved_flow_gets_its_share_and_gives_it_back() -> Result<()> {
    let mesh = Mesh::new("--iface wlan0", 8)?;
    let (rival, victim) = thread::scope(|scope| {
        let victim = scope.spawn(|| mesh.stream(VICTIM, 24));
        let rival = scope.spawn(|| mesh.stream(RIVAL, 37));
        wait_until(
            "the rival is shown to yield to the victim's receiver",
            || {
                let flow = &mesh.daemons[RIVAL].query("flows")?["flows"][0];
                Ok(flow["state"] == "yielding" && flow["requested_by"] == "10.0.0.4")
            },
        )?;
        anyhow::Ok((rival.join().unwrap()?, victim.join().unwrap()?))
    })?;
    for (name, arrived) in [("rival", &rival), ("victim", &victim)] {
        let settled = during(arrived, 12, 24);
        let (all, base) = (share(settled.iter()), share(settled.iter().step_by(3)));
        assert!((0.6..0.8).contains(&all), "the {name} delivered {all}");
        assert!(base > 0.9, "the {name}'s base layer delivered {base}");
    }
    let afterwards = share(during(&rival, 35, 37).iter());
    assert!(
        afterwards > 0.995,
        "with no victim left the rival delivered {afterwards}"
    );
    Ok(())
}

#[test]
fn a_starved_download_gets_its_share_beside_four_connections() -> Result<()> {
    const SECONDS: usize = 30;
    let mesh = Mesh::new("--iface wlan0", AIR_KBIT / 10)?;
    let flows = [VICTIM, RIVAL, RIVAL, RIVAL, RIVAL].into_iter().zip(5000..);
    let arrived = process::side_by_side(Vec::from_iter(flows), |(flow, port)| {
        thread::sleep(Duration::from_secs((flow == RIVAL).into()));
        mesh.download(flow, port, SECONDS)
    })?;
    let air = (AIR_KBIT * 125 * SECONDS / 2) as f64;
    let share = |all: &[Vec<usize>]| {
        let settled = all.iter().flat_map(|it| &it[SECONDS / 2..]);
        settled.sum::<usize>() as f64 / air
    };
    let (victim, rival) = (share(&arrived[..1]), share(&arrived[1..]));
    assert!(victim > 0.25 && rival > 0.25, "{victim} and {rival}");
    assert!(victim + rival > 0.8, "{victim} and {rival}");
    Ok(())
}
