//! The nftables chains that a report must pass on its way in.

use std::{fs, io};

use faircast_common::report::PORT;

use super::host::Module;
use crate::plane::netlink::{self, Netlink, nested};

const NFGENMSG_LEN: usize = 4;
const NFTA_CHAIN_TABLE: u16 = 1;
const NFTA_CHAIN_NAME: u16 = 3;
const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_CHAIN_POLICY: u16 = 5;
const NFTA_HOOK_HOOKNUM: u16 = 1;
const NFTA_RULE_TABLE: u16 = 1;
const NFTA_RULE_CHAIN: u16 = 2;
const NFTA_RULE_EXPRESSIONS: u16 = 4;
const NFTA_EXPR_NAME: u16 = 1;
const NFTA_EXPR_DATA: u16 = 2;
const NFTA_CMP_OP: u16 = 2;
const NFTA_CMP_DATA: u16 = 3;
const NFTA_IMMEDIATE_DATA: u16 = 2;
const NFTA_DATA_VALUE: u16 = 1;
const NFTA_DATA_VERDICT: u16 = 2;
const NFTA_VERDICT_CODE: u16 = 1;

#[derive(Default)]
pub struct Firewall {
    /// The base chains on the input hook.
    pub inputs: Vec<Chain>,
    pub rules: Vec<Rule>,
    /// iptables-legacy has a filter table, which is not read.
    pub legacy: bool,
}

/// A table's family and name, as `nft` takes them.
pub type Table = (&'static str, String);

pub struct Chain {
    pub table: Table,
    pub name: String,
    pub drops_by_default: bool,
}

pub struct Rule {
    pub table: Table,
    pub chain: String,
    /// It compares something with the report port's number.
    pub names_port: bool,
    pub conditional: bool,
    /// `None` if it neither accepts nor refuses.
    pub accepts: Option<bool>,
}

impl Firewall {
    pub fn read(release: &str) -> io::Result<Self> {
        let legacy = fs::read_to_string("/proc/net/ip_tables_names");
        let mut firewall = Self {
            legacy: legacy.is_ok_and(|tables| tables.contains("filter")),
            ..Self::default()
        };
        // Then there are no rules, and asking would load the module.
        if let Module::Installed | Module::Missing = Module::find(release, "nf_tables") {
            return Ok(firewall);
        }
        let socket = Netlink::open(libc::NETLINK_NETFILTER)?;
        let dump = |what| {
            let kind = libc::NFNL_SUBSYS_NFTABLES << 8 | what;
            socket.dump(kind as u16, &[0; NFGENMSG_LEN])
        };
        let (chains, rules) = (dump(libc::NFT_MSG_GETCHAIN)?, dump(libc::NFT_MSG_GETRULE)?);
        firewall.inputs = chains.iter().filter_map(|m| Chain::parse(m)).collect();
        firewall.rules = rules.iter().filter_map(|m| Rule::parse(m)).collect();
        Ok(firewall)
    }
}

/// The family and the attributes of a message about a table that sees IPv4.
fn open(message: &[u8]) -> Option<(&'static str, &[u8])> {
    let (header, attributes) = message.split_first_chunk::<NFGENMSG_LEN>()?;
    match header[0].into() {
        libc::NFPROTO_INET => Some(("inet", attributes)),
        libc::NFPROTO_IPV4 => Some(("ip", attributes)),
        _ => None,
    }
}

/// Unlike the rest of netlink, nftables writes numbers in network order.
fn number(attributes: &[u8], path: &[u16]) -> Option<i32> {
    Some(i32::from_be_bytes(
        *nested(attributes, path)?.first_chunk()?,
    ))
}

impl Chain {
    /// `None` too for a chain that is not on the input hook.
    pub fn parse(message: &[u8]) -> Option<Self> {
        let (family, attributes) = open(message)?;
        let text = |kind| netlink::find(attributes, kind).map(netlink::text);
        number(attributes, &[NFTA_CHAIN_HOOK, NFTA_HOOK_HOOKNUM])
            .filter(|hook| *hook == libc::NF_INET_LOCAL_IN)?;
        Some(Self {
            table: (family, text(NFTA_CHAIN_TABLE)?),
            name: text(NFTA_CHAIN_NAME)?,
            drops_by_default: number(attributes, &[NFTA_CHAIN_POLICY]) == Some(libc::NF_DROP),
        })
    }
}

impl Rule {
    pub fn parse(message: &[u8]) -> Option<Self> {
        let (family, attributes) = open(message)?;
        let text = |kind| netlink::find(attributes, kind).map(netlink::text);
        let mut rule = Self {
            table: (family, text(NFTA_RULE_TABLE)?),
            chain: text(NFTA_RULE_CHAIN)?,
            names_port: false,
            conditional: false,
            accepts: None,
        };
        let expressions = netlink::find(attributes, NFTA_RULE_EXPRESSIONS)?;
        for (_, expression) in netlink::attributes(expressions) {
            let data = netlink::find(expression, NFTA_EXPR_DATA).unwrap_or_default();
            match netlink::find(expression, NFTA_EXPR_NAME)? {
                b"counter\0" | b"log\0" => {}
                b"reject\0" => rule.accepts = Some(false),
                b"immediate\0" => {
                    let code = [NFTA_IMMEDIATE_DATA, NFTA_DATA_VERDICT, NFTA_VERDICT_CODE];
                    rule.accepts = match number(data, &code) {
                        Some(libc::NF_ACCEPT) => Some(true),
                        Some(libc::NF_DROP) => Some(false),
                        _ => None,
                    };
                }
                name => {
                    rule.conditional = true;
                    rule.names_port |= name == b"cmp\0"
                        && number(data, &[NFTA_CMP_OP]) == Some(libc::NFT_CMP_EQ)
                        && nested(data, &[NFTA_CMP_DATA, NFTA_DATA_VALUE])
                            == Some(&PORT.to_be_bytes());
                }
            }
        }
        Some(rule)
    }
}
