//! Puts programs before the verifier as a 32-bit router would, which aya cannot be asked to do.

use std::collections::{BTreeMap, HashSet};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use anyhow::{Context, Result, anyhow};
use aya_obj::generated::{BPF_F_STRICT_ALIGNMENT, bpf_attr, bpf_cmd, bpf_map_type, bpf_prog_type};
use aya_obj::{Map, Object, ProgramSection};

/// What the verifier made of one program.
#[derive(Debug)]
pub struct Verdict {
    pub instructions: usize,
    /// Those that it walked, counting each visit.
    pub walked: u32,
    /// Those that the JITs of 32-bit routers refuse.
    pub unfit: usize,
}

/// MIPS cannot call a program's own functions. ARM has no atomics, and in Linux 6.1 cannot divide 64 bits.
fn is_unfit(code: u8, source: u8) -> bool {
    const CALL: u8 = 0x85;
    const ATOMICS: [u8; 2] = [0xc3, 0xdb];
    const WIDE_DIVISIONS: [u8; 4] = [0x37, 0x3f, 0x97, 0x9f];
    code == CALL && source != 0 || ATOMICS.contains(&code) || WIDE_DIVISIONS.contains(&code)
}

fn bpf(command: bpf_cmd, fill: impl FnOnce(&mut bpf_attr)) -> std::io::Result<OwnedFd> {
    // SAFETY: the argument is plain integers, callers put only live addresses in it, and both
    // commands return a new descriptor.
    unsafe {
        let mut attr = std::mem::zeroed();
        fill(&mut attr);
        match libc::syscall(libc::SYS_bpf, command, &raw mut attr, size_of::<bpf_attr>()) {
            -1 => Err(std::io::Error::last_os_error()),
            fd => Ok(OwnedFd::from_raw_fd(fd as i32)),
        }
    }
}

fn create(
    kind: u32,
    [key, value]: [u32; 2],
    entries: u32,
    flags: u32,
    like: i32,
) -> Result<OwnedFd> {
    Ok(bpf(bpf_cmd::BPF_MAP_CREATE, |attr| {
        attr.__bindgen_anon_1.map_type = kind;
        attr.__bindgen_anon_1.key_size = key;
        attr.__bindgen_anon_1.value_size = value;
        attr.__bindgen_anon_1.max_entries = entries;
        attr.__bindgen_anon_1.map_flags = flags;
        attr.__bindgen_anon_1.inner_map_fd = like.cast_unsigned();
    })?)
}

fn stand_in(name: &str, map: &Map, page_len: u32) -> Result<OwnedFd> {
    if name == "CHUNKS" {
        let chunk = create(
            bpf_map_type::BPF_MAP_TYPE_ARRAY as u32,
            [4, page_len],
            1,
            0,
            0,
        )?;
        let kind = bpf_map_type::BPF_MAP_TYPE_ARRAY_OF_MAPS as u32;
        return create(kind, [4, 4], 1, 0, chunk.as_raw_fd());
    }
    let sizes = [map.key_size(), map.value_size()];
    create(map.map_type(), sizes, map.max_entries(), map.map_flags(), 0)
}

/// Loads each program of the plane's `object` with strict alignment. Its flow table has pages of
/// `page_len` bytes.
pub fn judge(object: &[u8], page_len: u32) -> Result<BTreeMap<String, Result<Verdict>>> {
    let mut object = Object::parse(object)?;
    let maps = std::mem::take(&mut object.maps);
    let fds = maps
        .iter()
        .map(|(name, map)| stand_in(name, map, page_len).context(name.clone()));
    let fds = fds.collect::<Result<Vec<_>>>()?;
    let text = HashSet::from_iter(object.functions.keys().map(|(section, _)| *section));
    let named = maps.iter().zip(&fds);
    object.relocate_maps(
        named.map(|((name, map), fd)| (&**name, fd.as_raw_fd(), map)),
        &text,
    )?;
    object.relocate_calls(&text)?;
    let verdicts = object.programs.iter().map(|(name, program)| {
        let code = &object.functions[&program.function_key()].instructions;
        let mut log = vec![0_u8; 1 << 16];
        let loaded = bpf(bpf_cmd::BPF_PROG_LOAD, |attr| {
            const STATISTICS: u32 = 4;
            attr.__bindgen_anon_3.prog_type = match program.section {
                ProgramSection::Xdp { .. } => bpf_prog_type::BPF_PROG_TYPE_XDP,
                _ => bpf_prog_type::BPF_PROG_TYPE_SCHED_CLS,
            } as u32;
            attr.__bindgen_anon_3.insns = code.as_ptr() as u64;
            attr.__bindgen_anon_3.insn_cnt = code.len() as u32;
            attr.__bindgen_anon_3.license = program.license.as_ptr() as u64;
            attr.__bindgen_anon_3.prog_flags = BPF_F_STRICT_ALIGNMENT;
            attr.__bindgen_anon_3.log_level = STATISTICS;
            attr.__bindgen_anon_3.log_buf = log.as_mut_ptr() as u64;
            attr.__bindgen_anon_3.log_size = log.len() as u32;
        });
        let log = String::from_utf8_lossy(&log).replace('\0', "");
        let walked = log
            .split("processed ")
            .nth(1)
            .and_then(|rest| rest.split(' ').next()?.parse().ok());
        let verdict = loaded.ok().and(walked).map(|walked| Verdict {
            instructions: code.len(),
            walked,
            unfit: code
                .iter()
                .filter(|i| is_unfit(i.code, i.src_reg()))
                .count(),
        });
        (name.clone(), verdict.ok_or_else(|| anyhow!("{log}")))
    });
    Ok(verdicts.collect())
}
