use faircast_common::header::{TCP, UDP};
use faircast_common::media::Format;
use faircast_common::share::Share;
use faircast_common::tuple::{self, Tuple};

use super::*;

const EXAMPLE: &str = include_str!("../../../../docs/faircastd.toml");

fn flow(src: &str, dst: &str, port: u16, protocol: u8, dscp: u8) -> Tuple {
    Tuple {
        src: tuple::words(src.parse().unwrap()),
        dst: tuple::words(dst.parse().unwrap()),
        src_port: 40000,
        dst_port: port,
        protocol,
        dscp: tuple::dscp_class(dscp),
        ..Tuple::default()
    }
}

#[test]
fn the_first_matching_class_sets_the_terms() {
    let config = Config::parse(EXAMPLE).unwrap();
    let classes = config.classes();
    let name = |tuple| config.class_name(classes.terms(&tuple).number);
    assert_eq!(
        name(flow("10.0.9.7", "10.0.0.1", 5004, UDP, 0)),
        "telemetry"
    );
    assert_eq!(name(flow("10.0.8.7", "10.0.0.1", 5010, UDP, 0)), "cameras");
    assert_eq!(name(flow("fd00::1", "fd00::2", 5004, UDP, 0)), "cameras");
    assert_eq!(name(flow("10.0.8.7", "10.0.0.1", 5011, UDP, 0)), "default");
    assert_eq!(name(flow("10.0.8.7", "10.0.0.1", 5004, TCP, 0)), "default");
    assert_eq!(name(flow("fd00::a00:907", "fd00::2", 9, UDP, 14)), "bulk");

    let camera = classes.terms(&flow("10.0.8.7", "10.0.0.1", 5004, UDP, 0));
    assert_eq!(camera.format, Format::H264 as u8);
    assert_eq!(camera.loss_at(Share::percent(40), 0).to_byte(), 51);
    assert_eq!(camera.loss_at(Share::ALL, 0).to_byte(), 102);
    let telemetry = classes.terms(&flow("10.0.9.7", "10.0.0.1", 1, UDP, 0));
    assert_eq!(telemetry.loss_at(Share::ALL, 0), Share::NONE);
}

#[test]
fn an_empty_file_is_the_default() {
    assert_eq!(Config::parse("").unwrap().classes(), Classes::default());
}

#[test]
fn each_mistake_gets_one_line_that_names_it() {
    let rows = [
        (
            "mod = 'observe'",
            "line 1, `mod = 'observe'`: unknown field `mod`",
        ),
        (
            "\nlaw = 'fair'",
            "line 2, `law = 'fair'`: unknown variant `fair`",
        ),
        ("tolerance = 30", "share from 0 to 1"),
        ("tolerance = nan", "share from 0 to 1"),
        ("max_flows = 0", "from 1 to"),
        ("interfaces = ['a', 'a']", "named twice"),
        ("interfaces = ['']", "cannot be the name"),
        ("[multicast]\nrelay = ['224.0.0.251']", "link-local"),
        ("[multicast]\nrelay = ['10.0.0.1']", "not a multicast group"),
        (
            "[[class]]\nport = 70000",
            "line 2, `port = 70000`: a port is",
        ),
        ("[[class]]\nport = '9-1'", "a port is"),
        ("[[class]]\ndscp = 'AF44'", "a DSCP is"),
        ("[[class]]\ndscp = []", "a DSCP is"),
        ("[[class]]\nweight = 0", "a weight is"),
        ("[[class]]\nsource = '10.0.0.0/33'", "not an address"),
        (
            "[[class]]\nsource = '::1'\ndestination = '10.0.0.1'",
            "each IP version",
        ),
        (
            "[[class]]\nexempt = true\nweight = 2",
            "class `class-1`: an exempt flow",
        ),
        (
            "[[class]]\nname = 'a'\n[[class]]\nname = 'a'",
            "two classes are called `a`",
        ),
        (&"[[class]]\n".repeat(33), "the most is 32"),
    ];
    for (text, expected) in rows {
        let error = format!("{:#}", Config::parse(text).unwrap_err());
        assert!(
            error.contains(expected) && !error.contains('\n'),
            "{text}: {error}"
        );
    }
}

#[test]
fn files_from_windows_read_the_same() {
    let expected = Config::parse(EXAMPLE).unwrap().classes();
    let windows = format!("\u{feff}{}", EXAMPLE.replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [windows.clone().into_bytes(), utf16] {
        let text = text::decode(&bytes).unwrap();
        assert_eq!(Config::parse(&text).unwrap().classes(), expected);
    }
    let error = text::decode(b"\n# cam\xe9ra").unwrap_err();
    assert_eq!(
        error.to_string(),
        "line 2 is not UTF-8; save the file as UTF-8"
    );
}
