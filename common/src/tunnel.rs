//! Recognises tunnels. One holds calls, video and TCP alike, and nothing shows which is which.

use crate::header::{ESP, UDP};
use crate::media::Payload;
use crate::tuple::Tuple;

/// By any one packet of the flow.
#[inline(always)]
pub fn is_tunnel<P: Payload + ?Sized>(tuple: &Tuple, payload: &P) -> bool {
    tuple.protocol == ESP
        || tuple.protocol == UDP
            && (is_port(tuple.dst_port) || is_port(tuple.src_port) || is_wireguard(payload))
}

const fn is_port(port: u16) -> bool {
    // OpenVPN, L2TP, ESP in UDP, GRE in UDP, VXLAN, Geneve, and VXLAN as Linux has it by default.
    matches!(port, 1194 | 1701 | 4500 | 4754 | 4789 | 6081 | 8472)
}

/// It uses any port. A message starts with its type and three zeroes, and has the type's length.
#[inline(always)]
fn is_wireguard<P: Payload + ?Sized>(payload: &P) -> bool {
    let kind = ((payload.word(0) >> 32) as u32).swap_bytes();
    matches!(
        (kind, payload.size()),
        (1, 148) | (2, 92) | (3, 64) | (4, 32..)
    )
}
